"""Solve for long-time transport on one mesh and degree.

In a periodic medium with the stationary density P, the function f = x + χ with a periodic χ rises
on average at the steady velocity V:  Kᵀf = −V M1.  So f − Vt is a martingale, and it spreads at

    D* = ∫ P ∇f·D∇f,

to which each jump of f across a membrane adds half its square. Between two reservoirs, f is the
steady solution that is 1 on one face and 0 on the other, and the same integral is the flux.
"""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.algebra.resolvents import Resolvents
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.dispersion.spreading import Spreading
from fpcloak.fem.general.indicators import CellEnergies, Indicators
from fpcloak.fem.meshes.simplices import facet_corners, facing_pairs
from fpcloak.model.general.percolation import winding_parts


@dataclass(frozen=True, eq=False)
class Parts:
    """Parts are the medium's connected components, with what each winds round or touches."""

    of_cell: Counts  # for this rank's cells
    winds: Flags  # [part][axis]
    touches: Flags  # [part][wall]

    @classmethod
    def of(cls, domain: MeshDomain) -> "Parts":
        """Find the connected parts of a domain, across periodic walls and membranes. Collective."""
        cells, half = domain.cells, domain.scaled.half_sides
        middles = cells.corners[:, facet_corners(len(half) + 1)].mean(axis=2)
        mine = cells.uncut, middles, cells.resistance, cells.beyond
        ranks = domain.comm.allgather(mine)
        vertices, middles, resistance, beyond = map(np.concatenate, zip(*ranks, strict=True))
        cell, facet = facing_pairs(vertices)
        passable = ~np.isinf(resistance[cell[:, 0], facet[:, 0]])
        laps = np.rint(-np.diff(middles[cell, facet], axis=1)[:, 0] / (2 * half)).astype(np.int64)
        part, winds = winding_parts(len(vertices), cell[passable], laps[passable])
        on_walls = [
            np.bincount(part, (beyond == wall).any(axis=1)) for wall in range(2 * len(half))
        ]
        first = sum(len(rank[0]) for rank in ranks[: domain.comm.rank])
        return cls(part[first : first + len(cells)], winds, np.transpose(on_walls) > 0)

    def totals(self, domain: MeshDomain, by_cell: Array) -> Array:
        """Return the sum over each part of a value that is given for each cell. Collective."""
        return domain.total(np.bincount(self.of_cell, by_cell, len(self.winds)).astype(float))


@dataclass(frozen=True, eq=False)
class CellSolution(Spreading):
    """A cell solution holds the long-time coefficients, and the fields that they come from."""

    density: Array  # u, [cell][function]
    functions: Array  # each f, [axis][cell][function]


def periodic_solution(solvers: Resolvents[Operators], parts: Parts) -> CellSolution:
    """Solve the periodic cell problem for the effective diffusivity and velocity.

    Parts that are not connected to each other count by their volumes. Collective.
    """
    operators = solvers.system
    space, domain, travels = operators.space, operators.domain, parts.winds.any(axis=1)
    volumes = parts.totals(domain, _volumes(operators))
    shares = volumes * travels / max(volumes[travels].sum(), 1e-300)
    masses = operators.by_cell(operators.values.capacity, operators.scales)
    stationary = solvers.stationary_part(operators.capacities[0])
    stationary_masses = parts.totals(domain, (masses * space.cell_values(stationary)).sum(axis=1))
    velocities, correctors = np.zeros(parts.winds.shape), []
    # The cells' own coordinates jump by a period across periodic walls, as x must.
    nodes = np.moveaxis(domain.cells.positions(space.element.basix_element.points), 2, 0)
    for axis, x in enumerate(nodes):
        tested, winds = _tested_with(operators, x), parts.winds[:, axis]
        rates = -parts.totals(domain, (tested * space.cell_values(stationary)).sum(axis=1))
        velocities[:, axis] = winds * rates / stationary_masses
        source = -tested - (rates / stationary_masses)[parts.of_cell, None] * masses
        correctors.append(solvers.backward(space.accumulate(space.cell_dofs, source)))
    stationary = stationary * space.averaged((shares / stationary_masses)[parts.of_cell, None])
    functions = nodes + np.array([space.cell_values(corrector) for corrector in correctors])
    is_free = parts.winds.any(axis=0)
    return CellSolution(
        _spreading(operators, stationary, functions, correctors) * np.outer(is_free, is_free),
        velocities[travels],
        shares @ velocities,
        float(volumes.sum()),
        float(volumes[travels].sum()),
        space.cell_values(stationary) * operators.scales,
        functions[is_free],
    )


