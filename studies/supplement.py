"""The paper's Fig. S1 (both frictions) and Fig. S2, and sweeps over the mass and over ε."""

import matplotlib.pyplot as plt
import numpy as np
from study import BLUE, VERMILION, Study, draw_histogram, draw_snapshot

import fpcloak as fp

study = Study("supplement", __doc__)
FRICTIONS = {"constant friction": "ito", "variable friction": "anti-ito"}
NO_CLOAK = {"cloak.kind": "none", "particles.seed": 1}

heavy = study.fixed_step_case("underdamped.toml")
heavy_free = study.simulate("underdamped-free", heavy.updated(NO_CLOAK))
underdamped = {
    name: study.simulate(f"underdamped-{form}", heavy.updated({"dynamics.form": form}))
    for name, form in FRICTIONS.items()
}

soft = study.fixed_step_case("regularised.toml")
soft_free = study.simulate("regularised-free", soft.updated(NO_CLOAK))
regularised = study.simulate("regularised", soft)

# The default scheme, whose wall does not stick, shows the approach to the overdamped limit.
masses = study.pick([1e-2, 2e-3], [1e-2, 3e-3, 1e-3, 3e-4], [1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
count = study.pick(2000, 20_000, 100_000)
light = heavy.updated({"particles.scheme": "adaptive", "particles.count": count})
by_mass, limits = {}, {}
for name, form in FRICTIONS.items():
    case = light.updated({"dynamics.form": form})
    runs = study.sweep(f"mass-{form}", case, {"dynamics.mass": masses}, "simulate")
    by_mass[name] = np.array([run.particles.absorbed[0] for run in runs])
    limits[name] = fp.solve(case.overdamped()).fem.absorbed[0]

epsilons = np.linspace(0, 0.25, study.pick(3, 11, 26)).round(4)
by_epsilon = study.sweep("epsilon", fp.Case(), {"cloak.epsilon": epsilons})
distances = [result.cloaking["fem"].distance for result in by_epsilon]
leaks = [result.cloaking["fem"].leak for result in by_epsilon]
soft_elements = fp.solve(soft).fem


def snapshot_and_arrival(pair, result, free, title):
    draw_snapshot(pair[0], result, 0)
    draw_histogram(pair[1], free, 0, color="0.45", fmt="s", label="no core")
    draw_histogram(pair[1], result, 0, color=VERMILION, label="cloaked")
    pair[0].set_title(f"{title}, t = 0.5")


if fp.is_root():
    figure, rows = plt.subplots(2, 2, figsize=(7, 6.4), sharey="col")
    for pair, (name, result) in zip(rows, underdamped.items(), strict=True):
        snapshot_and_arrival(pair, result, heavy_free, name)
    rows[0, 1].legend()
    study.save(figure, "figure_S1")

    figure, pair = plt.subplots(1, 2, figsize=(7, 3.3))
    snapshot_and_arrival(pair, regularised, soft_free, "ε = 0.2")
    pair[1].plot(regularised.bin_centres, soft_elements.arrival[0], color=BLUE, label="equation")
    figure.legend(loc="outside lower center", ncols=3)
    study.save(figure, "figure_S2")

    figure, (left, right) = plt.subplots(1, 2, figsize=(7.4, 3))
    for (name, absorbed), marker in zip(by_mass.items(), "os", strict=True):
        errors = np.sqrt(absorbed * (1 - absorbed) / count)
        line = left.errorbar(np.sqrt(masses), absorbed, errors, fmt=f"{marker}-", label=name)[0]
        left.plot(0, limits[name], "*", color=line.get_color(), markersize=9)
    left.set(xlabel="√m  (stars: finite elements)", ylabel="A(0.5)")
    right.plot(epsilons, distances, "o-", label="max |Π − Π free|")
    right.plot(epsilons, leaks, "s-", label="most mass in the core")
    right.set(xlabel="ε", ylabel="fraction")
    left.legend(), right.legend()
    study.save(figure, "sweeps")

    study.record(
        {
            "published_free": heavy_free.particles.absorbed[0],
            "published": {name: run.particles.absorbed[0] for name, run in underdamped.items()},
            "entered_core": {n: run.particles.entered_core[0] for n, run in underdamped.items()},
            "regularised_particles": regularised.particles.absorbed[0],
            "masses": masses,
            "absorbed_by_mass": by_mass,
            "overdamped_limits": limits,
            "epsilons": epsilons,
            "distance_by_epsilon": distances,
            "leak_by_epsilon": leaks,
        }
    )
