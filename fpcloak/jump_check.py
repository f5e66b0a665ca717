"""Let particles check the propagator of a fit: their jumps in the fitted case must follow it."""

import math

import numpy as np

from fpcloak.api import Options
from fpcloak.errors import InputError
from fpcloak.fem.propagator.states import Paces, propagator_of
from fpcloak.inputs.trajectory_data import TrajectoryData
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.path_sampling import trajectories
from fpcloak.runtime.mpi import on_root, world
from fpcloak.search.jump_tests import ResidualTests
from fpcloak.search.jumps import JumpSet, folded, tracks_of, with_a_uniform_source
from fpcloak.search.measured_noise import joined_tests

# So many particles make one jump each, unless particles.count is given.
_PARTICLES = 20_000
_BINS = {1: 32, 2: 16}


def check_jumps(fitted: Case, jumps: JumpSet, noise: float, options: Options) -> FitTest:
    """Test simulated jumps, which start about where the measured ones do. Collective.

    They get the ``noise`` only beside an immobile state, which has no law without it. A case that
    particles cannot run gives no p-value.
    """
    comm, case = options.get("comm") or world(), fitted.updated(jumps.changes)
    count = case.particles.count if is_given(case.particles.count) else _PARTICLES
    own: Options = {"comm": comm, "threads": options.get("threads")}
    own["progress"] = options.get("progress", False)
    noise *= bool(case.states) and any(case.timetable.immobile)
    interval, from_the_starts = jumps.durations.min(), _from_the_starts(case, jumps)
    try:
        positions = [
            trajectories(each, math.ceil(share * count), interval, 2, noise, **own).positions
            for each, share in _in_each_state(from_the_starts)
        ]
        made = TrajectoryData(np.vstack(positions), interval, noise=noise)
        return on_root(comm, lambda: _tested(with_a_uniform_source(case), made))
    except InputError as error:
        return FitTest(0.0, 0, None, (f"Particles could not check the jumps. {error}",))


def _from_the_starts(case: Case, jumps: JumpSet) -> Case:
    """Return the case with a source that is a smooth map of where the jumps start."""
    box = case.box
    starts = np.clip(folded(jumps.starts, box), *box.bounds)
    counts = np.histogramdd(starts, _BINS[box.dimension], box.bounds.T.tolist())[0].T
    density = {"values": counts} | ({"origin": "lower"} if box.dimension == 2 else {})
    return with_a_uniform_source(case).updated(
        {"source.kind": "density", "source.density": density}
    )


def _in_each_state(case: Case) -> list[tuple[Case, float]]:
    """Return the case with its particles starting in each state, and that state's steady share."""
    if not case.states:
        return [(case, 1.0)]
    shares = np.flip(rates := Paces.of(case).rates) / sum(rates)
    return [
        (case.updated({"source.state": name, "particles.seed": case.particles.seed + n}), shares[n])
        for n, name in enumerate(case.state_names)
    ]


def _tested(case: Case, made: TrajectoryData) -> FitTest:
    jumps = tracks_of(made, case, ()).sets[0]
    propagator = propagator_of(case, jumps.starts, jumps.ends, jumps.durations, made.noise, finer=1)
    residuals = propagator.at(case, made.noise).residuals()
    tests = ResidualTests(
        jumps, residuals, np.empty((len(jumps), 0)), are_linked=False, box=case.box
    )
    test = joined_tests([tests.of_the_law(), tests.of_places()])
    if test.p_value is None:
        words = f"The {len(jumps):,} simulated jumps are too few for a test."
    else:
        outcome = "follow" if test.passed else "do not follow"
        words = (
            f"{len(jumps):,} simulated jumps {outcome} the propagator (p = {test.p_value:.2g}). "
            f"That would show an error of about {4 * math.sqrt(2 / residuals.size):.1%} in D."
        )
    return FitTest(test.deviance, test.degrees_of_freedom, test.p_value, (words,))
