"""Cloaking error, leak and trapped mass against α: the equation and both schemes."""

import matplotlib.pyplot as plt
import numpy as np
from study import BLUE, GREEN, ORANGE, PURPLE, VERMILION, Study

import fpcloak as fp

MISMATCH = "max |Π − Π free|"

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
        MISMATCH: [result.cloaking[method].distance for result in results],
        "ever in the core": [
            (s.in_core if method == "fem" else s.entered_core)[0] for s in solutions
        ],
        "trapped on the ring": [solution.trapped[0] for solution in solutions],
    }


def standard_errors(results):
    """Return the particles' error in each quantity against α, in the form of ``measures``."""
    fractions = measures(results, "particles")
    fractions.pop(MISMATCH)
    errors = {
        quantity: results[0].particles.stderr(np.array(values))
        for quantity, values in fractions.items()
    }
    return errors | {MISMATCH: [result.cloaking["particles"].distance_stderr for result in results]}


if fp.is_root():
    exact = measures(equation, "fem")
    counted = {name: measures(results, "particles") for name, results in particles.items()}
    errors = {name: standard_errors(results) for name, results in particles.items()}
    # Taking the largest of noisy bins gives even an exact cloak this much, on average.
    noise_floor = particles["adaptive"][0].cloaking["particles"].noise_floor
    figure, grid = plt.subplots(2, 2, figsize=(7.2, 5.6))
    for axes, quantity in zip(grid.flat, exact, strict=True):
        axes.plot(dense, exact[quantity], color=BLUE, label="equation")
        looks = zip([VERMILION, GREEN, PURPLE, ORANGE], ["o", "^:", "s:", "D:"], strict=True)
        for (name, values), (colour, marks) in zip(counted.items(), looks, strict=False):
            look = {"fmt": marks, "color": colour, "elinewidth": 0.8, "capsize": 3, "label": name}
            axes.errorbar(alphas, values[quantity], errors[name][quantity], **look)
        axes.set(xlabel="α", ylabel=quantity)
    # The mismatches that matter are near that floor, and those near α = 1 are far above it.
    grid[0, 1].set_yscale("symlog", linthresh=0.1, linscale=1.5)
    grid[0, 1].set_yticks(ticks := [0, 0.05, 0.1, 0.3, 0.6], map(str, ticks))
    grid[0, 1].set_title("logarithmic above 0.1", loc="right", fontsize="small")
    grid[0, 1].axhspan(0, noise_floor, color="0.88", label="mismatch from noise alone")
    figure.legend(
        *grid[0, 1].get_legend_handles_labels(),
        title=f"{count:,} particles. Bars are one standard error.",
        loc="outside lower center",
        ncols=3,
    )
    study.save(figure, "conventions")
    numbers = {"count": count, "alphas": alphas, **counted, "equation": {"alphas": dense, **exact}}
    study.record(numbers | {"standard errors": errors, "noise floor": noise_floor})
