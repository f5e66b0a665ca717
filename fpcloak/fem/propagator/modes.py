"""Reduce M du/dt + K u = 0 to its slow modes, and follow those to any time.

The modes of the first case are found once. For each case near it, one solve with K + shift·M bends
them to that case's own kinks, and the equation is projected on the result. So its answers are
smooth in the keys, whichever modes cross. Under a drift, the transposed solve gives the tests.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array

# Up to so many unknowns all modes are found at once, and above it a block of them is iterated.
_FEW_UNKNOWNS, _OVERSAMPLING, _ROUNDS, _FILTER_DEGREE = 1500, 1.2, 2, 4

# A derivative by a matrix, as V and U [unknown][mode]. A change δ of that adds Σ V∘(δ U).
type Pair = tuple[Array, Array]


def _factors(matrix: Any, threshold: float = 0.01) -> Any:
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", threshold, options=options)


def _balanced(stiffness: Any, mass: Any) -> tuple[Any, Any, Array]:
    """Return the symmetric parts of K and M, scaled so that M has a unit diagonal."""
    scale = sparse.diags_array(factors := mass.diagonal() ** -0.5)
    return *(scale @ (each + each.T) @ scale / 2 for each in (stiffness, mass)), factors


def modes_below(stiffness: Any, mass: Any, rate: float) -> int:
    """Return how many modes are slower than a rate, by Sylvester's law of inertia."""
    stiffness, mass, _ = _balanced(stiffness, mass)
    return int((_factors(stiffness - rate * mass, 0.0).U.diagonal() < 0).sum())


def slowest_modes(stiffness: Any, mass: Any, count: int, rate: float) -> Array:
    """Return the symmetric part's slowest modes [unknown][mode], which reach to about a rate."""
    (stiffness, mass, factors), size, shift = _balanced(stiffness, mass), mass.shape[0], rate
    while modes_below(stiffness, mass, -shift / 2):  # as a drift into a wall may cause
        shift *= 4
    shifted, block = stiffness + shift * mass, int(_OVERSAMPLING * count) + 10
    # Lifetimes are the eigenvalues, so that the slowest modes have the most digits.
    if size <= max(_FEW_UNKNOWNS, 2 * block):
        lifetimes, modes = linalg.eigh(mass.toarray(), shifted.toarray())
    else:
        solve, bound = _factors(shifted).solve, 1 / (_OVERSAMPLING * rate + shift)
        modes = np.random.default_rng(0).normal(size=(size, block))
        for _ in range(_ROUNDS):
            # Chebyshev's polynomial damps the lifetimes from 0 to the bound.
            before = solve(mass @ modes)
            modes = 2 / bound * solve(mass @ before) - before
            for _ in range(_FILTER_DEGREE - 1):
                before, modes = modes, 4 / bound * solve(mass @ modes) - 2 * modes - before
            lifetimes, turn = linalg.eigh(modes.T @ (mass @ modes), modes.T @ (shifted @ modes))
            modes, bound = modes @ turn, lifetimes[0]
    return factors[:, None] * modes[:, -count:] / np.sqrt(lifetimes[-count:])


class SlowModes:
    """In these modes, u = ``trial``·c follows dc/dt = −A c, and a load b starts c at ``test``ᵀb.

    Times are counted without the slowest decay, ``least_rate``, so that nothing underflows.
    """

    def __init__(
        self, stiffness: Any, mass: Any, first: Array, shift: float, is_symmetric: bool
    ) -> None:
        self.stiffness, self.mass, self.shift, self._first = stiffness, mass, shift, first
        self._factors, self.is_symmetric = _factors(stiffness + shift * mass), is_symmetric
        bent = self._solved(mass @ first)
        small_mass = bent.T @ (mass @ bent)
        if is_symmetric:
            rates, self._turn = linalg.eigh(bent.T @ (stiffness @ bent), small_mass)
            self.trial = self.test = bent @ self._turn
            self.least_rate, self._rates = float(rates[0]), rates - rates[0]
        else:
            self._turn = linalg.inv(linalg.cholesky((small_mass + small_mass.T) / 2))
            self.trial, test = bent @ self._turn, self._solved(mass.T @ first, "T")
            self._test_turn = linalg.inv((mass @ self.trial).T @ test)
            self.test = test @ self._test_turn
            self._generator = self.test.T @ (stiffness @ self.trial)
            self.least_rate = self._slowest_rate()
            self._generator -= self.least_rate * np.eye(len(small_mass))
        self._halves: dict[float, Array] = {}

    def _solved(self, rights: Array, transposed: str = "N") -> Array:
        return np.ascontiguousarray(self._factors.solve(np.asfortranarray(rights), transposed))

    def _slowest_rate(self) -> float:
        """Return about the slowest rate of decay, by a few inverse iterations."""
        size = len(self._generator)
        factors, vector = (
            linalg.lu_factor(self._generator + self.shift * np.eye(size)),
            np.ones(size),
        )
        for _ in range(30):
            vector = linalg.lu_solve(factors, vector / np.linalg.norm(vector))
        return max(1 / float(np.linalg.norm(vector)) - self.shift, 0.0)

    def halfway(self, rows: Array, duration: float, backwards: bool = False) -> Array:
        """Return states [state][mode] after half a duration, or what is read from them before."""
        if self.is_symmetric:
            return rows * np.exp(-self._rates * duration / 2)
        if duration not in self._halves:
            self._halves[duration] = linalg.expm(-self._generator * duration / 2)
        return rows @ (self._halves[duration] if backwards else self._halves[duration].T)

    def evolved(self, rows: Array, duration: float, backwards: bool = False) -> Array:
        return self.halfway(self.halfway(rows, duration, backwards), duration, backwards)

    @cached_property
    def generator(self) -> Array:
        """The matrix A."""
        own = np.diag(self._rates) if self.is_symmetric else self._generator
        return own + self.least_rate * np.eye(len(own))

    def change(self, of_generator: Array, duration: float, backwards: bool = False) -> Array:
        """Return the change of exp(−Aτ) for a change of A, or the adjoint of that map."""
        if not self.is_symmetric:
            own = self._generator.T if backwards else self._generator
            return linalg.expm_frechet(
                -duration * own, -duration * of_generator, compute_expm=False
            )
        return of_generator * self._divided_differences(duration)

    def _divided_differences(self, duration: float) -> Array:
        if duration not in self._halves:
            rates = self._rates * duration
            gaps = np.maximum(np.abs(rates[:, None] - rates), 1e-300)
            slower = np.exp(-np.minimum(rates[:, None], rates))
            self._halves[duration] = duration * slower * np.expm1(-gaps) / gaps
        return self._halves[duration]

    def through_the_bases(self, of_trial: Array, of_test: Array) -> tuple[list[Pair], list[Pair]]:
        """Turn derivatives by the two bases into those by K and by M, on which they depend."""
        adjoint = self._solved(of_trial + of_test if self.is_symmetric else of_trial, "T")
        of_stiffness = [(-adjoint, self.trial)]
        of_mass = [(adjoint, self._first @ self._turn - self.shift * self.trial)]
        if not self.is_symmetric:
            adjoint = self._solved(of_test)
            of_stiffness += [(-self.test, adjoint)]
            of_mass += [(self._first @ self._test_turn - self.shift * self.test, adjoint)]
        return of_stiffness, of_mass
