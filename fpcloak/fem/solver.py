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
from fpcloak.fem.evolution import FACTORISATIONS, evolve
from fpcloak.fem.fields import Fields
from fpcloak.fem.forms import CompilationClock
from fpcloak.fem.mesh.gmsh_session import load_gmsh
from fpcloak.fem.operators import Operators
from fpcloak.fem.radial.coefficients import Coefficients
from fpcloak.fem.radial.ladder import Ladder, first_degree, first_sizing
from fpcloak.fem.radial.small_fractions import with_small_fractions
from fpcloak.fem.space import Domain, Space
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.solutions import FemSolution
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent
from fpcloak.runtime.resources import threads_per_rank
from fpcloak.runtime.turns import one_thread_at_a_time

# What rounding leaves in Π, whatever the mesh.
_ROUNDING = 1e-12
# A larger imbalance of mass than this is named as such.
_ROUNDED_BALANCE = 1e-9
_libraries = cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One solve. Its solution's error estimate does not yet include the mesh's part."""

    fields: Fields
    solution: FemSolution
    errors: dict[str, float]  # the parts of that estimate, by their cause

    def differences(self, other: "_Attempt") -> tuple[float, Array]:
        """The largest difference in any reported value, and that of each wall, [wall][time]."""
        a, b = self.solution, other.solution
        walls = np.abs([a.absorbed_by_wall[w] - b.absorbed_by_wall[w] for w in a.absorbed_by_wall])
        rest = [a.arrival - b.arrival, a.trapped - b.trapped, a.in_core - b.in_core]
        return max(float(np.abs(part).max(initial=0)) for part in (walls, *rest)), walls


def solve(
    case: Case, comm: MPI.Intracomm, progress: Progress = silent, threads: int | None = None
) -> FemSolution:
    """Solve the Fokker–Planck equation of an overdamped case. Collective."""
    with together(comm):
        load_gmsh()
    threads = threads_per_rank(comm, threads) if case.box.dimension == 3 else 1
    with one_thread_at_a_time(), _libraries().limit(limits=threads):
        start = time.perf_counter() - CompilationClock.seconds
        solution = _solve_to_tolerance(ScaledCase.of(case), comm, progress)
        seconds = comm.bcast(time.perf_counter() - CompilationClock.seconds - start)
    return replace(solution, seconds=seconds)


def _solve_to_tolerance(scaled: ScaledCase, comm: MPI.Intracomm, progress: Progress) -> FemSolution:
    settings = scaled.case.fem
    tolerance = settings.tolerance or 0.0
    coefficients = Coefficients(scaled)
    ladder = Ladder(coefficients, first_sizing(scaled), comm)
    latest, best, stalls, changes = None, None, 0, [math.inf]
    for step, (domain, degree) in enumerate(
        ladder.climb(first_degree(scaled.dimension, tolerance))
    ):
        if latest is None or latest.fields.space.domain is not domain:
            latest = _attempt(domain, degree - 1 or 2, coefficients)
            changes = [math.inf]
        progress(step + 1, step + 2)
        other, latest = latest, _attempt(domain, degree, coefficients)
        change, wall_changes = latest.differences(other)
        changes.append(change)
        error = _mesh_error(changes, degree, settings.mesh is not None)
        error = max(error + latest.solution.error_estimate, _impossible_part(latest.solution))
        if not math.isfinite(error):
            raise ComputationError(
                "The finite-element solution is not finite. Try a milder medium."
            )
        stalls = 0 if best is None or error < 0.8 * best[0] else stalls + 1
        if best is None or error < best[0]:
            best = (error, latest, wall_changes)
        if error <= tolerance:
            break
        if stalls >= 2 and error < 3 * latest.solution.error_estimate + 100 * _ROUNDING:
            break
        if stalls >= 4:
            ladder.limit = "the medium, which refinement no longer resolves"
            break
    assert best is not None
    error, attempt, wall_changes = best
    warnings = _caveats(attempt.fields)
    if error > tolerance:
        warnings.append(
            f"fem.tolerance = {tolerance:g} was not met: the estimated error is {error:.1e}. "
            f"This is the best result within the limit set by {_limit(attempt, error, ladder)}."
        )
    solution = replace(
        attempt.solution,
        error_estimate=error,
        warnings=tuple(warnings),
        evaluator=attempt.fields,
        field=attempt.fields.sampled(),
    )
    uncertainty = wall_changes + attempt.solution.error_estimate
    return with_small_fractions(solution, uncertainty, coefficients, scaled, comm)


def _impossible_part(solution: FemSolution) -> float:
    """How far a value is below 0 or a fraction above 1. The error is at least that."""
    fractions = np.array([solution.absorbed, solution.trapped, solution.in_core])
    return float(max(-solution.arrival.min(), -fractions.min(), fractions.max() - 1))


def _limit(attempt: _Attempt, error: float, ladder: Ladder) -> str:
    """What keeps the error from falling: a cause that no mesh removes, or else the mesh's limit."""
    if error < 3 * attempt.solution.error_estimate + 100 * _ROUNDING:
        return max(attempt.errors, key=attempt.errors.__getitem__)
    return ladder.limit


