"""Measure the particles under states and time in 2D and 3D, and beside reservoirs.

    python benchmarks/states_walk.py restarts [COUNT [TOLERANCE [CASE...]]]
    python benchmarks/states_walk.py bias [COUNT [TOLERANCE [CASE...]]]
    python benchmarks/states_walk.py errors [RUNS [TOLERANCE [CASE...]]]

``restarts`` lets particles swap between two states that are alike, 200 times in L²/D0. That changes
nothing, so any difference from the elements of the static case is the bias of the restarts.
``bias`` compares cases that have states or change in time with their own elements. Both print the
amount that is furthest off in standard errors, with that difference and its standard error as
shares of the case's amount. ``errors`` runs few particles with many seeds, and prints the root mean
square of the differences in standard errors, which is 1 if those are honest.
"""

import sys
import time
from collections import defaultdict

import numpy as np
from scipy import ndimage

import fpcloak as fp

SIDES = {"left": "reflecting", "right": "reflecting"}
CLOSED = SIDES | {"top": "reflecting", "bottom": "reflecting"}
FILM = {"bounds": [[0, 1]]}
PAPER = {"kind": "nonlinear", "inner_radius": 0.25, "outer_radius": 0.35}
NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 32)), 1.5, mode="wrap")
TWINS = [{"name": "a", "rates": {"b": 200}}, {"name": "b", "rates": {"a": 200}}]


def held(concentration, transfer=None):
    return {"concentration": concentration} | ({"transfer": transfer} if transfer else {})


def disc(centre, radius, **keys):
    return {"shape": "disc", "centre": centre, "radius": radius, **keys}


def binding(on, off):
    return [
        {"name": "free", "rates": {"bound": on}},
        {"name": "bound", "immobile": True, "rates": {"free": off}},
    ]


def under(form):
    return {"dynamics": {"form": form}}


REGIONS = {
    "box": {"bottom": 5.0},
    "region": [
        disc([0.1, 0.1], 0.2, diffusivity=0.2, membrane=5.0, name="cell"),
        {"shape": "rectangle", "centre": [-0.25, -0.2], "size": [0.3, 0.2], "diffusivity": 4.0},
    ],
}
TARGET = {
    "box": CLOSED,
    "region": [disc([0.2, -0.1], 0.1, boundary="absorbing", name="target")],
    "source": {"kind": "point", "position": [-0.1, 0.1]},
}
BALL = {
    "box": {"dimension": 3},
    "region": [disc([0, 0, 0], 0.3, diffusivity=0.3, membrane=4.0, name="cell")],
    "fem": {"tolerance": 1e-3},
}
STATIC = {
    **{f"regions, {form}": REGIONS | under(form) for form in ("ito", "fick")},
    "tensor": {
        "region": [disc([0, 0], 0.3, diffusivity=[2, 0.9, 0.6], name="cell")],
        "medium": {"drift": [2, -1]},
    }
    | under("stratonovich"),
    "field": {"box": SIDES, "medium": {"diffusivity": "exp(2*x*y + y)", "potential": "4*x^2"}},
    "target": TARGET,
    "cloak": {"cloak": PAPER},
    "cloak, stratonovich": {"cloak": PAPER} | under("stratonovich"),
    "regular cloak": {"cloak": PAPER | {"epsilon": 0.1}, "medium": {"drift": [1, -2]}},
    "lattice": {
        "medium": {"diffusivity": {"values": 0.2 + 0.8 * (NOISE > 0), "interpolation": "pixels"}},
        "fem": {"image_grid": False},
    },
    "axis": {
        "box": SIDES | {"bounds": [[0, 1], [0, 1]], "symmetry": "cylinder", "bottom": 3.0},
        "region": [disc([0, 0.5], 0.3, diffusivity=0.3, membrane=4.0, name="cell")],
    },
    "ball": BALL,
}
GATE = [
    {"name": "open", "rates": {"shut": 40}},
    {"name": "shut", "rates": {"open": 20}, "changes": {"region.target.boundary": "reflecting"}},
]
CHANGING = {
    **{
        f"binding, {form}": REGIONS | under(form) | {"state": binding("60*exp(-10*x^2)", 20)}
        for form in ("ito", "stratonovich", "anti-ito", "fick", "transformed")
    },
    "two speeds": REGIONS
    | {
        "state": [
            {"name": "a", "rates": {"b": 30}},
            {"name": "b", "rates": {"a": 50}, "changes": {"region.cell.diffusivity": 3.0}},
        ]
    },
    "gate": TARGET | {"state": GATE},
    "reset": TARGET | {"source": TARGET["source"] | {"reset": 30}},
    "cloak, binding": {"cloak": PAPER, "state": binding(40, 40)},
    "cloak, reset": {"cloak": PAPER, "source": {"reset": 3}},
    "switched cloak": {
        "cloak": PAPER | {"epsilon": 0.25},
        "source": {"kind": "point", "position": [0.05, 0]},
        "stage": [
            {"start": 0.01, "changes": {"cloak.epsilon": 0.05}},
            {"start": 0.25, "changes": {"cloak.epsilon": 0.25}},
        ],
    },
    "driven": REGIONS
    | {
        "box": SIDES,
        "medium": {"diffusivity": "1 + x*sin(8*t)", "drift": ["0", "3*cos(10*t)"]},
    },
    "ball, binding": BALL | {"state": binding(40, 40)},
    "fed film, binding": {"box": FILM | {"left": held(2)}, "state": binding("100*(1.2-x)", 100)},
    "fed film, gated": {
        "box": FILM | {"left": held(2)},
        "state": [
            {"name": "a", "rates": {"b": 100}},
            {"name": "b", "rates": {"a": 50}, "changes": {"box.left": "reflecting"}},
        ],
        "source": {"kind": "point", "position": [0.6], "amount": 0.2, "reset": 2},
    },
    "fed film, driven": {
        "box": FILM | {"left": held("1 + sin(9*t)")},
        "medium": {"diffusivity": "1 + 0.8*sin(7*t)*exp(-4*x)", "decay": 1},
        "probes": {"position": "x"},
    },
    "fed bead, stages": {
        "box": FILM | {"symmetry": "sphere", "right": held(1, 4)},
        "stage": [
            {"start": 0.1, "changes": {"box.right": held(2)}},
            {"start": 0.28, "changes": {"box.right": "absorbing"}},
        ],
        "state": binding(10, 5),
    },
    "fed slab, binding": {
        "box": {"top": held(2), "bottom": held(0.5)},
        "region": REGIONS["region"][:1],
        "state": binding(50, 50),
    },
    "fed disc, pulsed": {
        "box": SIDES,
        "region": [disc([0.1, 0.1], 0.15, boundary=held(3), name="depot")],
        "stage": [{"start": 0.1, "changes": {"region.depot.boundary": "reflecting"}}],
        "dynamics": {"period": 0.22},
        "probes": {"low": "0.5 - y"},
    },
    "fed bottom, driven": {
        "box": SIDES | {"bottom": held("1 - exp(-10*t)"), "top": "absorbing"},
        "medium": {"drift": ["3*cos(6*t)", "0"]},
    },
    "fed ball": {
        "box": {"dimension": 3},
        "region": [disc([0, 0.1, 0], 0.2, boundary=held("2 - t"), name="depot")],
        "state": binding(20, 20),
        "fem": {"tolerance": 2e-3},
    },
}


