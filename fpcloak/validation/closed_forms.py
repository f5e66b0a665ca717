"""Membranes, decay, images, transport and fits are checked against formulas that no solver knows.

The two methods read a case through the same code, so their agreement cannot show that it was
misread. These checks can. None of their lengths or diffusivities is 1, so a wrong scale shows too.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import i0

from fpcloak.validation import experiments, solids, states_and_time, tracking
from fpcloak.validation.estimates import (
    CLOSED_BOX,
    ELEMENTS,
    FIT_ACCURACY,
    STANDARD_ERRORS,
    ClosedForm,
    Estimate,
    measured,
    of_passage,
    of_transport,
    round_chamber,
)
from fpcloak.validation.runner import Changes, Runner

_ACCURACY_OF_A_FITTED_ERROR = 0.02
# With more, their noise would be far below the bias that they are allowed.
_MOST_PARTICLES_IN_AN_IMAGE = 50_000


def membranes(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the mean time to leave a cell through its membrane, and then the disc around it."""
    inner, outer, within, around, permeability, partition = 0.8, 2.0, 0.3, 0.7, 0.5, 1.5
    cell = {"radius": inner, "diffusivity": within, "membrane": permeability}
    changes = round_chamber(outer, around, cell | {"potential": -math.log(partition)})
    exact = (
        inner**2 / (4 * within)
        + partition * inner / (2 * permeability)
        + (outer**2 - inner**2) / (4 * around)
        + (partition - 1) * inner**2 * math.log(outer / inner) / (2 * around)
    )
    yield ClosedForm(
        "The mean time from the centre of a cell, through its membrane, to a ring around it",
        "a²/4D₁ + Ka/2κ + (b² − a²)/4D₂ + (K − 1) a² ln(b/a)/2D₂",
        exact,
        of_passage(runner, changes, "rim", "mean_time", exact),
    )


