"""A movie of a bleached spot gives the rates at which its molecules bind and come loose."""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.linalg import expm

import fpcloak as fp

# In place of a microscope: photons from cosine modes, for k_on = 3/s, k_off = 1/s and D = 4 µm²/s.
x, waves = np.linspace(-4.75, 4.75, 20), (np.pi * np.arange(20) / 10) ** 2
bleached, times = dctn(np.exp(-(x**2 + x[:, None] ** 2) / 3)), np.r_[0, np.geomspace(0.05, 5, 11)]
rates = [[-3, 1], [3, -1]] - np.multiply.outer(4 * (waves + waves[:, None]), [[1, 0], [0, 0]])
frames = [1 - 0.8 * idctn(bleached * (expm(rates * t) @ [0.25, 0.75]).sum(axis=2)) for t in times]
photons = np.random.default_rng(0).poisson(20_000 * np.array(frames))

walls = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
free = fp.State("free", rates={"bound": 1})  # the first guesses
bound = fp.State("bound", rates={"free": 2}, immobile=True)
box = fp.Box(size=10, diffusivity=4, **walls)  # in µm and s
case = fp.Case(box=box, cloak=fp.NoCloak(), states=[free, bound])
keys = ["state.free.rates.bound", "state.bound.rates.free"]
movie = fp.Movie(photons, times=times, extent=[-5, 5, -5, 5])
result = fp.fit(case, movie, dict.fromkeys(keys, (0.01, 100)), method="solve")

answer = [result.values[key] for key in keys]
for name, key in zip(["k_on", "k_off"], keys, strict=True):
    print(f"{name} = {result.values[key]:.3f} ± {result.stderr[key]:.3f} /s")
result.plot("frames").savefig("frap_binding.png", dpi=72)