def _mesh_error(changes: list[float], degree: int, foreign_mesh: bool) -> float:
    """The change from the degree below bounds the error as long as each degree halves it."""
    if degree == 1:
        return 2 * changes[-1]
    if not foreign_mesh:
        # A change that drops too suddenly is a coincidence.
        return max(changes[-1], changes[-2] / 20 if changes[-2] < math.inf else 0)
    # A mesh that is not graded at the ring converges only as a power of the degree.
    ratio = changes[-1] / changes[-2] if 0 < changes[-2] < math.inf else 0.75
    return changes[-1] * float(np.clip(1.5 * ratio / max(1 - ratio, 1e-3), 1, degree))


def _attempt(domain: Domain, degree: int, coefficients: Coefficients) -> _Attempt:
    scaled, case = domain.scaled, domain.scaled.case
    operators = Operators(Space(domain, degree), coefficients)
    evolution = evolve(operators, max((case.fem.tolerance or 0) / 10, 1e-11), case.fem.krylov_size)
    operators.close()
    walls, outflow = operators.walls, evolution.outflow(scaled.times)
    totals = walls.totals(outflow[:, :-1])
    in_box, in_core = (evolution.decay(scaled.times) @ evolution.masses).T
    in_transit = coefficients.trap_delay * evolution.trapping_rate(scaled.times)
    imbalance = np.abs(totals.sum(axis=1) + outflow[:, -1] + in_box - 1).max()
    trapped = outflow[:, -1] - in_transit
    in_box = in_box + in_transit
    ever_absorbed = float(walls.totals(evolution.final_outflow[:-1]).sum())
    if coefficients.well:
        in_box, in_core = in_box + trapped, in_core + coefficients.core_share * trapped
        trapped, ever_absorbed = np.zeros_like(trapped), float(bool(walls.walls))
    mean_time = None
    if ever_absorbed > 0 and not coefficients.well:
        waiting = float(walls.totals(evolution.waiting[:-1]).sum())
        mean_time = waiting / ever_absorbed * case.box.time_scale
    krylov = (
        "fem.krylov_size" if case.fem.krylov_size else "the Krylov space, which has not converged"
    )
    balance = f"the balance of mass, which is off by {imbalance:.0e}"
    errors = {
        krylov: evolution.error,
        "the zone next to the ring, where the medium is frozen": coefficients.error,
        "rounding" if imbalance < _ROUNDED_BALANCE else balance: imbalance + _ROUNDING,
    }
    bins = (case.bins,) * (scaled.dimension - 1)
    solution = FemSolution(
        arrival_map=walls.arrival(outflow[:, :-1]).reshape(-1, *bins),
        absorbed_by_wall=dict(zip(walls.walls, totals.T, strict=True)),
        trapped=trapped,
        in_core=in_core,
        remaining=in_box,
        ever_absorbed=ever_absorbed,
        mean_arrival_time=mean_time,
        error_estimate=float(sum(errors.values())),
        unknowns=operators.space.unknowns,
        degree=degree,
        krylov_size=len(evolution.rates),
        factorisations=FACTORISATIONS,
        seconds=0.0,
    )
    return _Attempt(Fields(operators.space, coefficients, walls, evolution), solution, errors)


def _caveats(fields: Fields) -> list[str]:
    """What the error estimate cannot see."""
    coefficients, domain = fields.coefficients, fields.space.domain
    scaled, cells, caveats = domain.scaled, domain.cells, []
    if unused := fields.evolution.unused_options:
        caveats.append(
            f"PETSc did not use {', '.join(sorted(unused))} of fem.petsc_options. "
            "Check the spelling, and that each belongs to the solver in use."
        )
    if coefficients.well:
        caveats.append(
            "The core holds what enters it for longer than can be computed, "
            "so there is no mean arrival time."
        )
    if coefficients.cut_shell < 0:
        return caveats
    depths = cells.depths[cells.shell == coefficients.cut_shell]
    shallowest = min(domain.comm.allgather(depths[depths > 0].min(initial=math.inf)))
    if scaled.case.fem.mesh is not None and shallowest > 100 * max(coefficients.cut_depth, 1e-11):
        wanted = coefficients.cut_depth * scaled.case.box.length_scale
        caveats.append(
            f"fem.mesh is not graded towards the ring, where this form has structure down to a "
            f"depth of {wanted:.0e}, so the error may exceed its estimate. 'fpcloak mesh' "
            "writes a graded one."
        )
    return caveats