def decay(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the share of decaying particles that get from the centre of a disc to its rim."""
    radius, diffusivity, rate = 2.0, 0.7, 0.6
    changes = round_chamber(radius, diffusivity) | {"medium.decay": rate}
    exact = float(1 / i0(radius * math.sqrt(rate / diffusivity)))
    yield ClosedForm(
        "The share that reaches the rim of a disc before it decays",
        "1/I₀(b √(k/D))",
        exact,
        of_passage(runner, changes, "rim", "share", exact),
    )


def images(runner: Runner) -> Iterator[ClosedForm]:
    """Yield a mean time in a 3D stack and the conductance of a 2D image, each on its own grid."""
    height, slow, fast = 3.0, 0.5, 2.0
    count = min(runner.sizes.adaptive_count, _MOST_PARTICLES_IN_AN_IMAGE)
    on_grid = CLOSED_BOX | {
        "dynamics.form": "fick",
        "fem.image_grid": True,
        "particles.count": count,
    }
    labels = {"0": slow, "1": fast}

    stack = np.zeros((4, 8, 4), dtype=int)
    stack[:, 4:] = 1  # the first row is the top, so the lower half is the fast one
    changes = on_grid | {
        "box.dimension": 3,
        "box.size": [height / 2, height, height / 2],
        "box.diffusivity": fast,
        "box.bottom": "absorbing",
        "medium.diffusivity": {"values": stack.tolist(), "labels": labels},
        "output.times": [20 * height**2 / slow],
        "fem.tolerance": 0.01,
    }
    exact = height**2 / 8 * (1 / slow + 3 / fast)
    yield ClosedForm(
        "The mean time down through a 3D stack of two layers",
        "H² (1/D₁ + 3/D₂)/8",
        exact,
        of_passage(runner, changes, "bottom", "mean_time", exact),
    )

    fast = 3 * slow
    board = np.kron([[0, 1], [1, 0]], np.ones((4, 4), dtype=int))
    image = {"values": board.tolist(), "labels": {"0": slow, "1": fast}}
    changes = on_grid | {"box.size": height, "box.diffusivity": fast, "medium.diffusivity": image}
    exact = math.sqrt(slow * fast)
    yield ClosedForm(
        "The conductance of a 2D image of a checkerboard",
        "√(D₁D₂), after Keller and Dykhne",
        exact,
        of_transport(runner, changes, "x", exact),
    )


def transport(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the long-time diffusivity in a periodic potential, and in a flow between two walls."""
    size, diffusivity, depth, speed = 2.0, 0.7, 1.2, 6.0
    box = {"box.size": size, "box.diffusivity": diffusivity}
    periodic = {"box.left": "periodic", "box.right": "periodic"}

    potential = {"box.dimension": 1, "medium.potential": f"{depth}*cos(2*pi*x/{size})"}
    exact = float(diffusivity / i0(depth) ** 2)
    yield ClosedForm(
        "The long-time diffusivity in the potential U₀ cos(2πx/L)",
        "D/I₀(U₀)², after Lifson and Jackson",
        exact,
        of_transport(runner, box | periodic | potential, None, exact),
    )

    flow = {"medium.drift": [f"1.5*{speed}*(1 - (2*y/{size})^2)", 0]}
    exact = diffusivity * (1 + (speed * size / diffusivity) ** 2 / 210)
    yield ClosedForm(
        "The dispersion in a parabolic flow between two walls",
        "D (1 + Pe²/210), after Taylor and Aris",
        exact,
        of_transport(runner, CLOSED_BOX | box | periodic | flow, None, exact),
    )


def fits(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the drift and the diffusivity that are fitted to arrivals at a wall downstream.

    Those times have the inverse Gaussian law, whose most likely values and their errors are known
    for any sample. One sample is drawn from that law, and one is the particles' own.
    """
    distance, drift, diffusivity = 2.0, 1.5, 0.4
    count = runner.sizes.adaptive_count // 20
    changes: Changes = {
        # The other wall is so far upstream that only e⁻¹⁸ of the particles meet it.
        "box.bounds": [[-5.0, distance]],
        "box.diffusivity": diffusivity,
        "medium.drift": [drift],
        "medium.diffusivity": diffusivity,
        "source.kind": "point",
        "source.position": [0.0],
        "output.times": [30.0],
        "particles.count": count,
    }
    guess = changes | {"medium.drift": [1.0], "medium.diffusivity": 0.7}
    free = {"medium.drift": (0.3, 5.0), "medium.diffusivity": (0.1, 2.0)}

    times = np.random.default_rng(0).wald(distance / drift, distance**2 / (2 * diffusivity), count)
    best_drift = float(distance / times.mean())
    best_diffusivity = float(distance**2 / 2 * np.mean(1 / times - 1 / times.mean()))
    drift_stderr = math.sqrt(2 * best_diffusivity * best_drift / (distance * count))
    diffusivity_stderr = best_diffusivity * math.sqrt(2 / count)
    to_the_law = runner.fitted(guess, {"time": times}, free)

    particles = runner.run("simulate", changes).particles
    assert particles
    exit_times = runner.comm.bcast(particles.tracks and particles.tracks.exit_time)
    to_particles = runner.fitted(guess, {"time": exit_times}, free)

    for name, truth, best, formula, stderr, stderr_formula in (
        ("drift", drift, best_drift, "d/⟨t⟩", drift_stderr, "√(2Dv/Nd)"),
        (
            "diffusivity",
            diffusivity,
            best_diffusivity,
            "d² (⟨1/t⟩ − 1/⟨t⟩)/2",
            diffusivity_stderr,
            "D √(2/N)",
        ),
    ):
        key = f"medium.{name}"
        found = Estimate(ELEMENTS, measured(to_the_law.values[key], 0), FIT_ACCURACY * stderr)
        yield ClosedForm(f"The {name} fitted to inverse Gaussian times", formula, best, [found])
        error = measured(to_the_law.stderr[key], 0)
        found = Estimate(ELEMENTS, error, _ACCURACY_OF_A_FITTED_ERROR * stderr)
        yield ClosedForm(f"The standard error of that {name}", stderr_formula, stderr, [found])
        recovered = measured(to_particles.values[key], to_particles.stderr[key])
        found = Estimate("both", recovered, STANDARD_ERRORS * stderr)
        yield ClosedForm(f"The {name} fitted to the particles' times", "as given", truth, [found])


TOPICS: dict[str, Callable[[Runner], Iterator[ClosedForm]]] = {
    "Membranes": membranes,
    "Decay": decay,
    "Images": images,
    "Transport": transport,
    "Fits": fits,
    "Reservoirs": experiments.reservoirs,
    "Round bodies": experiments.round_bodies,
    "Probes": experiments.probes,
    "Curves": experiments.curves,
    "States": states_and_time.states,
    "Resetting": states_and_time.resetting,
    "Time": states_and_time.time,
    "Paths": tracking.paths,
    "Jumps": tracking.jumps,
    "Solids": solids.solids,
    "Windows": solids.windows,
}
