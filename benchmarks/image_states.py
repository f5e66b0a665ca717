"""States, resetting and stages on generated images and their own grids.

    python benchmarks/image_states.py [errors] [errors_in_time] [solid] [particles] [memory]
    python benchmarks/image_states.py rock PATH [SIDE]

``errors`` and ``errors_in_time`` give the true errors over the estimated ones in 2D, where the
truth is the solution on a mesh. ``solid`` does that in 3D, against a grid that is three times as
fine. ``rock`` binds particles in a crop of a scan, whose pores are 1 and whose solid is 0.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from image_memory import resident

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from images import HELD, PORES, binding, blobs, by_label, gated, image_case, with_inclusions

LABELS = PORES | {2: {"diffusivity": 0.3, "name": "nucleus"}}
KEYS = {"box_bottom": "absorbing", "output_times": [0.05, 0.3, 2.0]}


def cells(side, dimension=2, seed=0):
    pores = blobs((side,) * dimension, 1.5, 0.8 if dimension == 2 else 0.55, seed)
    return with_inclusions(pores, 0.2, seed + 1, 1.5)


def with_states(image):
    """Name → keys, for states and resets."""
    nucleus, slower = by_label(image, 0, 30), {"medium.diffusivity.labels.1": 0.05}
    walled = {"medium.diffusivity.labels.2.membrane": 2.0}
    point = {"source_kind": "point", "source_position": [0.11, 0.2, 0.02][: image.ndim]}
    point["medium_diffusivity.labels.0"] = 0.5
    return {
        "binding": {"state": binding(8, 2)},
        "in the nucleus": {"state": binding(nucleus, by_label(image, 50, 2))},
        "fast binding": {"state": binding(by_label(image, 0, 1e6), 2e5)},
        "slow release": {"state": binding(1, 1e-3)},
        "for ever": {"state": binding(nucleus, 0)},
        "a formula": {"state": binding("200*exp(-300*(y-0.1)^2)", "3+4*x")},
        "a step": {"state": binding(20, "21+20*tanh(1e4*(y-0.13))")},
        "closed": {"state": binding(nucleus, 2), "box_bottom": "reflecting"},
        "a bound start": {"state": binding(4, 10), "source_state": "bound", **point},
        "resets": {"source_reset": 3.0},
        "many resets": {"source_reset": 30.0, **point},
        "a gate": {"state": gated(6, 2, {"box.bottom": "reflecting"})},
        "a fast gate": {"state": gated(1e4, 1e4, {"box.bottom": "reflecting"})},
        "two speeds": {"state": gated(20, 10, slower), "dynamics_form": "ito"},
        "two fast speeds": {"state": gated(1e4, 2e4, slower)},
        "a membrane": {"state": gated(5, 5, walled), "dynamics_form": "stratonovich"},
        "a reservoir": {"state": binding(nucleus, 5), "box_top": HELD},
    }


def in_time(image):
    """Name → keys, for stages and formulas of t."""
    shut = [{"start": 0.1, "changes": {"box.bottom": "reflecting"}}]
    opens = [{"start": 0.25, "changes": {"box.bottom": "absorbing"}}]
    well = [{"start": 0.2, "changes": {"medium.diffusivity.labels.2.potential": -2.0}}]
    walled = [{"start": 0.1, "changes": {"medium.diffusivity.labels.2.membrane": 1.0}}]
    closed = {"box_bottom": "reflecting"}
    return {
        "a wall opens": {"stage": opens, **closed},
        "a well": {"stage": well, "dynamics_form": "ito"},
        "a membrane": {"stage": walled, "state": binding(by_label(image, 0, 30), 5)},
        "a period": {"stage": shut, "dynamics_period": 0.16},
        "a faster label": {"medium_diffusivity.labels.2.diffusivity": "0.3+t"},
        "a swinging rate": {"state": binding("8*(1+sin(4*pi*t))", 4), "dynamics_period": 0.5},
        "a wash": {"box_top": HELD, "stage": [{"start": 0.2, "changes": {"box.top": 5.0}}]},
    }


def ratios(case, fem, truth):
    """The true errors over the estimates: of the amounts, Π, the mean time, P and the signal."""
    times = fem.curves.times[fem.curves.times > truth.curves.times[0]]
    times = times[times <= (case.times[-1] if case.is_fed else truth.curves.times[-1])]
    gaps = [fem.absorbed_at(times, sink) - truth.absorbed_at(times, sink) for sink in case.sinks]
    gaps += [fem.in_state[name] - truth.in_state[name] for name in fem.in_state]
    amounts = max(np.abs(gap).max() for gap in [*gaps, fem.remaining - truth.remaining])
    points = np.random.default_rng(0).uniform(*case.box.bounds, (4000, case.box.dimension))
    gaps = [fem.density_at(points, t) - truth.density_at(points, t) for t in case.times]
    density = np.nanmean(np.abs(gaps), axis=1) * np.prod(case.box.sides) / fem.density_error
    pairs = [(fem.passage[sink], truth.passage[sink]) for sink in fem.passage]
    means = [abs(a.mean_time - b.mean_time) / a.mean_time_error for a, b in pairs if a.mean_time]
    signal = np.abs(fem.signals["nucleus"] - truth.signals["nucleus"]).max()
    return (
        amounts / fem.fraction_error,
        np.abs(fem.arrival - truth.arrival).max() / fem.error_estimate,
        max(means, default=np.nan),
        density.max(),
        signal / fem.signal_error["nucleus"],
    )


def table(media, image, exact, grids):
    print(f"{'':18} cuts  estimate  true/estimate: amounts     Π  mean  density  signal")
    for name, keys in media(image).items():
        if ONLY and name not in ONLY:
            continue
        truth = fp.solve(image_case(image, LABELS, **KEYS | keys | exact)).fem
        for grid in grids:
            case = image_case(image, LABELS, **KEYS | keys | grid)
            fem = fp.solve(case).fem
            found = "   ".join(f"{ratio:5.2f}" for ratio in ratios(case, fem, truth))
            print(
                f"{name:18} {max(fem.cuts):4}  {fem.fraction_error:8.1e}  {'':16}{found}",
                flush=True,
            )


MESHED = {"fem_image_grid": False, "fem_tolerance": 1e-3, "fem_max_unknowns": 60_000}
GRIDS = [{"fem_mesh_size": 1 / 32}, {"fem_mesh_size": 1 / 96}]


def errors():
    table(with_states, cells(16), MESHED, GRIDS)


def errors_in_time():
    table(in_time, cells(16), MESHED, GRIDS)


def solid():
    for media in (with_states, in_time):
        table(media, cells(12, 3), {"fem_mesh_size": 1 / 36}, [{"fem_mesh_size": 1 / 12}])


def particles():
    print(f"{'particles':22} verdict  largest gap in an amount  the elements' error")
    for dimension, side in ((2, 16), (3, 12)):
        image = cells(side, dimension)
        for name, keys in (with_states(image) | in_time(image)).items():
            if "fast" in name.split()[:2] or (ONLY and name not in ONLY):
                continue
            keys = KEYS | keys | {"fem_max_unknowns": 60_000, "particles_count": 40_000}
            result = fp.compare(image_case(image, LABELS, **keys))
            fem, counted = result.fem, result.particles
            gaps = [fem.in_state[state] - counted.in_state[state] for state in fem.in_state]
            gap = np.abs([fem.absorbed - counted.absorbed, *gaps]).max()
            print(
                f"{dimension}D {name:19} {result.verdict:8} {gap:16.4f} {fem.fraction_error:20.4f}"
            )


def memory():
    """Print the peak memory of a solve over its estimate, each in a process of its own."""
    for dimension in (2, 3):
        for name in (
            "static",
            "binding",
            "for ever",
            "a gate",
            "a well",
            "a period",
            "a swinging rate",
        ):
            subprocess.run([sys.executable, __file__, "peak", str(dimension), name], check=True)


def peak(dimension, name, side=None):
    from fpcloak.fem.image.subdivision import Subdivision

    estimates, estimate = [], Subdivision._bytes
    Subdivision._bytes = lambda *given: estimates.append(estimate(*given)) or estimates[-1]
    for count in (8, int(side or {"2": 192, "3": 40}[dimension])):  # the first loads the libraries
        image = cells(count, int(dimension))
        keys = KEYS | (with_states(image) | in_time(image)).get(name, {})
        case = image_case(image, LABELS, fem_mesh_size=1 / count, **keys)
        Path("/proc/self/clear_refs").write_text("5")
        before, start = resident("VmRSS"), time.process_time()
        fp.solve(case)
    used, seconds = resident("VmHWM") - before, time.process_time() - start
    print(
        f"{dimension}D {name:16} {used / np.count_nonzero(image):6.0f} bytes for each voxel of the "
        f"medium, {used / estimates[-1]:.2f} of the estimate, in {seconds:.1f} s"
    )


def rock(path, side="64"):
    scan = {"file": path, "crop": int(side), "labels": PORES}
    box = fp.Box(dimension=3, **dict.fromkeys(["left", "right", "back", "front"], "reflecting"))
    free = fp.Case(box=box, form="fick", medium=fp.Medium(scan), times=[1.0, 4.0, 12.0])
    free = free.updated({"fem.mesh_size": 1 / int(side), "particles.count": 4000})
    for name, case in (("free", free), ("binding", free.updated({"state": binding(3, 1)}))):
        result = fp.compare(case)
        fem, passage = result.fem, result.fem.passage["bottom"]
        print(
            f"{name:8} {result.verdict}: A = {fem.absorbed.round(4)} ± {fem.fraction_error:.4f} in "
            f"{fem.seconds:.1f} s, and {result.particles.absorbed.round(4)} in "
            f"{result.particles.seconds:.1f} s. T = {passage.mean_time:.4f} ± "
            f"{passage.mean_time_error:.4f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, errors_in_time, solid, particles, memory)}
    first, *others = sys.argv[1:] or parts
    ONLY = [name for name in others if name not in parts]  # the names of some media
    if first in ("rock", "peak"):
        {"rock": rock, "peak": peak}[first](*others)
    else:
        for name in [first, *(name for name in others if name in parts)]:
            parts[name]()
