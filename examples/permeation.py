"""A detector behind a film records the gas that comes through, and that gives the film's D."""

import numpy as np

import fpcloak as fp

# The run: the series for a film 0.05 cm thick with D = 2e-7 cm²/s, a gain, a baseline and noise.
seconds, n = np.arange(50, 9001, 50), np.arange(1, 60)[:, None]
flux = 1 + 2 * ((-1) ** n * np.exp(-2e-7 * (n * np.pi / 0.05) ** 2 * seconds)).sum(axis=0)
ppm = 40 * flux + 3 + np.random.default_rng(0).normal(0, 0.4, len(seconds))
np.savetxt("run.csv", np.c_[seconds, ppm], "%.6g", ",", header="seconds,ppm", comments="")

film = fp.Box(bounds=[[0, 0.05]], diffusivity=1e-7, left={"concentration": 1}, right="absorbing")
run = fp.Curve("run.csv", of="rate.right", time="seconds", value="ppm")
free = {"box.diffusivity": (1e-9, 1e-5), "amplitude": None, "offset": None}
result = fp.fit(fp.Case(box=film), run, free, method="solve")

answer = result.values["box.diffusivity"]
print(f"D = {answer:.4g} ± {result.stderr['box.diffusivity']:.1g} cm²/s")
result.plot("data", "residuals").savefig("permeation.png", dpi=72)
