"""Evaluate the integrands of ``weak_form`` on arrays, with nothing to compile.

An integrand is linear in its coefficient, in the *jet* (u, ∇u) and in the jet (v, ∇v). So UFL
evaluates it once for every unit value of the three, and from then on it is a product of arrays.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.elements import CELLS, coordinate_element

type Integrand = Callable[[Any, Any, Any], Any]


class Integrands:
    """A sum of integrands is held as a ``matrix`` [cell][point][test jet][trial jet].

    Only the parts ``test`` and ``trial`` of the jets enter it. Each integrand is given with its
    coefficient [cell][point]…, pulled back to the reference cell.
    """

    def __init__(self, dimension: int, terms: Sequence[tuple[Integrand, Array]]) -> None:
        ranks = tuple((integrand, values.ndim - 2) for integrand, values in terms)
        self.test, self.trial, units = _joint_unit_values(dimension, ranks)
        coefficients = [values.reshape(-1, dimension ** (values.ndim - 2)) for _, values in terms]
        summed = np.dot(np.hstack(coefficients), units.reshape(len(units), -1))
        self.matrix: Array = summed.reshape(*terms[0][1].shape[:2], *units.shape[1:])

    def __call__(self, u: Any, v: Any) -> Any:
        """Return the sum at each point, from the jets […][jet][cell][point] of u and v."""
        tested, tried = v[..., self.test, :, :], u[..., self.trial, :, :]
        return np.einsum("...icp,cpij,...jcp->...cp", tested, self.matrix, tried)

    def integrals(self, table: Array, weights: Array | float = 1.0) -> Array:
        """Return each cell's matrix [cell][test][trial function], by a rule with these weights.

        ``table`` has the jets of the basis, as [jet][point][function].
        """
        (cells, points, _, columns), functions = self.matrix.shape, table.shape[2]
        by_point = self.matrix.transpose(1, 2, 0, 3).reshape(points, -1, columns)
        trial = table[self.trial].transpose(1, 0, 2)
        # BLAS is slow on a sum of one term.
        tried = by_point * trial if columns == 1 else by_point @ trial
        test = (table[self.test].T * np.reshape(weights, (-1, 1))).reshape(functions, -1)
        tested = test @ tried.reshape(test.shape[1], -1)
        return tested.reshape(functions, cells, functions).transpose(1, 0, 2)


@cache
def _joint_unit_values(
    dimension: int, ranks: tuple[tuple[Integrand, int], ...]
) -> tuple[slice, slice, Array]:
    """Return the parts of the test and the trial jet that integrands use, and their unit values."""
    units = np.vstack([_unit_values(integrand, rank, dimension) for integrand, rank in ranks])
    used = np.argwhere(units.any(axis=0))
    test, trial = map(slice, used.min(axis=0), used.max(axis=0) + 1)
    return test, trial, units[:, test, trial].copy()


@cache
def _unit_values(integrand: Integrand, rank: int, dimension: int) -> Array:
    """Return an integrand's value for unit arguments, as [coefficient's entry][test][trial]."""
    mesh, shape = ufl.Mesh(coordinate_element(dimension)), (dimension,) * rank
    elements = (
        basix.ufl.element("Lagrange", CELLS[dimension], 2, shape=s) for s in ((), (), shape)
    )
    u, v, coefficient = (ufl.Coefficient(ufl.FunctionSpace(mesh, each)) for each in elements)
    entry, test, trial = np.indices((dimension**rank, dimension + 1, dimension + 1))

    def jet(chosen: Any) -> Callable[..., Array]:
        return lambda _, axes=(-1,): 1.0 * (chosen == 1 + axes[0])

    units = 1.0 * np.equal.outer(np.arange(dimension**rank).reshape(shape), entry)
    return integrand(u, v, coefficient)(None, {u: jet(trial), v: jet(test), coefficient: units})
