"""Solve a case by finite elements, to a stated error."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, count

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.algebra.solver_choice import wants_iterations
from fpcloak.fem.convergence import Estimated, LimitReached, refine, require_finite
from fpcloak.fem.discretisation.elements import CompilationClock
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.profiles import Weighted
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.exit_time_refinement import refined_exit_times
from fpcloak.fem.general.indicators import indicators
from fpcloak.fem.meshes.refinement import Refinement, first_sizing
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.radial.radial_medium import MeshedRadialMedium
from fpcloak.fem.radial.small_fractions import with_small_fractions
from fpcloak.fem.radial.uniform_refinement import RadialRefinement
from fpcloak.fem.readout.arrival_curves import earlier_onset
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.fem.readout.error_estimates import (
    Attempt,
    Errors,
    allowed_in_exit_time,
    allowed_in_steady,
    changes_between,
    with_estimates,
    with_own_errors,
)
from fpcloak.fem.readout.exit_times import CheckedExitTimes, checked_exit_times
from fpcloak.fem.readout.fractions import ROUNDING, solution_of
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.fem.states.systems import system_on
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.gmsh_session import load_gmsh
from fpcloak.runtime.library_lock import one_thread_at_a_time
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent
from fpcloak.runtime.resources import threads_per_rank

_libraries = cache(ThreadpoolController)

# Two degrees whose densities differ by this ∫|ΔP| have nothing in common.
_UNRESOLVED = 0.5

# What a warning calls each error.
_NAMES = {
    "values": "the estimated error is",
    "arrival_map": "the estimated error of arrival_map is",
    "density": "the estimated error of the density, as ∫|ΔP|, is",
    "means": "the estimated relative error of a sink's mean time is",
    "variances": "the estimated relative error of a sink's variance is",
    "fluxes": "the estimated relative error of the steady fluxes is",
    "lags": "the estimated relative error of a time lag is",
    "signals": "the estimated relative error of a probe's signal is",
    "steady": "the estimated error of the steady state, as ∫|ΔP|/∫P, is",
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A checked solve has its errors, and their *excesses*: each over what the tolerance allows."""

    attempt: Attempt
    errors: Errors
    excesses: dict[str, float]
    floor: str | None  # the cause of the worst of them, if no finer mesh would lower it
    steady_by_cell: Array  # the part of each of this rank's cells in the steady state's error
    exit_times: CheckedExitTimes

    @property
    def steady_excess(self) -> float:
        """Return the steady state's error over what is allowed.

        It is refined last, so it is not among the other ``excesses``.
        """
        return float(self.errors.steady) / allowed_in_steady(self.attempt.fields.medium.scaled)

    @property
    def excess(self) -> float:
        """Return the largest ratio of an error to what the tolerance allows it."""
        return max(self.excesses.values())

    @property
    def lacks_only_density(self) -> bool:
        """Return whether the density alone misses the tolerance."""
        return [kind for kind, excess in self.excesses.items() if excess > 1] == ["density"]


class Solves:
    """This refines for the arrivals and the density, and on request for the steady state too.

    It holds the ``best`` solve, and the ``limit`` that kept it from the tolerance or None. Every
    method is collective.
    """

    def __init__(self, refinement: Refinement, progress: Progress) -> None:
        self.refinement, self._checked = refinement, _checked_solves(refinement, progress)
        self.best, self.limit = refine(self._arrival_trials())

    def refine_steady_state(self) -> None:
        """Go on from a solve that has met the tolerance, within the spare unknowns."""
        self._keep_to_spare_unknowns(self.best)
        self.best, self.limit = refine(self._steady_trials())

    def _arrival_trials(self) -> Iterator[Estimated[Checked]]:
        is_front = self.refinement.scaled.source_position is None
        for checked in self._checked:
            yield Estimated(checked, checked.excess, checked.excesses["values"], checked.floor)
            if checked.lacks_only_density:
                # A front along a wall or an edge that is this far from resolved stays out of reach.
                if is_front and checked.errors.density.max() > _UNRESOLVED:
                    raise LimitReached(
                        "a front too thin for any mesh. Later output.times would avoid it"
                    )
                self._keep_to_spare_unknowns(checked)

    def _steady_trials(self) -> Iterator[Estimated[Checked]]:
        for checked in chain([self.best], self._checked):
            yield Estimated(checked, checked.steady_excess if checked.excess <= 1 else math.inf)
            self.refinement.aim(0.0, checked.steady_excess, checked.steady_by_cell)

    def _keep_to_spare_unknowns(self, checked: Checked) -> None:
        spare = self.refinement.spare_unknowns(checked.attempt.solution.unknowns)
        self.refinement.most_unknowns = min(self.refinement.most_unknowns, spare)


