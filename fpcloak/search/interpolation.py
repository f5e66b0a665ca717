"""Interpolate each row's ln L between solves, where every row has its own value of a parameter."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fpcloak.arrays import Array
from fpcloak.search.observations import FIRST_DEGREE, AlikeRows, Condition


class Interpolation:
    """This is a polynomial of some ``degree`` in each parameter that ranges within a condition.

    Its ``nodes`` are Chebyshev's points, as changes to the case. So those of twice the degree
    include them. A condition without ranges has one node, and is exact.
    """

    def __init__(self, condition: Condition, degree: int = FIRST_DEGREE) -> None:
        self.condition, self.degree = condition, degree
        self._points = -np.cos(np.pi * np.arange(degree + 1) / degree)
        keys = [f"parameters.{name}" for name in condition.ranges]
        axes = [np.interp(self._points, (-1, 1), ends) for ends in condition.ranges.values()]
        self.nodes = [condition.changes | dict(zip(keys, at, strict=True)) for at in product(*axes)]

    @cached_property
    def doubled(self) -> "Interpolation":
        return Interpolation(self.condition, 2 * self.degree)

    def weights(self, rows: AlikeRows) -> Array:
        """Return the weight of each node in each row, as [node][row]."""
        weights = np.ones((1, len(rows.times)))
        for name, ends in self.condition.ranges.items():
            places = np.interp(rows.parameters[name], ends, (-1, 1))
            at_nodes, at_rows = (chebvander(x, self.degree).T for x in (self._points, places))
            along = np.linalg.solve(at_nodes, at_rows)
            weights = (weights[:, None] * along).reshape(-1, len(places))
        return weights
