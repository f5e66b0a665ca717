"""Solve a case by finite elements, to a stated error."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.algebra.solver_choice import wants_iterations
from fpcloak.fem.discretisation.elements import CompilationClock
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.exit_time import refined_exit_times
from fpcloak.fem.general.indicators import indicators
from fpcloak.fem.meshes.refinement import STALLED, Refinement, first_degree, first_sizing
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
from fpcloak.fem.readout.solution_fields import Fields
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
_MOST_STALLS = 4

# What a warning calls each error.
_NAMES = {
    "values": "the estimated error is",
    "arrival_map": "the estimated error of arrival_map is",
    "density": "the estimated error of the density, as ∫|ΔP|, is",
    "means": "the estimated relative error of a sink's mean time is",
    "variances": "the estimated relative error of a sink's variance is",
    "steady": "the estimated error of the steady state, as ∫|ΔP|/∫P, is",
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A checked solve has its errors, and their *excesses*: each over what the tolerance allows."""

    attempt: Attempt
    errors: Errors
    excesses: dict[str, float]
    is_limited_by_itself: bool  # no finer mesh would lower the worst of them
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

    @property
    def rank(self) -> tuple[float, float]:
        """Return a key that sorts better solves first, by Π and the fractions above all."""
        return max(self.excesses["values"], 1), self.excess


class Solves:
    """This yields ever finer solves, each checked against the degree below.

    Iterating is collective. A second loop goes on where the first one stopped.
    """

    latest: Checked

    def __init__(self, refinement: Refinement, progress: Progress) -> None:
        self.refinement, self._checked = refinement, _checked_levels(refinement, progress)

    def __iter__(self) -> Iterator[Checked]:
        for checked in self._checked:
            self.latest = checked
            yield checked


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
        return replace(solution, seconds=comm.bcast(seconds()))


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
    from fpcloak.fem.general.general_medium import MeshedGeneralMedium

    return general_refinement(MeshedGeneralMedium(scaled, whole_potential), comm)


def _solve_to_tolerance(
    refinement: Refinement, progress: Progress, arrivals_only: bool
) -> FemSolution:
    """Refine for the arrivals, then the steady state and exit time, and return the solution."""
    solves = Solves(refinement, progress)
    solves, best = _with_first_arrivals(solves, _best_of(solves), progress)
    refinement, scaled = solves.refinement, solves.refinement.scaled
    if not arrivals_only and best.excess <= 1:
        best = _with_steady_state(solves, best)
    attempt, fields, exit_times = best.attempt, best.attempt.fields, best.exit_times
    warnings = _caveats(fields) + refinement.caveats(fields.space.domain)
    excesses = best.excesses | {"steady": 0.0 if arrivals_only else best.steady_excess}
    if max(excesses.values()) > 1:
        warnings.append(_missed_tolerance(best, excesses, refinement))
    if not arrivals_only and exit_times.relative_error > allowed_in_exit_time(scaled):
        exit_times, missed = _finer_exit_times(refinement, best)
        fields, warnings = replace(fields, finer_exit_times=exit_times.times), warnings + missed
    solution = replace(
        with_estimates(attempt.solution, best.errors),
        exit_time_error=_exit_time_error(exit_times, best) * scaled.case.box.time_scale or None,
        warnings=tuple(warnings),
        curves=attempt.curves[0],
        evaluator=fields,
        field=fields.sampled(),
    )
    if not scaled.case.is_radial:
        return _without_negatives(solution)
    return with_small_fractions(
        solution, best.errors.fractions, refinement.medium, scaled, refinement.comm
    )


def _with_first_arrivals(
    solves: Solves, best: Checked, progress: Progress
) -> tuple[Solves, Checked]:
    """Start again from an earlier time while most arrive before the curves begin.

    A strong drift, a source beside a sink or many sinks beat diffusion across the box. The
    earlier solve is kept only if it is as good, within the unknowns that can be spared.
    """
    needed = best.attempt.solution.unknowns
    room = solves.refinement.spare_unknowns(needed)
    while best.excesses["values"] <= 1 and room > 2 * needed:
        refinement = solves.refinement
        scaled = replace(refinement.scaled, onset=earlier_onset(best.attempt.fields))
        if earliest_time(scaled) >= earliest_time(refinement.scaled):
            break
        with together(refinement.comm):
            earlier = Solves(refinement_for(scaled, refinement.comm), progress)
        earlier.refinement.most_unknowns = room
        try:
            found = _best_of(earlier)
        except (InputError, ComputationError):  # even its first mesh is too much
            break
        if found.excesses["values"] > 1 or found.excess > 1 >= best.excess:
            break
        solves, best = earlier, found
    return solves, best