def solve(
    case: Case,
    comm: MPI.Intracomm,
    progress: Progress = silent,
    threads: int | None = None,
    arrivals_only: bool = False,
) -> FemSolution:
    """Solve the Fokker–Planck equation of an overdamped case. Collective.

    With ``arrivals_only``, the steady state and the exit time neither refine a mesh nor warn.
    """
    with timed_work(case, comm, threads) as (team, seconds):
        if case.voxels:
            from fpcloak.fem.image.first_passage import ImagePassage

            solution = ImagePassage(ScaledCase.of(case), team, progress).solve(arrivals_only)
        else:
            with together(team):
                refinement = refinement_for(ScaledCase.of(case), team)
            solution = _solve_to_tolerance(refinement, progress, arrivals_only)
        return replace(in_amounts(solution, case.amount_unit), seconds=comm.bcast(seconds()))


@contextmanager
def timed_work(
    case: Case, comm: MPI.Intracomm, threads: int | None
) -> Iterator[tuple[MPI.Intracomm, Callable[[], float]]]:
    """Limit the threads, and give the ranks that share a mesh and a clock without compile time.

    In 1D it is fastest for each rank to solve all by itself. Collective.
    """
    dimension = case.box.dimension
    if dimension > 1 and not case.voxels:
        with together(comm):
            load_gmsh()
    threads = threads_per_rank(comm, threads) if dimension == 3 and not case.voxels else 1
    with one_thread_at_a_time(), _libraries().limit(limits=threads):
        start = time.perf_counter() - CompilationClock.seconds
        team = MPI.COMM_SELF if dimension == 1 else comm
        yield team, lambda: time.perf_counter() - CompilationClock.seconds - start


def refinement_for(
    scaled: ScaledCase, comm: MPI.Intracomm, whole_potential: bool = False
) -> Refinement:
    """Return the refinement for a case: with cells that follow a radial cloak, or general ones."""
    if scaled.case.is_radial:
        return RadialRefinement(MeshedRadialMedium(scaled), first_sizing(scaled), comm)
    from fpcloak.fem.general.adaptive_refinement import general_refinement
    from fpcloak.fem.general.changing_medium import ChangingMedium
    from fpcloak.fem.general.general_medium import MeshedGeneralMedium

    if scaled.case.stages:
        from fpcloak.fem.time.schedules import with_onset

        scaled = with_onset(scaled)
    if scaled.case.is_driven and scaled.case.timetable.has_moving_bounds:
        from fpcloak.fem.general.moving_medium import MovingMedium, MovingRefinement

        moving = MovingMedium(scaled)
        return MovingRefinement(moving, first_sizing(moving.scaled), comm)
    kind = MeshedGeneralMedium if scaled.case.is_static else ChangingMedium
    return general_refinement(kind(scaled, whole_potential), comm)


def _solve_to_tolerance(
    refinement: Refinement, progress: Progress, arrivals_only: bool
) -> FemSolution:
    """Refine for the arrivals, then the steady state and exit time, and return the solution."""
    solves = _with_first_arrivals(Solves(refinement, progress), progress)
    if not (arrivals_only or solves.limit):
        solves.refine_steady_state()
    best, refinement, scaled = solves.best, solves.refinement, solves.refinement.scaled
    attempt, fields, exit_times = best.attempt, best.attempt.fields, best.exit_times
    warnings = _caveats(fields) + refinement.caveats(fields.space.domain)
    if solves.limit:
        warnings.append(
            missed_tolerance(scaled.case.fem, _missed(best, arrivals_only), solves.limit)
        )
    if not arrivals_only and exit_times.relative_error > allowed_in_exit_time(scaled):
        exit_times, missed = _finer_exit_times(refinement, best)
        fields, warnings = replace(fields, finer_exit_times=exit_times.times), warnings + missed
    solution = replace(
        with_estimates(attempt, best.errors),
        exit_time_error=_exit_time_error(exit_times, best) * scaled.case.box.time_scale or None,
        warnings=tuple(warnings),
        evaluator=fields,
        field=fields.sampled(),
    )
    if scaled.case.is_fed:  # net amounts have either sign
        return solution
    if not scaled.case.is_radial:
        return _without_negatives(solution)
    return with_small_fractions(
        solution, best.errors.fractions, refinement.medium, scaled, refinement.comm
    )


