"""A grey 3D image of a porous solid: its tortuosity, and the time to diffuse through it."""

import numpy as np
from scipy import ndimage

import fpcloak as fp

greys = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 32, 32)), 2.5)
pores = {"values": greys, "threshold": 0.0, "labels": {0: 1.0, 1: "reflecting"}}
sides = dict.fromkeys(["left", "right", "back", "front"], "reflecting")
case = fp.Case(box=fp.Box(dimension=3, **sides), medium=fp.Medium(pores))
result = fp.transport(case, across="y")

answer = result.fem.tortuosity
print(result)
fp.solve(case).plot("pores", "exit_time").savefig("tomogram.png", dpi=72)
