"""A picture of D in place of a formula. For a file, write Medium({"file": "d.tif"})."""

import numpy as np

import fpcloak as fp

centres = (np.arange(64) + 0.5) / 64 - 0.5
x, y = np.meshgrid(centres, centres[::-1])  # the first row is the top
picture = np.exp(np.sin(2 * np.pi * x) * np.cos(np.pi * y))
result = fp.solve(fp.Case(medium=fp.Medium(diffusivity=picture), form="ito", times=[0.1]))

answer = result.fem.mean_arrival_time
print(f"Mean arrival time: {answer:.5f}")
result.plot("medium", "density", "arrival").savefig("measured_map.png", dpi=72)