def _with_first_arrivals(solves: Solves, progress: Progress) -> Solves:
    """Start again from an earlier time while most arrive before the curves begin.

    A strong drift, a source beside a sink or many sinks beat diffusion across the box. The
    earlier solve is kept only if it is as good, within the unknowns that can be spared.
    """
    needed = solves.best.attempt.solution.unknowns
    room = solves.refinement.spare_unknowns(needed)
    while solves.best.excesses["values"] <= 1 and room > 2 * needed:
        best, scaled, comm = solves.best, solves.refinement.scaled, solves.refinement.comm
        from_earlier = replace(scaled, onset=earlier_onset(best.attempt.fields.evolution))
        if earliest_time(from_earlier) >= earliest_time(scaled):
            break
        with together(comm):
            refinement = refinement_for(from_earlier, comm)
        refinement.most_unknowns = room
        try:
            earlier = Solves(refinement, progress)
        except (InputError, ComputationError):  # even its first mesh is too much
            break
        if earlier.best.excesses["values"] > 1 or earlier.best.excess > 1 >= best.excess:
            break
        solves = earlier
    return solves


def _finer_exit_times(refinement: Refinement, best: Checked) -> tuple[CheckedExitTimes, list[str]]:
    """Return exit times from a mesh of their own, and a warning if they miss the tolerance."""
    scaled, allowed = refinement.scaled, allowed_in_exit_time(refinement.scaled)
    without_fronts = replace(scaled, times=np.array([scaled.diffusion_time]), onset=math.inf)
    with together(refinement.comm):
        own = refinement_for(without_fronts, refinement.comm)
    own.most_unknowns = own.spare_unknowns(best.attempt.solution.unknowns)
    found, limit = refined_exit_times(own, best.exit_times, allowed)
    if not limit:
        return found, []
    error = f"the exit time's estimated relative error reaches {found.relative_error:.1e}"
    return found, [missed_tolerance(own.settings, error, limit) + " No other result uses it."]


def _exit_time_error(exit_times: CheckedExitTimes, best: Checked) -> float:
    """Return the largest error [L²/D0], with the part that no mesh removes."""
    # What freezing a cloak's ring does to a field is the square root of what it does to Π.
    frozen = math.sqrt(best.attempt.fields.medium.coefficient_error)
    return exit_times.error + (frozen + sum(best.attempt.read_errors.values())) * exit_times.longest


def _missed(best: Checked, arrivals_only: bool) -> str:
    """Return the words that name each error that is too large."""
    excesses = best.excesses | {"steady": 0.0 if arrivals_only else best.steady_excess}
    return "; ".join(
        f"{_NAMES[kind]} {np.max(getattr(best.errors, kind)):.1e}"
        for kind, excess in excesses.items()
        if excess > 1
    )


def best_attempt(refinement: Refinement, progress: Progress) -> Checked:
    """Refine until the arrivals and the density meet the tolerance, and return the best solve."""
    return Solves(refinement, progress).best


def _checked_solves(refinement: Refinement, progress: Progress) -> Iterator[Checked]:
    """Yield a solve for each mesh and degree, with errors from the degree below."""
    steps = count(1)

    def attempt(domain: MeshDomain, degree: int, below: Attempt | None) -> Attempt:
        if below:
            progress(step := next(steps), step + 1)
        return _attempt(refinement, domain, degree, below)

    for latest, below in refinement.pairs(attempt):
        changes, density_by_cell, steady_by_cell = changes_between(latest, below)
        judged = _judged(refinement, latest, changes, density_by_cell)
        exit_times = checked_exit_times(
            latest.fields.exit_times, below.fields.exit_times, refinement.medium
        )
        yield Checked(latest, *judged, steady_by_cell, exit_times)