def _with_steady_state(solves: Solves, best: Checked) -> Checked:
    """Refine further for the steady state, within the spare unknowns."""
    refinement, stalls = solves.refinement, 0
    spare = refinement.spare_unknowns(best.attempt.solution.unknowns)
    refinement.most_unknowns = min(refinement.most_unknowns, spare)
    while best.steady_excess > 1:
        if stalls >= _MOST_STALLS:
            refinement.limit = STALLED
            break
        latest = solves.latest
        refinement.aim({"values": 0.0, "density": latest.steady_excess}, latest.steady_by_cell)
        if (checked := next(iter(solves), None)) is None:
            break
        is_as_good = checked.excesses["values"] <= 1 and checked.excess <= max(best.excess, 1)
        gain = best.steady_excess / checked.steady_excess if is_as_good else 0.0
        stalls = 0 if gain > 1.25 else stalls + 1
        best = checked if gain > 1 else best
    return best


def _finer_exit_times(refinement: Refinement, best: Checked) -> tuple[CheckedExitTimes, list[str]]:
    """Return exit times from a mesh of their own, and a warning if they miss the tolerance."""
    scaled, allowed = refinement.scaled, allowed_in_exit_time(refinement.scaled)
    without_fronts = replace(scaled, times=np.array([scaled.diffusion_time]), onset=math.inf)
    with together(refinement.comm):
        own = refinement_for(without_fronts, refinement.comm)
    own.most_unknowns = own.spare_unknowns(best.attempt.solution.unknowns)
    found = best.exit_times
    with suppress(InputError, ComputationError):  # a mesh may be too much, as the warning says
        found = refined_exit_times(own, found, allowed)
    if found.relative_error <= allowed:
        return found, []
    error = f"the exit time's estimated relative error reaches {found.relative_error:.1e}"
    return found, [missed_tolerance(own.settings, error, own.limit) + " No other result uses it."]


def _exit_time_error(exit_times: CheckedExitTimes, best: Checked) -> float:
    """Return the largest error [L²/D0], with the part that no mesh removes."""
    # What freezing a cloak's ring does to a field is the square root of what it does to Π.
    frozen = math.sqrt(best.attempt.fields.medium.coefficient_error)
    return exit_times.error + (frozen + sum(best.attempt.read_errors.values())) * exit_times.longest


def _missed_tolerance(best: Checked, excesses: dict[str, float], refinement: Refinement) -> str:
    """Return the warning that names each error that is too large, and what limits it."""
    own = best.attempt.own_errors
    is_own = best.is_limited_by_itself and best.excess > 1
    limit = max(own, key=own.__getitem__) if is_own else refinement.limit
    missed = [
        f"{_NAMES[kind]} {np.max(getattr(best.errors, kind)):.1e}"
        for kind, excess in excesses.items()
        if excess > 1
    ]
    return missed_tolerance(refinement.settings, "; ".join(missed), limit)


def best_attempt(refinement: Refinement, progress: Progress) -> Checked:
    """Refine until the arrivals and the density meet the tolerance, and return the best solve."""
    return _best_of(Solves(refinement, progress))


def _best_of(solves: Solves) -> Checked:
    """Return the best of the solves, once one meets the tolerance or refining stops helping."""
    refinement, best, stalls, least = solves.refinement, None, 0, math.inf
    for checked in solves:
        stalls = 0 if checked.excess < 0.8 * least else stalls + 1
        least = min(least, checked.excess)
        if best is None or checked.rank < best.rank:
            best = checked
        if checked.lacks_only_density:
            # A front along a wall or an edge that is this far from resolved stays out of reach.
            if (
                checked.errors.density.max() > _UNRESOLVED
                and refinement.scaled.source_position is None
            ):
                refinement.limit = (
                    "a front too thin for any mesh. Later output.times would avoid it"
                )
                break
            spare = refinement.spare_unknowns(checked.attempt.solution.unknowns)
            refinement.most_unknowns = min(refinement.most_unknowns, spare)
        if checked.excess <= 1 or (stalls >= 2 and checked.is_limited_by_itself):
            break
        if stalls >= _MOST_STALLS:
            refinement.limit = STALLED
            break
    assert best is not None
    return best


