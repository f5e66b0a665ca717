"""Answer a question of long-time transport with coefficients and their stated error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.convergence import Estimated, refine, require_finite
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.general.adaptive_refinement import general_refinement
from fpcloak.fem.general.cell_problem import (
    CellSolution,
    Parts,
    indicators_of,
    periodic_solution,
    solution_across,
)
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.image.transport import ImageTransport
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.readout.caveats import missed_tolerance
from fpcloak.fem.solver import timed_work
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.transport_question import Question
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class _TransportSolve:
    """This holds one solve, and the relative error that is known of it so far."""

    solution: CellSolution
    space: Space
    parts: Parts
    error: float


def solve_transport(
    question: Question, comm: MPI.Intracomm, threads: int | None, progress: Progress = silent
) -> FemTransport:
    """Return the effective diffusivity and velocity, or the conductance between two faces.

    It refines the mesh, or an image's grid, until the tolerance is met. Collective.
    """
    case = question.with_faces("absorbing", "absorbing")
    with timed_work(case, comm, threads) as (team, seconds):
        if case.voxels:
            found = ImageTransport(question, team, progress).solve()
            return replace(found, seconds=comm.bcast(seconds()))
        with together(team):
            medium = MeshedGeneralMedium(ScaledCase.of(case), whole_potential=bool(question.across))
            refinement = general_refinement(medium, team)
        best, limit = refine(_trials(question, refinement))
        warnings = refinement.caveats(best.space.domain)
        if limit:
            error = f"the estimated relative error is {best.error:.1e}"
            warnings.append(missed_tolerance(case.fem, error, limit))
        found = _in_units(question, best, medium.weight_unit)
        return replace(found, warnings=tuple(warnings), seconds=comm.bcast(seconds()))


def _trials(question: Question, refinement: Refinement) -> Iterator[Estimated[_TransportSolve]]:
    """Yield ever finer solves, each with the error that the degree below shows."""
    for latest, below in refinement.pairs(partial(_solved, question, refinement)):
        change = _relative_change(latest.solution, below.solution)
        of_mesh = float(refinement.mesh_errors([change], latest.space.degree)[0])
        require_finite(of_mesh)
        error = latest.error + of_mesh + refinement.corner_error
        yield Estimated(replace(latest, error=error), error / refinement.tolerance)
        refinement.aim(of_mesh / refinement.tolerance, 0.0, np.zeros(len(latest.parts.of_cell)))


def _solved(
    question: Question,
    refinement: Refinement,
    domain: MeshDomain,
    degree: int,
    below: _TransportSolve | None,
) -> _TransportSolve:
    """Solve the transport problem at one degree, and show the refinement where its error lies."""
    parts = below.parts if below else Parts.of(domain)
    operators = Operators(Space(domain, degree), refinement.medium)
    with resolvents(operators) as solvers:
        if question.across:
            solution = solution_across(solvers, parts, question.axis)
        else:
            solution = periodic_solution(solvers, parts)
        if below:
            refinement.inspect(partial(indicators_of, operators, solution), domain)
    operators.close()
    rounding = solvers.rounding + refinement.medium.rounding + _ROUNDING
    return _TransportSolve(solution, operators.space, parts, rounding)


def _velocity_scale(solution: CellSolution) -> float:
    return max(np.abs(solution.velocity).max(), solution.spreading.max(), 1e-300)


def _relative_change(latest: CellSolution, other: CellSolution) -> Array:
    sizes = np.sqrt(np.maximum(np.diag(latest.spreading), 1e-300))
    of_spreading = np.abs(latest.spreading - other.spreading) / sizes / sizes[:, None]
    of_velocity = np.abs(latest.velocity - other.velocity).max() / _velocity_scale(latest)
    return np.array(max(of_spreading.max(), of_velocity, abs(1 - other.volume / latest.volume)))


def _in_units(question: Question, best: _TransportSolve, weight_unit: float) -> FemTransport:
    """Return a solve's transport coefficients in the case's units."""
    box, solution = question.case.box, best.solution
    found = FemTransport(
        porosity=min(solution.volume / float(np.prod(2 * box.half_sides)), 1.0),
        connected=solution.connected_volume / solution.volume,
        error_estimate=best.error,
        unknowns=best.space.unknowns,
        degree=best.space.degree,
    )
    if question.across:
        conductance = question.conductance(solution.spreading[0, 0] * weight_unit)
        tortuosity = question.tortuosity(found.porosity, conductance)
        return replace(found, conductance=conductance, tortuosity=tortuosity)
    apart = np.abs(solution.velocities - solution.velocity).max(initial=0)
    if apart > max(10 * best.error, 1e-6) * _velocity_scale(solution):
        raise InputError(
            "This medium has separate channels with different velocities, so particles spread as "
            "t² and have no diffusivity. Join the channels, or give one at a time."
        )
    velocity = solution.velocity * box.diffusivity / box.length_scale + 0.0
    return replace(found, velocity=velocity, diffusivity=solution.spreading * box.diffusivity + 0.0)
