"""A movie of a bleached disc's recovery gives D. Its first frame is the source."""

import numpy as np
import tifffile
from scipy.stats import ncx2

import fpcloak as fp

# In place of a microscope: photons from the closed form, for D = 2 µm²/s and a radius of 2 µm.
x, spreads = np.linspace(-9.875, 9.875, 80), 2 * 2.0 * 0.1 * np.arange(1, 17)[:, None, None]
bleached = ncx2.cdf(4 / spreads, 2, (x**2 + x[:, None] ** 2) / spreads)
photons = np.random.default_rng(0).poisson(400 * (1 - 0.8 * bleached))
tifffile.imwrite("frap.tif", photons.astype(np.uint16))

walls = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
case = fp.Case(box=fp.Box(size=20, diffusivity=5, **walls), cloak=fp.NoCloak())  # in µm and s
movie = fp.Movie("frap.tif", interval=0.1, extent=[-10, 10, -10, 10])
result = fp.fit(case, movie, {"box.diffusivity": (0.01, 100)}, method="solve")

answer = result.values["box.diffusivity"]
print(f"D = {answer:.3f} ± {result.stderr['box.diffusivity']:.3f} µm²/s")
result.plot("frames").savefig("frap.png", dpi=72)
