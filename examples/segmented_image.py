"""A segmented image: each label has a diffusivity, or is a wall or a target."""

import numpy as np

import fpcloak as fp

image = np.zeros((20, 20))
image[5:7, :14] = image[11:13, 6:] = 1  # two baffles
image[7:11, 8:12] = 2  # a plug of gel between them
image[16:18, 15:18] = 3  # a cell
labels = {0: 1.0, 1: "reflecting", 2: 0.25, 3: {"boundary": "absorbing", "name": "cell"}}
case = fp.Case(
    box=fp.Box(left="reflecting", right="reflecting", bottom="reflecting"),
    medium=fp.Medium(diffusivity={"values": image, "labels": labels}),
    form="fick",
)
result = fp.solve(case)

answer = result.fem.passage["cell"].mean_time
print(f"Mean time to the cell: {answer:.4f}")
result.plot("medium", "exit_time").savefig("segmented_image.png", dpi=72)