def case_of(tables, **particles):
    output = {"times": [0.05, 0.3, 0.8], "bins": 8}
    return fp.Case.from_dict({"output": output, "particles": particles} | tables)


def differences(fem, particles):
    """Yield the kind of each value, its differences from the elements, and their errors."""
    is_fed = bool(particles.absorbed_stderr)
    for sink, found in particles.absorbed_by_wall.items():
        stderr = particles.absorbed_stderr[sink] if is_fed else particles.stderr(found)
        yield "amounts", found - fem.absorbed_by_wall[sink], stderr
    for state, expected in fem.in_state.items():
        found = particles.in_state[state]
        stderr = particles.in_state_stderr[state] if is_fed else particles.stderr(found)
        yield "states", found - expected, stderr
    if not is_fed:
        yield "amounts", particles.in_core - fem.in_core, particles.stderr(particles.in_core)
    for probe, found in particles.signals.items():
        yield "signals", found - fem.signals[probe], particles.signal_stderr[probe]


def compared(name, case, reference):
    fem, start = fp.solve(reference).fem, time.process_time()
    particles = fp.simulate(case).particles
    seconds = time.process_time() - start
    gaps, errors = np.hstack([each[1:] for each in differences(fem, particles)]) / fem.amount
    worst = np.argmax(np.abs(gaps) / (errors + 1e-5))
    verdict = fp.judge(reference, fem, particles).verdict
    print(
        f"{name:22} {gaps[worst]:8.1e} {errors[worst]:8.1e} {seconds:8.1f}  {verdict}", flush=True
    )


def restarts(count, tolerance, names):
    print(f"{'case':22} {'off by':>8} {'± error':>8} {'seconds':>8}  verdict")
    for name in names or STATIC:
        static = case_of(STATIC[name], count=count, tolerance=tolerance)
        compared(
            name, case_of(STATIC[name] | {"state": TWINS}, count=count, tolerance=tolerance), static
        )


def bias(count, tolerance, names):
    print(f"{'case':22} {'off by':>8} {'± error':>8} {'seconds':>8}  verdict")
    for name in names or CHANGING:
        compared(name, case := case_of(CHANGING[name], count=count, tolerance=tolerance), case)


def errors(runs, tolerance, names):
    for name in names or [name for name in CHANGING if name.startswith("fed")]:
        fem, scores, alarms = fp.solve(case_of(CHANGING[name])).fem, defaultdict(list), 0
        for seed in range(runs):
            case = case_of(CHANGING[name], count=2000, seed=seed, tolerance=tolerance)
            particles = fp.simulate(case).particles
            alarms += fp.judge(case, fem, particles).verdict == "disagree"
            for kind, gaps, stderr in differences(fem, particles):
                scores[kind] += (gaps[stderr > 0] / stderr[stderr > 0]).tolist()
        sizes = (f"{kind} {np.sqrt(np.mean(np.square(z))):.2f}" for kind, z in scores.items() if z)
        print(f"{name:22} {alarms} false alarms; {', '.join(sizes)}", flush=True)


if __name__ == "__main__":
    modes = {"restarts": (restarts, 400_000), "bias": (bias, 200_000), "errors": (errors, 30)}
    measure, usual = modes[sys.argv[1]]
    tolerance = float(sys.argv[3]) if sys.argv[3:] else 5e-4
    measure(int(float(sys.argv[2])) if sys.argv[2:] else usual, tolerance, sys.argv[4:])
