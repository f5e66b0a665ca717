"""Measure the particles beside reservoirs, about an axis and with probes, against the elements.

    python benchmarks/experiment_particles.py bias [COUNT [CASE...]]
    python benchmarks/experiment_particles.py errors [RUNS [CASE...]]
    python benchmarks/experiment_particles.py cap [COUNT]

``bias`` runs many particles once. It prints the amount that is furthest off in standard errors,
with that difference and its standard error as shares of the case's amount. ``errors`` runs few
particles with many seeds. It prints the root mean square of the differences in standard errors,
which is 1 if those are honest, and the number of false alarms. ``cap`` finds the mean time
to a cap of half-angle 0.2 on a unit ball, from a uniform start, which is 5.4274.
"""

import sys
import time
from collections import defaultdict

import numpy as np

import fpcloak as fp

SIDES = {"left": "reflecting", "right": "reflecting"}
CLOSED = SIDES | {"top": "reflecting", "bottom": "reflecting"}
BODY = {"bounds": [[0, 1], [0, 1]], "symmetry": "cylinder"}


def held(concentration, transfer=None):
    return {"concentration": concentration} | ({"transfer": transfer} if transfer else {})


def region(shape, **keys):
    return {"region": [{"shape": shape, **keys}]}


def around(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return (radius * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


CASES = {
    "film": {
        "box": {"bounds": [[0, 1]], "left": held(2)},
        "medium": {"diffusivity": "1+x", "potential": "x^2", "decay": 0.5},
        "dynamics": {"form": "fick"},
        "probes": {"position": "x"},
    },
    "layers": {
        "box": {"bounds": [[0, 1]], "left": held(2, 30), "right": held(0.5)},
        "source": {"kind": "point", "position": [0.7], "amount": 0.3},
        "dynamics": {"form": "stratonovich"},
        **region("interval", bounds=[0.03, 0.2], diffusivity=0.2, membrane=5, name="coat"),
    },
    "bead": {
        "box": {"bounds": [[0, 1]], "symmetry": "sphere", "right": held(1, 4)},
        "medium": {"diffusivity": "0.5+x^2"},
    },
    "slab": {"box": SIDES | {"top": held(2), "bottom": held(0.5)}, "probes": {"low": "0.5-y"}},
    "disc": {
        "box": SIDES,
        "medium": {"drift": [1, 0.5], "decay": 1, "diffusivity": "1+x"},
        **region("disc", centre=[0.1, 0.1], radius=0.15, boundary=held(3)),
    },
    "askew": {
        "box": SIDES | {"top": held(1)},
        "medium": {"diffusivity": [[2, 0.6], [0.6, 0.7]]},
    },
    "square": region("rectangle", centre=[0, 0.1], size=[0.3, 0.2], boundary=held(1)),
    "polygon": region("polygon", vertices=around(24, 0.2), boundary=held(1, 300)),
    "cloak": {
        "box": {"top": held(1)},
        "cloak": {"kind": "nonlinear", "inner_radius": 0.25, "outer_radius": 0.35},
        "dynamics": {"form": "anti-ito"},
    },
    "tablet": {"box": BODY | {"right": held(1), "top": held(1), "bottom": "reflecting"}},
    "ball on the axis": {
        "box": BODY | {"right": "reflecting"},
        **region("disc", centre=[0, 0.6], radius=0.2, boundary=held(1)),
    },
    "point on the axis": {
        "box": BODY | {"right": 3},
        "source": {"kind": "point", "position": [0, 0.7]},
        "probes": {"beam": "exp(-50*x^2)"},
        **region("disc", centre=[0, 0.4], radius=0.1, boundary="absorbing"),
    },
    "ball in 3D": {
        "box": {"dimension": 3},
        "fem": {"tolerance": 2e-3},
        **region("ball", centre=[0, 0.1, 0], radius=0.2, boundary=held(1)),
    },
    "closed": {
        "box": CLOSED,
        "medium": {"potential": "2*y"},
        "source": {"kind": "point", "position": [0.1, 0]},
        "probes": {"beam": "exp(-20*(x^2+y^2))"},
    },
}


def case_of(name, **particles):
    output = {"times": [0.05, 0.3, 1.5], "bins": 8}
    return fp.Case.from_dict({"output": output, "particles": particles} | CASES[name])


def differences(fem, particles):
    """Yield the kind of each value, its differences from the elements, and their errors."""
    for sink, found in particles.absorbed_by_wall.items():
        stderr = (
            particles.absorbed_stderr[sink] if particles.permeation else particles.stderr(found)
        )
        yield "amounts", found - fem.absorbed_by_wall[sink], stderr
    for probe, found in particles.signals.items():
        yield "signals", found - fem.signals[probe], particles.signal_stderr[probe]
    for sink, found in particles.permeation.items():
        for name in ("steady_flux", "time_lag"):
            values = getattr(found, name), getattr(fem.permeation[sink], name)
            if None not in values:
                yield name, np.subtract(*values), getattr(found, f"{name}_stderr")


def bias(count, names):
    print(f"{'case':18} {'off by':>8} {'± error':>8} {'seconds':>8}  verdict")
    for name in names:
        case = case_of(name, count=count)
        fem, start = fp.solve(case).fem, time.process_time()
        particles = fp.simulate(case).particles
        seconds = time.process_time() - start
        found = [each[1:] for each in differences(fem, particles) if each[0] == "amounts"]
        gaps, errors = np.hstack([*found, np.zeros((2, 1))]) / fem.amount
        worst = np.argmax(np.abs(gaps) / (errors + 1e-5))
        verdict = fp.judge(case, fem, particles).verdict
        print(
            f"{name:18} {gaps[worst]:8.1e} {errors[worst]:8.1e} {seconds:8.1f}  {verdict}",
            flush=True,
        )


def errors(runs, names):
    for name in names:
        fem, scores, alarms = fp.solve(case_of(name)).fem, defaultdict(list), 0
        for seed in range(runs):
            case = case_of(name, count=4000, seed=seed)
            particles = fp.simulate(case).particles
            alarms += fp.judge(case, fem, particles).verdict == "disagree"
            for kind, gaps, stderr in differences(fem, particles):
                gaps, stderr = np.atleast_1d(gaps, stderr)
                scores[kind] += (gaps[stderr > 0] / stderr[stderr > 0]).tolist()
        sizes = (f"{kind} {np.sqrt(np.mean(np.square(z))):.2f}" for kind, z in scores.items() if z)
        print(f"{name:18} {alarms} false alarms; {', '.join(sizes)}", flush=True)


def cap(count, _):
    cone = [[0, 0], [1.1 * np.tan(0.2), 1.1], [0, 1.1]]
    regions = [
        {"shape": "rectangle", "centre": [0, 0], "size": [3, 3], "boundary": "reflecting"},
        {"shape": "polygon", "vertices": cone, "boundary": "absorbing", "name": "cap"},
        {"shape": "disc", "centre": [0, 0], "radius": 1, "diffusivity": 1},
    ]
    box = CLOSED | {"bounds": [[0, 1.1], [-1.1, 1.1]], "symmetry": "cylinder"}
    tables = {"box": box, "region": regions, "source": {"kind": "uniform"}}
    settings = {"output": {"times": [1, 100], "bins": 1}, "particles": {"count": count, "keep": 0}}
    particles = fp.simulate(fp.Case.from_dict(tables | settings)).particles
    passage, steps = particles.passage["cap"], particles.steps / count
    print(
        f"T = {passage.mean_time:.4f} ± {passage.mean_time_stderr:.4f}, in {steps:.0f} steps each"
    )


if __name__ == "__main__":
    modes = {"bias": (bias, 2_000_000), "errors": (errors, 200), "cap": (cap, 200_000)}
    measure, usual = modes[sys.argv[1]]
    measure(int(sys.argv[2]) if sys.argv[2:] else usual, sys.argv[3:] or list(CASES))
