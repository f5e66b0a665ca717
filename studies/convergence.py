"""Errors against mesh size, degree, Krylov size, Δt, the adaptive tolerance and N, with rates."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullFormatter
from study import Study

import fpcloak as fp

study = Study("convergence", __doc__)
case = fp.Case(times=[0.1, 0.5], fem=fp.FemSettings(study.pick(1e-7, 1e-9, 1e-9)))
exact = fp.solve(case).fem
series = {}


def element_errors(name, fixed, key, values):
    results = study.sweep(name, case.updated(fixed), {key: values})
    return values, [abs(result.fem.absorbed - exact.absorbed).max() for result in results]


def particle_biases(name, fixed, key, values):
    results = study.sweep(name, case.updated(fixed), {key: values}, "simulate")
    return values, [abs(result.particles.absorbed[1] - exact.absorbed[1]) for result in results]


sizes = study.pick([0.16, 0.11, 0.08, 0.057], *[[0.16, 0.11, 0.08, 0.057, 0.04, 0.028]] * 2)
series["mesh size"] = {
    f"degree {p}": element_errors(f"mesh-{p}", {"fem.degree": p}, "fem.mesh_size", sizes)
    for p in study.pick([1], [1, 2], [1, 2])
}
coarse = {"fem.mesh_size": 0.25}
degrees = study.pick([2, 3, 4], [1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 5, 6])
series["degree"] = {"mesh size 0.25": element_errors("degree", coarse, "fem.degree", degrees)}
vectors = study.pick([4, 8, 12], [4, 6, 8, 12, 16, 20], [4, 6, 8, 12, 16, 20])
series["Krylov size"] = {
    "degree 7": element_errors("krylov", coarse | {"fem.degree": 7}, "fem.krylov_size", vectors)
}

count = study.pick(20_000, 500_000, 4_000_000)
paper = {"particles.scheme": "paper", "particles.count": count}
steps = study.pick([4e-3, 1e-3], *[[2e-3, 1e-3, 5e-4, 2.5e-4, 1.25e-4]] * 2)
series["Δt"] = {"paper": particle_biases("dt", paper, "particles.dt", steps)}
tolerances = study.pick([0.4, 0.2], *[[0.4, 0.2, 0.1, 0.05]] * 2)
series["tolerance"] = {
    "adaptive": particle_biases(
        "tolerance", {"particles.count": count}, "particles.tolerance", tolerances
    )
}

counts = study.pick([1000, 10_000], [1000, 10_000, 100_000], [1000, 10_000, 100_000, 1_000_000])
seeds = range(study.pick(1, 4, 4))
runs = study.sweep("count", case, {"particles.count": counts, "particles.seed": seeds}, "simulate")
squares = np.reshape(
    [(run.particles.arrival - exact.arrival) ** 2 for run in runs], (len(counts), -1)
)
series["N"] = {"adaptive": (counts, np.sqrt(squares.mean(axis=1)))}

if fp.is_root():
    figure, grid = plt.subplots(2, 3, figsize=(9.6, 6.4))
    numbers = {}
    for axes, (variable, curves) in zip(grid.flat, series.items(), strict=True):
        exponential = variable in ("degree", "Krylov size")
        for (name, (x, errors)), marker in zip(curves.items(), "os", strict=False):
            abscissa = np.array(x) if exponential else np.log(x)
            rate, offset = np.polyfit(abscissa, np.log(errors), 1)
            law = f"÷ {np.exp(-rate):.2g} each" if exponential else f"slope {rate:.2f}"
            (points,) = axes.semilogy(x, errors, marker, label=f"{name}: {law}")
            axes.plot(x, np.exp(offset + rate * abscissa), color=points.get_color(), linewidth=0.8)
            numbers[f"{variable}, {name}"] = {"values": x, "errors": errors, "rate": rate}
        if not exponential:
            axes.set_xscale("log")
            axes.set_xticks(x[::2], [f"{value:g}" for value in x[::2]])
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set(xlabel=variable, ylabel="rms error of Π" if variable == "N" else "error of A(t)")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    study.save(figure, "convergence")
    study.record(numbers)
