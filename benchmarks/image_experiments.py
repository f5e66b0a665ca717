"""Reservoirs, probes and an axis on generated images: true errors, and particles against elements.

    python benchmarks/image_experiments.py [elements] [particles]
    python benchmarks/image_experiments.py sample FILE.tif [PORE]

The truth is the solution on a mesh. A sample is a stack of 0 and 1, whose pores are PORE or 1.
"""

import sys
import time
from pathlib import Path

import numpy as np
from image_accuracy import media, sinks_and_sources

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from images import HELD, PORES, ROUND, image_case

PROBED = {
    "probes_beam": "exp(-20*((x-0.2)^2+(y-0.2)^2))",
    "region": [{"shape": "disc", "centre": [0.25, 0.1], "radius": 0.1, "name": "spot"}],
    "output_times": [0.02, 0.2, 2],
}


def experiments():
    """Name → image, labels and keys."""
    known, through = media(2) | sinks_and_sources(), {"box_top": HELD, "box_bottom": "absorbing"}
    targets, pores = known["targets"][0], known["pores"][0]
    depots = PORES | {2: {"boundary": HELD, "name": "depot"}}
    plain = ["pores", "rough pores", "flat voxels", "plates", "contrast 10", "Itô", "membranes"]
    plain += ["reactive targets", "decay", "point source"]
    found = {name: (*known[name][:2], through | known[name][2]) for name in plain}
    found["depots"] = targets, depots, {"box_bottom": 5.0}
    found["depots, periodic"] = targets, depots, known["periodic"][2] | {"box_bottom": 5.0}
    found["transfer"] = targets, PORES | {2: 0.3}, through | {"box_top": HELD | {"transfer": 3.0}}
    found["corner"] = (
        pores,
        PORES,
        {"box_left": HELD | {"transfer": 300.0}, "box_bottom": "absorbing"},
    )
    for name in ("pores", "contrast 10", "membranes"):
        found[f"round {name}"] = (*known[name][:2], ROUND | through)
    found["round depots"] = targets, depots, ROUND | {"box_right": 5.0}
    found["round uptake"] = (*known["Itô"][:2], ROUND | known["Itô"][2] | {"box_right": HELD})
    on_axis = {"source_kind": "point", "source_position": [0, 0.4], "box_right": "absorbing"}
    found["round release"] = (*known["contrast 10"][:2], ROUND | on_axis)
    return found


def elements():
    print(f"{'':18} cuts  estimate  true/estimate: A      Π   flux    lag signal")
    for name, (image, labels, keys) in experiments().items():
        keys = PROBED | keys
        truth = fp.solve(
            image_case(image, labels, fem_image_grid=False, fem_tolerance=1e-3, **keys)
        )
        for tolerance in (0.1, 0.01):
            case = image_case(
                image, labels, fem_tolerance=tolerance, fem_max_unknowns=10**5, **keys
            )
            fem = fp.solve(case).fem
            ratios = " ".join(f"{ratio:6.2f}" for ratio in true_over_estimated(fem, truth.fem))
            error = fem.error_estimate / fem.amount
            print(f"{name:18} {max(fem.cuts):4}  {error:8.1e}  {'':10}{ratios}", flush=True)


def true_over_estimated(fem, truth):
    def of_permeation(name):
        pairs = [(own, truth.permeation[sink]) for sink, own in fem.permeation.items()]
        return [
            abs(getattr(own, name) - getattr(true, name)) / getattr(own, f"{name}_error")
            for own, true in pairs
            if own.time_lag and true.time_lag
        ]

    amounts = [own - truth.absorbed_by_wall[sink] for sink, own in fem.absorbed_by_wall.items()]
    signals = [(own - truth.signals[n]) / fem.signal_error[n] for n, own in fem.signals.items()]
    parts = (
        np.divide(amounts, fem.fraction_error),
        (fem.arrival - truth.arrival) / fem.error_estimate,
    )
    parts += of_permeation("steady_flux"), of_permeation("time_lag"), signals
    return [np.abs(part).max(initial=0) for part in parts]


def particles():
    print(f"{'':18} verdict    largest difference over the amount, and in standard errors")
    for name, (image, labels, keys) in experiments().items():
        keys = PROBED | {"output_times": [0.02, 0.2, 0.5]} | keys
        case = image_case(image, labels, fem_max_unknowns=30_000, particles_count=10_000, **keys)
        result = fp.compare(case)
        fem, found = result.fem, result.particles
        gaps = np.array([found.absorbed_by_wall[n] - a for n, a in fem.absorbed_by_wall.items()])
        errors = [
            found.absorbed_stderr[n] if case.is_fed else found.stderr(a)
            for n, a in fem.absorbed_by_wall.items()
        ]
        worst = np.abs(gaps / np.maximum(errors, 1e-3 * fem.amount)).max()
        print(
            f"{name:18} {result.verdict:10} {np.abs(gaps).max() / fem.amount:.4f}  {worst:.1f}",
            flush=True,
        )


def sample(path, pore=1):
    """Permeation from the top of a stack to its bottom, beside the conductance of ``transport``."""
    stack = {"file": path, "labels": {int(pore): 1.0, 1 - int(pore): "reflecting"}}
    sides = dict.fromkeys(["left", "right", "back", "front", "top", "bottom"], "reflecting")
    tables = {"box": {"dimension": 3} | sides, "medium": {"diffusivity": stack}}
    across = fp.transport(fp.Case.from_dict(tables), across="y", method="solve").fem
    tables["box"] |= {"top": {"concentration": 1.0}, "bottom": "absorbing"}
    case, start = fp.Case.from_dict(tables | {"output": {"times": [0.3, 1, 3]}}), time.time()
    fem = fp.solve(case).fem
    if fp.is_root():
        outlet = fem.permeation["bottom"]
        print(f"{fem.unknowns:,} unknowns, cuts {fem.cuts}, {time.time() - start:.0f} s")
        print(f"conductance  {across.conductance:.5f} ± {across.error_estimate:.1%}")
        print(f"steady flux  {outlet.steady_flux:.5f} ± {outlet.steady_flux_error:.5f}")
        print(f"time lag     {outlet.time_lag:.4f} ± {outlet.time_lag_error:.4f}")
        print("amounts     ", fem.absorbed_by_wall, *fem.warnings)


if __name__ == "__main__":
    if sys.argv[1:2] == ["sample"]:
        sample(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["elements", "particles"]:
            {"elements": elements, "particles": particles}[part]()
