"""From a case to a solution with a stated error."""

import math
import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.evolution import evolve
from fpcloak.fem.fields import Fields
from fpcloak.fem.forms import CompilationClock
from fpcloak.fem.ladder import Ladder, first_degree, first_sizing
from fpcloak.fem.operators import Operators
from fpcloak.fem.radial.ladder import RadialLadder
from fpcloak.fem.radial.medium import MeshedRadialMedium
from fpcloak.fem.radial.small_fractions import with_small_fractions
from fpcloak.fem.readout import ROUNDING, curves_of, solution_of
from fpcloak.fem.resolvents import resolvents
from fpcloak.fem.space import Domain, Space
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.solutions import FemSolution
from fpcloak.runtime.gmsh_session import load_gmsh
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent
from fpcloak.runtime.resources import threads_per_rank
from fpcloak.runtime.turns import one_thread_at_a_time

_libraries = cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One solve. Its solution's error estimate does not yet include the mesh's part."""

    fields: Fields
    solution: FemSolution
    errors: dict[str, float]  # the parts of that estimate, by their cause

    def differences(self, other: "_Attempt") -> tuple[float, Array]:
        """The largest difference in any reported value, and that of each sink, [sink][time]."""
        a, b, case = self.solution, other.solution, self.fields.medium.scaled.case
        sinks = np.abs([a.absorbed_by_wall[s] - b.absorbed_by_wall[s] for s in a.absorbed_by_wall])
        rest = [a.arrival - b.arrival, a.trapped - b.trapped, a.in_core - b.in_core]
        # Among many sinks, most particles may have arrived before the first output time.
        if a.mean_arrival_time and b.mean_arrival_time and not case.is_radial:
            rest.append(np.array(a.ever_absorbed * (1 - b.mean_arrival_time / a.mean_arrival_time)))
        return max(float(np.abs(part).max(initial=0)) for part in (sinks, *rest)), sinks

    def is_limited_by_itself(self, error: float) -> bool:
        """Whether no finer mesh would lower this error."""
        return error < 3 * self.solution.error_estimate + 100 * ROUNDING


def solve(
    case: Case, comm: MPI.Intracomm, progress: Progress = silent, threads: int | None = None
) -> FemSolution:
    """Solve the Fokker–Planck equation of an overdamped case. Collective."""
    with together(comm):
        load_gmsh()
    threads = threads_per_rank(comm, threads) if case.box.dimension == 3 else 1
    with one_thread_at_a_time(), _libraries().limit(limits=threads):
        start = time.perf_counter() - CompilationClock.seconds
        with together(comm):
            ladder = ladder_for(ScaledCase.of(case), comm)
        solution = _solve_to_tolerance(ladder, progress)
        seconds = comm.bcast(time.perf_counter() - CompilationClock.seconds - start)
    return replace(solution, seconds=seconds)


def ladder_for(scaled: ScaledCase, comm: MPI.Intracomm) -> Ladder:
    """Radial media have cells of their own, which follow the cloak exactly."""
    if scaled.case.is_radial:
        return RadialLadder(MeshedRadialMedium(scaled), first_sizing(scaled), comm)
    from fpcloak.fem.general.ladder import AdaptiveLadder, SolidLadder
    from fpcloak.fem.general.medium import MeshedGeneralMedium

    kind = AdaptiveLadder if scaled.dimension == 2 else SolidLadder
    return kind(MeshedGeneralMedium(scaled), first_sizing(scaled), comm)


def _solve_to_tolerance(ladder: Ladder, progress: Progress) -> FemSolution:
    scaled, tolerance = ladder.scaled, ladder.settings.tolerance or 0.0
    error, attempt, sink_changes = _best_attempt(ladder, tolerance, progress)
    warnings = _caveats(attempt.fields) + ladder.caveats(attempt.fields.space.domain)
    if error > tolerance:
        own_limit = max(attempt.errors, key=attempt.errors.__getitem__)
        limit = own_limit if attempt.is_limited_by_itself(error) else ladder.limit
        warnings.append(
            f"fem.tolerance = {tolerance:g} was not met: the estimated error is {error:.1e}. "
            f"This is the best result within the limit set by {limit}."
        )
    solution = replace(
        attempt.solution,
        error_estimate=error,
        warnings=tuple(warnings),
        curves=curves_of(attempt.fields),
        evaluator=attempt.fields,
        field=attempt.fields.sampled(),
    )
    if not scaled.case.is_radial:
        return _without_negatives(solution)
    uncertainty = sink_changes + attempt.solution.error_estimate
    return with_small_fractions(solution, uncertainty, ladder.medium, scaled, ladder.comm)


def _best_attempt(
    ladder: Ladder, tolerance: float, progress: Progress
) -> tuple[float, _Attempt, Array]:
    """Climb until the tolerance is met. Each solve is checked against the degree below."""
    latest, best, stalls, changes = None, None, 0, [math.inf]
    rungs = ladder.climb(first_degree(ladder.scaled.dimension, tolerance))
    for step, (domain, degree) in enumerate(rungs):
        if latest is None or latest.fields.space.domain is not domain:
            latest, changes = _attempt(ladder, domain, degree - 1 or 2), [math.inf]
        progress(step + 1, step + 2)
        other, latest = latest, _attempt(ladder, domain, degree, before=latest)
        change, sink_changes = latest.differences(other)
        changes.append(change)
        error = ladder.mesh_error(changes, degree) + latest.solution.error_estimate
        error = max(error, _impossible_part(latest.solution))
        if not math.isfinite(error):
            raise ComputationError(
                "The finite-element solution is not finite. Try a milder medium."
            )
        stalls = 0 if best is None or error < 0.8 * best[0] else stalls + 1
        if best is None or error < best[0]:
            best = (error, latest, sink_changes)
        if error <= tolerance or (stalls >= 2 and latest.is_limited_by_itself(error)):
            break
        if stalls >= 4:
            ladder.limit = "the medium, which refinement no longer resolves"
            break
    assert best is not None
    return best


def _attempt(
    ladder: Ladder, domain: Domain, degree: int, before: _Attempt | None = None
) -> _Attempt:
    """One that will be checked against an attempt ``before`` it starts from that one's work."""
    operators, settings = Operators(Space(domain, degree), ladder.medium), ladder.settings
    with resolvents(operators) as solvers:
        if before:
            known = before.fields.evolution
            solvers.start_from(before.fields.space, known.basis, known.exit_times)
        evolution = evolve(
            solvers, max((settings.tolerance or 0) / 10, 1e-11), settings.krylov_size
        )
        if before:
            ladder.inspect(solvers)
    operators.close()
    fields = Fields(operators.space, ladder.medium, operators.sinks, evolution, operators.scales)
    return _Attempt(fields, *solution_of(fields))


