"""Solve the cell problem of a case with states, or over a period, on one space."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.dispersion.coefficients import CellProblem, Dispersion
from fpcloak.fem.dispersion.time_steps import NODES_OF_A_STEP, Instant, spans_of_a_period
from fpcloak.fem.general.cell_problem import CellSolution, indicators_of
from fpcloak.fem.general.indicators import Indicators
from fpcloak.fem.general.state_matrices import StateMatrices
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.states.systems import CaseSystems

# The error indicators look at no more than so many times of a period.
_MOST_LOOKS = 8


class MeshDispersion:
    """This is a case's cell problem on one space. Every method is collective."""

    def __init__(self, space: Space, refinement: Refinement) -> None:
        self._systems = CaseSystems(space, refinement.medium)
        self._matrices, self._case = StateMatrices(self._systems), self._systems.case

    def solve(self, like: Dispersion | None, recheck: bool) -> Dispersion:
        """Solve with the steps in time of a solution ``like`` this, or more if it is to recheck."""
        found = CellProblem(self._case, self._matrices.unknowns, self._instant).solve(like, recheck)
        return replace(found, solver_error=found.solver_error + self._matrices.error)

    def _instant(self, time: float, stage: int) -> Instant:
        system = self._systems.at(time, stage)
        instant = self._matrices.instant(system)
        system.close()
        return instant

    def indicators(self, found: Dispersion) -> Indicators:
        """Return indicators of the relative error, summed over the states and over some times."""
        looks = list(self._looks(found))
        looks = looks[:: -(-len(looks) // _MOST_LOOKS) | 1]  # an odd stride takes both ends
        total = np.zeros((2, len(self._systems.space.domain.cells)))
        for node, time, stage, share in looks:
            system = self._systems.at(time, stage)
            for state, block in enumerate(system.blocks):
                if operators := block.operators:
                    own = indicators_of(operators, self._in_cells(found, operators, node, state))
                    total += share * np.array([own.missed, own.unmatched])
            system.close()
        return Indicators(*total / sum(share for *_, share in looks))

    def _looks(self, found: Dispersion) -> Iterator[tuple[int, float, int, float]]:
        """Yield the node, time, stage and length of each span, near its start and at its end.

        P is roughest just after a change, and the corrector just before one.
        """
        if not (spans := spans_of_a_period(self._case)):
            yield 0, 0.0, 0, 1.0
        nodes = NODES_OF_A_STEP * found.steps_of_a_span
        for number, span in enumerate(spans):
            for node in (number * nodes, (number + 1) * nodes - 1):
                yield node, found.times[node], span.stage, span.end - span.start

    def _in_cells(
        self, found: Dispersion, operators: Operators, node: int, state: int
    ) -> CellSolution:
        """Return one mobile state's u and functions f at one node of the period."""
        space, axes = operators.space, self._matrices.unknowns.axes
        x = operators.domain.cells.positions(space.element.basix_element.points)
        functions = [
            x[..., axis] + self._matrices.in_cells(corrector[node], state)
            for axis, corrector in zip(axes, found.correctors, strict=True)
            if found.spreading[axis, axis] > 0
        ]
        density = self._matrices.in_cells(found.state[node], state) * operators.scales
        return CellSolution(
            found.spreading,
            found.velocities,
            found.velocity,
            found.volume,
            found.connected_volume,
            density,
            np.array(functions),
        )
