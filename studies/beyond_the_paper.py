"""The Itô lag and the capacity formula, the matched gain, Pendry's map, layers, and the sphere."""

import matplotlib.pyplot as plt
import numpy as np
from study import CASES, Study

import fpcloak as fp

study = Study("beyond_the_paper", __doc__)
case = fp.Case(times=np.geomspace(0.03, 2, 9))

# The lag is spare capacity, (C − V)/2 for L = D0 = 1, and the matched gain is C/V.
radii = np.linspace(0.05, 0.33, study.pick(2, 8, 15)).round(3)
lags, predicted = {}, {}
for kind in ("nonlinear", "linear"):
    cloak = case.updated({"cloak.kind": kind})
    results = study.sweep(f"lag-{kind}", cloak, {"cloak.inner_radius": radii})
    lags[kind] = [result.cloaking["fem"].lag for result in results]
    predicted[kind] = [(fp.matched_gain(r.case) - 1) * np.pi * 0.35**2 / 2 for r in results]

designs = {
    "the paper's map": {},
    "matched gain": {"cloak.gain": "matched"},
    "Pendry's map": {"cloak.kind": "linear"},
    "Pendry's, matched": {"cloak.kind": "linear", "cloak.gain": "matched"},
}
designed = {name: fp.solve(case.updated(changes)) for name, changes in designs.items()}

# Isotropic shells tend to the anisotropic cloak under Fick's law, and never under Itô.
layers = study.pick([1, 4], [1, 2, 4, 8, 16], [1, 2, 4, 8, 16, 32])
layer_errors, layer_leaks = {}, {}
for form in ("fick", "ito"):
    smooth = case.updated({"cloak.epsilon": 0.1, "dynamics.form": form})
    layered = smooth.updated({"cloak.kind": "layered"})
    results = study.sweep(f"layers-{form}", layered, {"cloak.layers": layers})
    target = fp.solve(smooth).fem
    layer_errors[form] = [abs(result.fem.arrival - target.arrival).max() for result in results]
    layer_leaks[form] = {"layered": results[-1].fem.in_core.max(), "smooth": target.in_core.max()}

sizes = {"fem.tolerance": study.pick(0.1, 1e-2, 1e-3), "particles.count": study.pick(4e3, 2e5, 1e6)}
kinds = study.pick(["volume"], *[["nonlinear", "volume", "linear"]] * 2)
sphere = fp.Case.from_file(CASES / "sphere.toml", sizes)
spheres = dict(
    zip(kinds, study.sweep("sphere", sphere, {"cloak.kind": kinds}, "compare"), strict=True)
)

if fp.is_root():
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.1))
    for (kind, values), marker in zip(lags.items(), "os", strict=True):
        (points,) = left.plot(radii, values, marker, label=f"{kind} map")
        left.plot(radii, predicted[kind], color=points.get_color(), linewidth=0.9)
    left.set(xlabel="R₁  (lines: the capacity formula)", ylabel="lag of the mean arrival time")
    for (name, result), marks in zip(designed.items(), ["o-", "o--", "s-", "s--"], strict=True):
        distance = abs(result.fem.arrival - result.free.arrival).max(axis=1)
        middle.semilogx(case.times, distance, marks, label=name)
    middle.set(xlabel="t", ylabel="max |Π − Π free|", ylim=(0, 0.11))
    for (form, errors), marks in zip(layer_errors.items(), ["o-", "s-"], strict=True):
        right.loglog(layers, errors, marks, label={"fick": "Fick", "ito": "Itô"}[form])
    right.set(xlabel="pairs of layers", ylabel="max |Π − Π of the smooth cloak|")
    left.legend(), middle.legend(), right.legend()
    study.save(figure, "designs")

    figure, row = plt.subplots(1, len(kinds), figsize=(3 * len(kinds) + 1, 3), squeeze=False)
    maps = [(r.fem.arrival_map - r.free.arrival_map)[-1].T for r in spheres.values()]
    scale = {"vmin": np.min(maps), "vmax": 0, "extent": (-0.5, 0.5, -0.5, 0.5), "origin": "lower"}
    for axes, kind, shortfall in zip(row[0], kinds, maps, strict=True):
        image = axes.imshow(shortfall, **scale)
        axes.set(title=f"{kind} map", xlabel="x", ylabel="z")
    figure.colorbar(image, ax=row[0], label="Π − Π free at t = 0.5")
    study.save(figure, "sphere")

    study.record(
        {
            "radii": radii,
            "lag": lags,
            "lag_by_capacity": predicted,
            "gain": {name: result.case.cloak.gain for name, result in designed.items()},
            "distance": {name: r.cloaking["fem"].distance for name, r in designed.items()},
            "layers": layers,
            "layer_errors": layer_errors,
            "layer_leaks": layer_leaks,
            "sphere_mean_arrival_time": {k: r.fem.mean_arrival_time for k, r in spheres.items()},
            "sphere_verdict": {kind: result.verdict for kind, result in spheres.items()},
        }
    )