def _without_negatives(solution: FemSolution) -> FemSolution:
    """A fraction below 0 is noise within the error estimate. The box makes up the mass."""
    fractions = {sink: np.maximum(taken, 0) for sink, taken in solution.absorbed_by_wall.items()}
    arrival = solution.arrival_map.copy()
    arrival[fractions.get("bottom", solution.trapped + 1) == 0] = 0
    clipped = replace(solution, absorbed_by_wall=fractions, arrival_map=arrival)
    return replace(clipped, remaining=solution.remaining + solution.absorbed - clipped.absorbed)


def _impossible_part(solution: FemSolution) -> float:
    """How far a value is below 0 or a fraction above 1. The error is at least that."""
    fractions = np.array([solution.absorbed, solution.trapped, solution.in_core])
    return float(max(-solution.arrival.min(), -fractions.min(), fractions.max() - 1))


def _caveats(fields: Fields) -> list[str]:
    """What the error estimate cannot see."""
    caveats = []
    if unused := fields.evolution.unused_options:
        caveats.append(
            f"PETSc did not use {', '.join(sorted(unused))} of fem.petsc_options. "
            "Check the spelling, and that each belongs to the solver in use."
        )
    if fields.medium.cloak.well:
        caveats.append(
            "The core holds what enters it for longer than can be computed, "
            "so there is no mean arrival time."
        )
    return caveats
