"""Cloaking error, leak and trapped mass against α: the equation and both schemes."""

import matplotlib.pyplot as plt
import numpy as np
from study import BLUE, GREEN, ORANGE, PURPLE, VERMILION, Study

import fpcloak as fp

study = Study("conventions", __doc__)
count = study.pick(4000, 50_000, 1_000_000)
case = fp.Case(times=[0.5], bins=10, particles=fp.ParticleSettings(count))
alphas = study.pick([0, 0.5, 1], [0, 0.25, 0.5, 0.75, 1], [0, 0.25, 0.5, 0.75, 1])
steps = study.pick([1e-3], [1e-3, 1e-4, 1e-5], [1e-3, 1e-4, 1e-5])

# Trapping sets in abruptly above α = ½, so the curve needs a point just past it.
dense = sorted([*np.linspace(0, 1, study.pick(3, 21, 41)).round(3), 0.501])
equation = study.sweep("equation", case, {"dynamics.form": dense})
particles = {"adaptive": study.sweep("adaptive", case, {"dynamics.form": alphas}, "simulate")}
for dt in steps:
    stepped = case.updated({"particles.scheme": "paper", "particles.dt": dt})
    particles[f"paper, Δt = {dt:g}"] = study.sweep(
        f"paper-{dt:g}", stepped, {"dynamics.form": alphas}, "simulate"
    )


def measures(results, method):
    """Each quantity against α. The elements have no paths, so their leak is what is in the core."""
    solutions = [getattr(result, method) for result in results]
    return {
        "A(0.5)": [solution.absorbed[0] for solution in solutions],
        "max |Π − Π free|": [result.cloaking[method].distance for result in results],
        "ever in the core": [
            (s.in_core if method == "fem" else s.entered_core)[0] for s in solutions
        ],
        "trapped on the ring": [solution.trapped[0] for solution in solutions],
    }


if fp.is_root():
    exact = measures(equation, "fem")
    counted = {name: measures(results, "particles") for name, results in particles.items()}
    figure, grid = plt.subplots(2, 2, figsize=(7.2, 5.6))
    for axes, quantity in zip(grid.flat, exact, strict=True):
        axes.plot(dense, exact[quantity], color=BLUE, label="equation")
        looks = zip([VERMILION, GREEN, PURPLE, ORANGE], ["o", "^:", "s:", "D:"], strict=True)
        for (name, values), (colour, marks) in zip(counted.items(), looks, strict=False):
            axes.plot(alphas, values[quantity], marks, color=colour, label=name)
        axes.set(xlabel="α", ylabel=quantity)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    study.save(figure, "conventions")
    study.record(
        {"count": count, "alphas": alphas, **counted, "equation": {"alphas": dense, **exact}}
    )