def _judged(
    refinement: Refinement, attempt: Attempt, changes: Errors, density_by_cell: Array
) -> tuple[Errors, dict[str, float], str | None]:
    """Return the errors, their excesses, and the cause of the worst if no mesh would lower it.

    They come from the ``changes`` since the degree below. The refinement learns what is missing.
    """
    tolerance, degree = refinement.tolerance, attempt.fields.space.degree
    mesh = Errors(*refinement.mesh_errors(changes, degree))
    factor = refinement.error_per_change(float(mesh.values), degree)
    mesh = mesh._replace(values=factor * mesh.values, arrival_map=factor * mesh.arrival_map)
    mesh = mesh._replace(fluxes=max(factor, 1) * mesh.fluxes, lags=max(factor, 1) * mesh.lags)
    errors = with_own_errors(mesh, attempt, refinement.corner_error)
    require_finite(*errors)
    of_mesh = mesh.excesses(attempt, tolerance)
    of_density, of_map = of_mesh.pop("density"), of_mesh.pop("arrival_map")
    refinement.aim(max(of_mesh.values()), of_density, density_by_cell, of_map)
    own = with_own_errors(Errors(*(0 * kind for kind in mesh)), attempt, 0.0)
    excesses, floors = errors.excesses(attempt, tolerance), own.excesses(attempt, tolerance)
    worst = max(excesses, key=excesses.__getitem__)
    is_at_floor = excesses[worst] < 3 * floors[worst] + 100 * ROUNDING / tolerance
    return errors, excesses, attempt.cause_of(worst) if is_at_floor else None


def _attempt(
    refinement: Refinement, domain: MeshDomain, degree: int, before: Attempt | None = None
) -> Attempt:
    """Solve on one mesh at one degree.

    Given the attempt ``before``, start from its work and show the refinement where the error lies.
    """
    space = Space(domain, degree)
    tolerance = max(refinement.tolerance / 10, 1e-11) * (before.mass if before else 1)
    if refinement.scaled.case.changes_in_time:
        return _attempt_in_time(refinement, space, tolerance, before)
    system = system_on(space, refinement.medium)
    with resolvents(system) as solvers:
        if before:
            known = before.fields.evolution
            solvers.start_from(before.fields.space, known.basis, known.exit_times)
        fields = MeshFields.of(system, evolve(solvers, tolerance, refinement.settings.krylov_size))
        if before:
            refinement.inspect(partial(indicators, solvers, fields), domain)
    system.close()
    capacities: dict[Weighted, Array] = {
        part.medium: part.values.capacity for part, _ in system.mobile_parts
    }
    return Attempt(fields, *solution_of(fields), system.forms, capacities)


def _attempt_in_time(
    refinement: Refinement, space: Space, tolerance: float, before: Attempt | None
) -> Attempt:
    """Do what ``_attempt`` does, for a case that changes in time."""
    from fpcloak.fem.general.frozen_indicators import frozen_indicators
    from fpcloak.fem.time.solving import timed_fields

    fields = timed_fields(space, refinement.medium, tolerance, before.fields if before else None)
    if before:
        refinement.inspect(partial(frozen_indicators, fields), space.domain)
    return Attempt(fields, *solution_of(fields), fields.systems.rule, {})


def solved_fields(space: Space, medium: MeshedMedium, tolerance: float) -> MeshFields:
    """Solve any case on one space, with a Krylov space of this tolerance. Collective."""
    if medium.scaled.case.changes_in_time:
        from fpcloak.fem.time.solving import timed_fields

        return timed_fields(space, medium, tolerance)
    system = system_on(space, medium)
    with resolvents(system) as solvers:
        fields = MeshFields.of(system, evolve(solvers, tolerance))
    system.close()
    return fields


def _without_negatives(solution: FemSolution) -> FemSolution:
    """Return the solution with fractions below 0, which are noise, raised to 0.

    The mass in the box makes up the difference.
    """
    fractions = {sink: np.maximum(taken, 0) for sink, taken in solution.absorbed_by_wall.items()}
    arrival = solution.arrival_map.copy()
    arrival[fractions.get("bottom", solution.trapped + 1) == 0] = 0
    clipped = replace(solution, absorbed_by_wall=fractions, arrival_map=arrival)
    remaining = solution.remaining + solution.absorbed - clipped.absorbed
    held = {name: np.maximum(mass, 0) for name, mass in solution.in_state.items()}
    factor = np.maximum(remaining, 0) / np.maximum(sum(held.values()), 1e-300)
    return replace(clipped, remaining=remaining, in_state={n: m * factor for n, m in held.items()})


def _caveats(fields: MeshFields) -> list[str]:
    """Return warnings about unused options, a change of solver, and a core that traps for long."""
    caveats = [*fields.caveats, *unused_options(fields.evolution.unused_options)]
    settings = fields.medium.scaled.case.fem
    if wants_iterations(settings) and fields.evolution.has_factorised:
        caveats.append(
            "The iterative solver stalls on this medium, so the matrices were factorised instead. "
            'Use fem.solver = "auto", without fem.petsc_options.'
        )
    if fields.medium.trap.is_temporary:
        caveats.append(
            "The core holds what enters it for longer than can be computed, "
            "so there is no mean arrival time."
        )
    return caveats
