"""The tortuosity of an image of square grains, between a reservoir above it and one below."""

import numpy as np

import fpcloak as fp

grains = np.tile(np.pad(np.zeros((2, 2)), 1, constant_values=1), (4, 4))
case = fp.Case(medium=fp.Medium({"values": grains, "labels": {0: "reflecting", 1: 1.0}}))
result = fp.transport(case.updated({"particles.count": 20_000}), across="y")

answer = result.fem.tortuosity
print(result)
fp.solve(case).plot("medium", "steady").savefig("tortuosity.png", dpi=72)
