"""Find how an answer changes with D and U at every point, by the adjoint in the Laplace domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.integrands import Integrands
from fpcloak.fem.discretisation.meshed_medium import PulledBack
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.repeated.resolvent import Resolvent
from fpcloak.model.terms import DECAY, Support

_DECADES, _NEGLIGIBLE = 3.0, 1e-13
# The coefficient of each is proportional to the weight w, and only diffusion's depends on D too.
_DIFFERENTIATED = Support(
    {"diffusivity", "drift", "potential", *weak_form.OF_LOSSES},
    "There is no gradient in D and U at each point for {key}. Free single numbers instead.",
)


@dataclass(frozen=True, eq=False)
class Influence:
    """An influence holds the derivatives of an answer by ln D and by U, at points of a case.

    The ``points`` are [cell][point][axis]. They are the images of the same ``reference`` points in
    each of the ``cells``.
    """

    points: Array
    reference: Array
    cells: Counts
    of_diffusivity: Array
    of_potential: Array


class Transforms:
    """The transforms hold the Laplace transform of the flux at some complex ``nodes`` s.

    They are in ``fluxes``, as [node][entry]. The weight w of the operators' medium must take up the
    whole potential.
    """

    def __init__(self, operators: Operators, nodes: Any) -> None:
        self.operators, self.nodes, self._cells = operators, nodes, operators.domain.cells
        self._power = _weight_power(operators)
        # Each set of factors serves the nodes of about its own size.
        decades = np.log10(np.abs(nodes) / np.abs(nodes).min())
        self._groups = [
            np.flatnonzero(decades // _DECADES == n) for n in np.unique(decades // _DECADES)
        ]
        shifts = (np.sqrt(np.abs(nodes[g]).min() * np.abs(nodes[g]).max()) for g in self._groups)
        self._resolvents = [Resolvent(operators, shift) for shift in shifts]
        self._u = np.empty((len(nodes), len(operators.load)), complex)
        self.fluxes = np.empty((len(nodes), operators.sinks.size), complex)
        for group, resolvent in zip(self._groups, self._resolvents, strict=True):
            self._u[group], self.fluxes[group] = resolvent.at(nodes[group])

    def density(self, goals: Any, reference: Array) -> Influence:
        """Return the gradient for a unit of the true volume, at these points of every cell.

        It leaves out what reactive edges add, since they have no volume.
        """
        scaled, box = self.operators.domain.scaled, self.operators.domain.scaled.case.box
        volumes = self._cells.volume_factors(reference) * box.length_scale**box.volume_dimension
        volumes *= box.volume_factor(self._cells.positions(reference) + scaled.centre)
        values = self.operators.medium.pulled_back(self._cells, reference)
        return self._in_cells(goals, self._adjoints(goals), reference, values, 1 / volumes)

    def gradient(self, goals: Any) -> Iterator[Influence]:
        """Yield the gradient of Re Σ goal·flux, at the points of quadrature.

        First come all cells. Then come the reactive edges, whose κ w u changes with the weight w.
        """
        rule, adjoints = self.operators.forms, self._adjoints(goals)
        yield self._in_cells(goals, adjoints, rule.points, self.operators.values, rule.weights)
        for term in self.operators.edges.facets:
            assert term.sink and term.points is not None and term.density is not None
            table, dofs = self._table(term.points), self._dofs[term.cells]
            gains = self._worth(goals, term.sink, term.cells) - adjoints[:, dofs]
            reaction = Integrands(len(table) - 1, [(weak_form.reaction, term.density)])
            of_weight = reaction(self._u[:, None, dofs] @ table, gains[:, None] @ table)
            yield self._influence(term.cells, term.points, 0.0, of_weight.real.sum(axis=0))

    def _table(self, reference: Array) -> Array:
        """Return the values and slopes of the basis at these points, as [jet][function][point]."""
        return self.operators.space.element.tabulate(1, reference).transpose(0, 2, 1)

    @property
    def _dofs(self) -> Counts:
        return self.operators.space.cell_dofs

    def _adjoints(self, goals: Any) -> Any:
        """Return the adjoint solution for each node's goal, as [node][unknown].

        The goals are sums of a few real ones, which take one solve each.
        """
        _, sizes, parts = np.linalg.svd(np.vstack([goals.real, goals.imag]), full_matrices=False)
        adjoints = np.zeros_like(self._u)
        for part in parts[sizes > _NEGLIGIBLE * sizes[0]]:
            for group, resolvent in zip(self._groups, self._resolvents, strict=True):
                own = resolvent.adjoint(part, self.nodes[group])
                adjoints[group] += (goals[group] @ part)[:, None] * own
        return adjoints

    def _worth(self, goals: Any, sink: str, cells: Counts | slice) -> Any:
        """Return what mass taken by a sink adds to each complex goal: [goal][cell][function]."""
        worth = self.operators.sinks.worth
        return np.array(
            [worth(g.real, sink, cells) + 1j * worth(g.imag, sink, cells) for g in goals]
        )

    def _in_cells(
        self, goals: Any, adjoints: Any, reference: Array, values: PulledBack, weights: Array
    ) -> Influence:
        """Return the influence within cells, from the integrands tested with the adjoint ψ.

        Each is linear in its coefficient, and so is its own derivative by the logarithm of that.
        """
        table, terms = (
            self._table(reference),
            [(weak_form.capacity, values.capacity), *values.terms],
        )
        capacity, diffusion, *others = (Integrands(len(table) - 1, [term]) for term in terms)
        of_conductivity, of_weight = np.zeros((2, *values.capacity.shape))
        lost = self._worth(goals, DECAY, slice(1))[:, 0, 0] if values.losses else [0] * len(goals)
        for s, forward, backward, worth in zip(self.nodes, self._u, adjoints, lost, strict=True):
            u, psi = (each[self._dofs] @ table for each in (forward, backward))
            of_conductivity -= diffusion(u, psi).real
            of_weight -= (s * capacity(u, psi)).real
            psi[0] -= worth  # what a loss takes counts towards the goal too
            for integrand in others:
                of_weight -= integrand(u, psi).real
        cells = np.arange(len(self._cells))
        return self._influence(cells, reference, of_conductivity * weights, of_weight * weights)

    def _influence(
        self, cells: Counts, reference: Array, of_conductivity: Array | float, of_weight: Array
    ) -> Influence:
        """Turn derivatives by ln wD, and by ln w at a fixed wD, into those by ln D and by U."""
        scaled, of_both = self.operators.domain.scaled, of_conductivity + of_weight
        points = scaled.case.box.to_case(self._cells[cells].positions(reference) + scaled.centre)
        of_diffusivity = of_conductivity + self._power * of_both
        return Influence(points, reference, cells, of_diffusivity, -of_both)


def _weight_power(operators: Operators) -> float:
    """Return the power of D in the weight w, or refuse a medium that has no such gradient."""
    case = operators.domain.scaled.case
    powers = [material.weight_power for material in case.general.materials.values()]
    has_currents = operators.edges.scales is not None
    _DIFFERENTIATED.require(case.terms)
    if None in powers or has_currents or operators.medium.trap.exists:
        media = "a singular ring that traps, or a tensor that varies under a noise convention"
        raise InputError(_DIFFERENTIATED.refusal.format(key=media))
    return powers[0] or 0.0
