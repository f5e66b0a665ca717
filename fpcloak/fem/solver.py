"""From a case to a solution with a stated error."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from fpcloak.fem.discretisation.space import Domain, Space
from fpcloak.fem.general.indicators import indicators
from fpcloak.fem.meshes.refinement import Refinement, first_degree, first_sizing
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.radial.radial_medium import MeshedRadialMedium
from fpcloak.fem.radial.small_fractions import with_small_fractions
from fpcloak.fem.radial.uniform_refinement import RadialRefinement
from fpcloak.fem.readout.arrival_curves import earlier_onset
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.fem.readout.error_estimates import (
    Attempt,
    Errors,
    changes_between,
    with_estimates,
    with_own_errors,
)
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

# What a warning calls each error.
_NAMES = {
    "values": "the estimated error is",
    "arrival_map": "the estimated error of arrival_map is",
    "density": "the estimated error of the density, as ∫|ΔP|, is",
    "means": "the estimated relative error of a sink's mean time is",
    "variances": "the estimated relative error of a sink's variance is",
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A solve with its errors, and each of them over what the tolerance allows."""

    attempt: Attempt
    errors: Errors
    excesses: dict[str, float]
    is_limited_by_itself: bool  # no finer mesh would lower the worst of them

    @property
    def excess(self) -> float:
        return max(self.excesses.values())

    @property
    def lacks_only_density(self) -> bool:
        return [kind for kind, excess in self.excesses.items() if excess > 1] == ["density"]

    @property
    def rank(self) -> tuple[float, float]:
        """The lower the better. Π and the fractions count first."""
        return max(self.excesses["values"], 1), self.excess


def solve(
    case: Case, comm: MPI.Intracomm, progress: Progress = silent, threads: int | None = None
) -> FemSolution:
    """Solve the Fokker–Planck equation of an overdamped case. Collective."""
    with timed_work(case, comm, threads) as (team, seconds):
        if case.voxels:
            from fpcloak.fem.image.first_passage import ImagePassage

            solution = ImagePassage(ScaledCase.of(case), team, progress).solve()
        else:
            with together(team):
                refinement = refinement_for(ScaledCase.of(case), team)
            solution = _solve_to_tolerance(refinement, progress)
        return replace(solution, seconds=comm.bcast(seconds()))


@contextmanager
def timed_work(
    case: Case, comm: MPI.Intracomm, threads: int | None
) -> Iterator[tuple[MPI.Intracomm, Callable[[], float]]]:
    """The ranks that share a mesh, and a clock that leaves out compilation. Collective.

    In 1D it is fastest for each rank to solve all by itself.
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
    """Radial media have cells of their own, which follow the cloak exactly."""
    if scaled.case.is_radial:
        return RadialRefinement(MeshedRadialMedium(scaled), first_sizing(scaled), comm)
    from fpcloak.fem.general.adaptive_refinement import general_refinement
    from fpcloak.fem.general.general_medium import MeshedGeneralMedium

    return general_refinement(MeshedGeneralMedium(scaled, whole_potential), comm)


def _solve_to_tolerance(refinement: Refinement, progress: Progress) -> FemSolution:
    refinement, best = _with_first_arrivals(
        refinement, best_attempt(refinement, progress), progress
    )
    scaled, attempt, fields = refinement.scaled, best.attempt, best.attempt.fields
    warnings = _caveats(fields) + refinement.caveats(fields.space.domain)
    if best.excess > 1:
        warnings.append(_missed_tolerance(best, refinement))
    solution = replace(
        with_estimates(attempt.solution, best.errors),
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
    refinement: Refinement, best: Checked, progress: Progress
) -> tuple[Refinement, Checked]:
    """Start again from an earlier time while most arrive before the curves begin.

    A strong drift, a source beside a sink or many sinks beat diffusion across the box. The
    earlier solve is kept only if it is as good, within the unknowns that can be spared.
    """
    needed = best.attempt.solution.unknowns
    room = refinement.spare_unknowns(needed)
    while best.excesses["values"] <= 1 and room > 2 * needed:
        scaled = replace(refinement.scaled, onset=earlier_onset(best.attempt.fields))
        if earliest_time(scaled) >= earliest_time(refinement.scaled):
            break
        with together(refinement.comm):
            earlier = refinement_for(scaled, refinement.comm)
        earlier.most_unknowns = room
        try:
            found = best_attempt(earlier, progress)
        except (InputError, ComputationError):  # even its first mesh is too much
            break
        if found.excesses["values"] > 1 or found.excess > 1 >= best.excess:
            break
        refinement, best = earlier, found
    return refinement, best


def _missed_tolerance(best: Checked, refinement: Refinement) -> str:
    own = best.attempt.own_errors
    limit = max(own, key=own.__getitem__) if best.is_limited_by_itself else refinement.limit
    missed = [
        f"{_NAMES[kind]} {np.max(getattr(best.errors, kind)):.1e}"
        for kind, excess in best.excesses.items()
        if excess > 1
    ]
    return missed_tolerance(refinement.settings, "; ".join(missed), limit)


def best_attempt(refinement: Refinement, progress: Progress) -> Checked:
    """Refine until the tolerance is met. Each solve is checked against the degree below."""
    latest, best, stalls, least = None, None, 0, math.inf
    changes: list[Errors] = []
    levels = refinement.levels(
        first_degree(refinement.scaled.dimension, refinement.settings.tolerance or 0.0)
    )
    for step, (domain, degree) in enumerate(levels):
        if latest is None or latest.fields.space.domain is not domain:
            latest, changes = _attempt(refinement, domain, degree - 1 or 2), []
        progress(step + 1, step + 2)
        other, latest = latest, _attempt(refinement, domain, degree, before=latest)
        change, density_by_cell = changes_between(latest, other)
        changes.append(change)
        checked = _checked(refinement, latest, changes, density_by_cell)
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
            spare = refinement.spare_unknowns(latest.solution.unknowns)
            refinement.most_unknowns = min(refinement.most_unknowns, spare)
        if checked.excess <= 1 or (stalls >= 2 and checked.is_limited_by_itself):
            break
        if stalls >= 4:
            refinement.limit = "the medium, which refinement no longer resolves"
            break
    assert best is not None
    return best


def _checked(
    refinement: Refinement, attempt: Attempt, changes: list[Errors], density_by_cell: Array
) -> Checked:
    """From the changes with each degree on this mesh. It tells the refinement what is missing."""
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
    return Checked(attempt, errors, excesses, is_limited)


def _attempt(
    refinement: Refinement, domain: Domain, degree: int, before: Attempt | None = None
) -> Attempt:
    """One that will be checked against an attempt ``before`` it starts from that one's work."""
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
    """A fraction below 0 is noise within the error estimate. The box makes up the mass."""
    fractions = {sink: np.maximum(taken, 0) for sink, taken in solution.absorbed_by_wall.items()}
    arrival = solution.arrival_map.copy()
    arrival[fractions.get("bottom", solution.trapped + 1) == 0] = 0
    clipped = replace(solution, absorbed_by_wall=fractions, arrival_map=arrival)
    return replace(clipped, remaining=solution.remaining + solution.absorbed - clipped.absorbed)


def _caveats(fields: Fields) -> list[str]:
    """What the error estimate cannot see."""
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
