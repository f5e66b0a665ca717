"""Expand ln L to second order about a point, for all the data and for each fold of them.

A parabola's coordinates are those of the point, and then each free amplitude and offset.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fpcloak.arrays import Array

FOLDS = 8
# A direction is idle if it has less information than the first number, across the limits or across
# so many of the errors that each coordinate would have alone.
_IDLE, _REACH = 0.01, 100.0


@dataclass(frozen=True, eq=False)
class ParabolaPart:
    """A part has one data set's ``gradients`` [fold][coordinate] and ``informations`` by fold.

    ``variance`` is the covariance of their whole gradient. Curves and arrivals depend on a map far
    from linearly. Given the terms after a move, and that move, their ``remainder`` is the gradient
    that the nonlinear part of their change amounts to.
    """

    gradients: Array
    informations: Array
    variance: Array
    remainder: Callable[[Array, Array], Array] | None = None

    def tempered(self, coordinates: slice) -> Self:
        """Return the part that counts less if its gradient scatters more than it claims to."""
        claimed = self.informations.sum(axis=0).diagonal()[coordinates].sum()
        scatter = self.variance.diagonal()[coordinates].sum()
        share = claimed / scatter if scatter > claimed else 1.0
        remainder = self.remainder
        return type(self)(
            share * self.gradients,
            share * self.informations,
            share**2 * self.variance,
            remainder and (lambda terms, move: share * remainder(terms, move)),
        )


def part_of(slopes: Array, pulls: Array, weights: Array) -> ParabolaPart:
    """Return the part of rows with ``slopes`` [row][coordinate].

    ``pulls`` and ``weights`` [fold][row] are what each adds to the gradient and the information.
    """
    informations = []
    for own in weights:
        rows = slopes[own > 0] * np.sqrt(own[own > 0])[:, None]
        informations.append(rows.T @ rows)
    return ParabolaPart(pulls @ slopes, np.array(informations), np.sum(informations, axis=0))


@dataclass(frozen=True, eq=False)
class Parabola:
    """This is ln L near a ``point`` within limits, as the sum of some ``parts``.

    The coordinates that are ``held`` do not move.
    """

    point: Array
    lower: Array
    upper: Array
    parts: list[ParabolaPart]
    held: list[int]

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def gradients(self) -> Array:
        return np.sum([part.gradients for part in self.parts], axis=0)

    @property
    def informations(self) -> Array:
        return np.sum([part.informations for part in self.parts], axis=0)

    @property
    def variance(self) -> Array:
        return np.sum([part.variance for part in self.parts], axis=0)

    @property
    def is_bent(self) -> bool:
        """Whether some of its data depend on the maps far from linearly."""
        return any(part.remainder for part in self.parts)

    def remainder(self, terms: Array, move: Array) -> Array:
        """Return the gradient that the parabola misses after a ``move``, where it has ``terms``."""
        return np.sum([each.remainder(terms, move) for each in self.parts if each.remainder], 0)

    def tempered(self, coordinates: slice) -> Self:
        """Return the parabola whose information in some coordinates is what the data hold."""
        return replace(self, parts=[part.tempered(coordinates) for part in self.parts])

    def with_noise(self, remainders: Array) -> Self:
        """Return the parabola in which ``remainders`` [draw][coordinate] count as further noise.

        It has no folds.
        """
        bent = replace(self, parts=[part for part in self.parts if part.remainder])
        root, back = bent._whitening()
        whitened = remainders @ back
        noise = whitened.T @ whitened / len(whitened)
        kept = root.T @ np.linalg.inv(np.eye(len(root)) + noise)
        variance = kept @ (back.T @ bent.variance @ back + noise) @ kept.T
        information = kept @ root
        parts = [
            ParabolaPart(p.gradients.sum(0)[None], p.informations.sum(0)[None], p.variance)
            for p in self.parts
            if not p.remainder
        ]
        gradient = kept @ (bent.gradients.sum(axis=0) @ back)
        symmetric = (information + information.T) / 2, (variance + variance.T) / 2
        parts.append(ParabolaPart(gradient[None], symmetric[0][None], symmetric[1]))
        return replace(self, parts=parts)

    def _whitening(self) -> tuple[Array, Array]:
        """Return a root R of the information, with RᵀR as that, and its inverse from the right.

        It leaves out the held keys, and the directions whose slopes are only rounding. Their
        gradients would look significant.
        """
        information = self.informations.sum(axis=0)
        own = _REACH / np.sqrt(np.maximum(information.diagonal(), 1e-200))
        scales = np.minimum(self.upper - self.lower, own)
        is_free = ~np.isin(range(len(scales)), self.held)
        values, directions = np.linalg.eigh(information * np.outer(*2 * [scales * is_free]))
        sizes, directions = np.sqrt(values[values > _IDLE]), directions[:, values > _IDLE]
        return (directions * sizes).T / scales, directions / sizes * scales[:, None]
