"""A drug leaves a round tablet through all its faces, and the amounts in the bath give its D."""

import numpy as np
from scipy.special import jn_zeros

import fpcloak as fp

# The assay: the series for 50 mg in a radius of 4 mm and a height of 3 mm, with D = 0.1 mm²/h.
hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24])
radial, axial = jn_zeros(0, 99)[:, None], np.pi * np.arange(1, 199, 2)[:, None]
left = (4 / radial**2 * np.exp(-0.1 * (radial / 4) ** 2 * hours)).sum(axis=0)
left *= (8 / axial**2 * np.exp(-0.1 * (axial / 3) ** 2 * hours)).sum(axis=0)
mg = 50 * (1 - left) + np.random.default_rng(0).normal(0, 0.4, len(hours))
np.savetxt("assay.csv", np.c_[hours, mg], "%.4g", ",", header="hours,mg", comments="")

faces = dict.fromkeys(["right", "bottom", "top"], "absorbing")
tablet = fp.Box(bounds=[[0, 4], [0, 3]], diffusivity=0.3, symmetry="cylinder", **faces)
case = fp.Case(box=tablet, source=fp.Source("uniform", amount=50))
assay = fp.Curve("assay.csv", of="absorbed", time="hours", value="mg", sigma=0.4)
result = fp.fit(case, assay, {"box.diffusivity": (0.001, 10)}, method="solve")

answer = result.values["box.diffusivity"]
print(f"D = {answer:.4f} ± {result.stderr['box.diffusivity']:.4f} mm²/h")
result.plot("medium", "data").savefig("release.png", dpi=72)