def _checked_levels(refinement: Refinement, progress: Progress) -> Iterator[Checked]:
    """Yield a solve for each mesh and degree, with errors from the degree below."""
    latest: Attempt | None = None
    changes: list[Errors] = []
    levels = refinement.levels(
        first_degree(refinement.scaled.dimension, refinement.settings.tolerance or 0.0)
    )
    for step, (domain, degree) in enumerate(levels):
        if latest is None or latest.fields.space.domain is not domain:
            latest, changes = _attempt(refinement, domain, degree - 1 or 2), []
        progress(step + 1, step + 2)
        other, latest = latest, _attempt(refinement, domain, degree, before=latest)
        change, density_by_cell, steady_by_cell = changes_between(latest, other)
        changes.append(change)
        judged = _judged(refinement, latest, changes, density_by_cell)
        exit_times = checked_exit_times(
            latest.fields.exit_times, other.fields.exit_times, refinement.medium
        )
        yield Checked(latest, *judged, steady_by_cell, exit_times)


def _judged(
    refinement: Refinement, attempt: Attempt, changes: list[Errors], density_by_cell: Array
) -> tuple[Errors, dict[str, float], bool]:
    """Return the errors, their excesses, and whether no finer mesh would lower the worst.

    They come from the changes with each degree on this mesh. The refinement learns what is missing.
    """
    tolerance, degree = refinement.settings.tolerance or 0.0, attempt.fields.space.degree
    mesh = Errors(*(refinement.mesh_error(kind, degree) for kind in zip(*changes, strict=True)))
    factor = refinement.error_per_change(float(mesh.values), degree)
    mesh = mesh._replace(values=factor * mesh.values, arrival_map=factor * mesh.arrival_map)
    errors = with_own_errors(mesh, attempt, refinement.corner_error)
    if not all(np.isfinite(kind).all() for kind in errors):
        raise ComputationError("The finite-element solution is not finite. Try a milder medium.")
    refinement.aim(mesh.excesses(attempt, tolerance), density_by_cell)
    own = with_own_errors(Errors(*(0 * kind for kind in mesh)), attempt, 0.0)
    excesses, floors = errors.excesses(attempt, tolerance), own.excesses(attempt, tolerance)
    worst = max(excesses, key=excesses.__getitem__)
    is_limited = excesses[worst] < 3 * floors[worst] + 100 * ROUNDING / tolerance
    return errors, excesses, is_limited


def _attempt(
    refinement: Refinement, domain: MeshDomain, degree: int, before: Attempt | None = None
) -> Attempt:
    """Solve on one mesh at one degree.

    Given the attempt ``before``, start from its work and show the refinement where the error lies.
    """
    operators, settings = Operators(Space(domain, degree), refinement.medium), refinement.settings
    with resolvents(operators) as solvers:
        if before:
            known = before.fields.evolution
            solvers.start_from(before.fields.space, known.basis, known.exit_times)
        evolution = evolve(
            solvers, max((settings.tolerance or 0) / 10, 1e-11), settings.krylov_size
        )
        if before:
            refinement.inspect(partial(indicators, solvers), domain)
    operators.close()
    fields = Fields(
        operators.space, refinement.medium, operators.sinks, evolution, operators.scales
    )
    return Attempt(fields, *solution_of(fields), operators.forms, operators.values.capacity)


def _without_negatives(solution: FemSolution) -> FemSolution:
    """Return the solution with fractions below 0, which are noise, raised to 0.

    The mass in the box makes up the difference.
    """
    fractions = {sink: np.maximum(taken, 0) for sink, taken in solution.absorbed_by_wall.items()}
    arrival = solution.arrival_map.copy()
    arrival[fractions.get("bottom", solution.trapped + 1) == 0] = 0
    clipped = replace(solution, absorbed_by_wall=fractions, arrival_map=arrival)
    return replace(clipped, remaining=solution.remaining + solution.absorbed - clipped.absorbed)


def _caveats(fields: Fields) -> list[str]:
    """Return warnings about unused options, a change of solver, and a core that is a well."""
    caveats = unused_options(fields.evolution.unused_options)
    settings = fields.medium.scaled.case.fem
    if wants_iterations(settings) and fields.evolution.has_factorised:
        caveats.append(
            "The iterative solver stalls on this medium, so the matrices were factorised instead. "
            'Use fem.solver = "auto", without fem.petsc_options.'
        )
    if fields.medium.trap.is_well:
        caveats.append(
            "The core holds what enters it for longer than can be computed, "
            "so there is no mean arrival time."
        )
    return caveats