def solution_across(solvers: Resolvents[Operators], parts: Parts, axis: int) -> CellSolution:
    """Solve for the steady flux along an axis, with u = 1 on the low face and 0 on the high one.

    The operators must take both faces as absorbing. Collective.
    """
    operators = solvers.system
    space, domain = operators.space, operators.domain
    joins = parts.touches[:, 2 * axis] & parts.touches[:, 2 * axis + 1]
    cell, facet = np.nonzero(domain.cells.beyond == 2 * axis)
    on_face = np.take_along_axis(space.cell_dofs[cell], space.facet_dofs(facet), axis=1)
    lift = np.minimum(space.accumulate(on_face, np.ones(on_face.shape)), 1)
    steady = lift - solvers.steady(operators.stiffness_times(lift))
    volumes, functions = parts.totals(domain, _volumes(operators)), space.cell_values(steady)[None]
    density = space.averaged(joins[parts.of_cell, None].astype(float))
    return CellSolution(
        _spreading(operators, density, functions, [steady]),
        np.zeros((0, 1)),
        np.zeros(1),
        float(volumes.sum()),
        float(volumes[joins].sum()),
        space.cell_values(density),
        functions,
    )


def _volumes(operators: Operators) -> Array:
    return operators.domain.cells.volume_factors(operators.forms.points) @ operators.forms.weights


def _slopes(operators: Operators) -> Array:
    """Return the reference basis's gradients at the quadrature points, [axis][point][function]."""
    return operators.space.element.tabulate(1, operators.forms.points)[1:]


def _tested_with(operators: Operators, test: Array) -> Array:
    """Return each cell's part of Kᵀv, for a v [cell][function] that does not jump at membranes."""
    values, weights, slopes = operators.values, operators.forms.weights, _slopes(operators)
    gradient = (
        np.einsum("apf,cf->cpa", slopes, test - test[:, :1], optimize=True) * weights[:, None]
    )
    flux = np.einsum("cpab,cpb->cpa", values.conductivity, gradient)
    tested = np.einsum("cpa,apf->cf", flux, slopes, optimize=True)
    if values.advection is not None:
        carried = (values.advection * gradient).sum(axis=2)
        tested -= carried @ operators.space.basis(operators.forms.points)
    for term in operators.edges.facets:
        tested[term.cells] += np.einsum("ct,ctf->cf", test[term.cells], term.blocks)
    return tested * operators.scales


def _spreading(
    operators: Operators, density: Array, functions: Array, jumping: list[Array]
) -> Array:
    """Return the matrix ∫ P ∇f·D∇f over the ``functions`` f, with what their jumps add.

    ``jumping`` holds the unknowns of the part of each f that jumps at membranes.
    """
    space, rule = operators.space, operators.forms
    u = space.cell_values(density) * operators.scales @ space.basis(rule.points).T
    relative = functions - functions[..., :1]
    gradients = np.einsum("apf,icf->icpa", _slopes(operators), relative, optimize=True)
    fluxes = np.einsum(
        "cpab,icpb,cp->icpa", operators.values.conductivity, gradients, u * rule.weights
    )
    total = operators.domain.total(np.einsum("icpa,jcpa->ij", gradients, fluxes))
    if membranes := operators.membranes:
        crossings = (membranes.rates * membranes.at_points(space, density, is_trial=True)).sum(
            axis=0
        )
        jumps = np.array([np.diff(membranes.at_points(space, f), axis=0)[0] for f in jumping])
        total = total + np.einsum("ifp,jfp,fp->ij", jumps, jumps, crossings) / 2
    return (total + total.T) / 2


def indicators_of(operators: Operators, solution: CellSolution) -> Indicators:
    """Return indicators of the relative error, from what the elements miss of each f and of P."""
    energies, level = CellEnergies(operators), np.abs(solution.density).mean(axis=1)
    rough_density = energies.of(solution.density)[0] / np.maximum(level, 1e-300)
    missed, unmatched = np.full((2, len(level)), 1e-300)
    spreading = np.diag(solution.spreading)
    for function, total in zip(solution.functions, spreading[spreading > 0], strict=False):
        rough, whole, _ = energies.of(function - function[:, :1]) * level / total
        missed += rough + np.sqrt(rough * rough_density / total)
        unmatched += np.sqrt(whole * rough_density / total)
    return Indicators(missed, unmatched)
