"""Find how far the truth may lie from a fit with free maps.

The penalty is read as what was believed beforehand, so the error covers the bias of smoothing. It
is averaged over the weights that the data allow. But those weights hold only where the data see the
map. So a second part is added: what the data would miss of broad features of a fixed size. A
third part is for steps and other detail that the grid cannot hold.

Curves and arrivals are not linear in a map over the range that they leave open. What the parabola
misses over that range counts as further noise, as in the method of approximation errors.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import Parabola
from fpcloak.search.maps.weights import PenalisedParabola, factored

DRAWS = 48
# A key is not determined if its variance falls by this factor when the limits count 100 times more.
_SET_BY_THE_LIMITS = 2.0
_FAINT = 1e-4

# The range is narrowed in at most so many rounds of so many solves, while it shrinks by this much.
_MOST_ROUNDS, _SOLVES, _SAME_RANGE = 6, 32, 0.85

type Terms = Callable[[list[Array]], list[Array | None]]


class Posterior:
    """This holds the ``covariance`` of the truth about a fit's point, and ``draws`` of their gap.

    Both have only the ``free`` coordinates. ``of_noise`` is the part of each variance that the
    noise of the data causes. The ``undetermined`` keys are held by nothing but their limits.
    """

    def __init__(self, penalised: PenalisedParabola, weights: Array) -> None:
        self._penalised, random = penalised, np.random.default_rng(0)
        self.free = penalised.free
        self._damping, free = penalised.damping(_FAINT), penalised.free
        self._variance = penalised.parabola.variance[free][:, free]
        likely = penalised.likely_weights(weights)[0]
        unseen = np.hstack([self._unseen(), self._unresolved()])
        self.covariance, self.of_noise = unseen @ unseen.T, np.zeros(len(free))
        self.draws = random.standard_normal((DRAWS, unseen.shape[1])) @ unseen.T
        distinct, which = np.unique(likely, axis=0, return_inverse=True)
        for number, own in enumerate(distinct):
            share, rows = np.mean(which == number), np.resize(which == number, DRAWS)
            shift, root, of_noise = self._given(own)
            self.covariance += share * (root @ root.T + np.outer(shift, shift))
            self.of_noise += share * of_noise
            self.draws[rows] += shift + random.standard_normal((rows.sum(), len(free))) @ root.T
        loose, tight = (self._inverse(weights, s).diagonal() for s in (_FAINT, 100 * _FAINT))
        keys = penalised.keys
        self.undetermined = keys[loose[keys] > _SET_BY_THE_LIMITS * tight[keys]]

    def _inverse(self, weights: Array, strength: float = _FAINT) -> Array:
        penalised = self._penalised
        curvature = penalised.information + penalised.penalty(weights) + penalised.damping(strength)
        return cho_solve(factored(curvature), np.eye(len(curvature)))

    def _given(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return for some weights the way to their top, a root of the covariance, and its noise."""
        penalised, inverse = self._penalised, self._inverse(weights)
        curvature, gradient = penalised.system(weights)
        spread = self._variance + penalised.penalty(weights) + self._damping
        root = inverse @ np.tril(factored(spread)[0])
        of_noise = (inverse @ self._variance * inverse).sum(axis=1)
        return cho_solve(factored(curvature), gradient), root, of_noise

    def _unresolved(self) -> Array:
        """Return the independent errors [coordinate][coordinate] from detail between the nodes."""
        penalised, variances = self._penalised, np.zeros(len(self.free))
        for each, part in zip(penalised.model.maps, penalised.parts, strict=True):
            variances[part] = each.unresolved(penalised.point[part])
        return np.diag(np.sqrt(variances))

    def _unseen(self) -> Array:
        """Return the errors [coordinate][feature] left by a fit of the maps' broad features."""
        penalised, every = self._penalised, np.eye(len(self._damping))
        pairs = list(zip(penalised.model.maps, penalised.parts, strict=True))
        levels = [every[:, part] @ each.modes[:, :1] for each, part in pairs]
        features = np.hstack([every[:, part] @ each.features for each, part in pairs])
        design = np.hstack([features, every[:, penalised.keys], *levels])
        curvature = design.T @ (penalised.information + self._damping) @ design
        amplitudes = np.eye(len(curvature), features.shape[1])
        return design @ cho_solve(factored(curvature + amplitudes @ amplitudes.T), amplitudes)


def posterior_of(model: MapModel, parabola: Parabola, weights: Array, terms: Terms) -> Posterior:
    """Return the posterior about a parabola's point, given the likelihood's terms. Collective."""
    of_maps = slice(len(model.keys), len(model.guess))
    parabola = parabola.tempered(of_maps)
    if not parabola.is_bent:
        return Posterior(PenalisedParabola(model, parabola), weights)
    # The widest range comes first, since quite another map may explain the data as well.
    moves, size = _to_unrelated_maps(model, parabola.point), np.inf
    for _ in range(_MOST_ROUNDS):
        widened = parabola.with_noise(_remainders(model, parabola, moves, terms))
        posterior = Posterior(PenalisedParabola(model, widened), weights)
        moves[:, posterior.free] = posterior.draws[:_SOLVES]
        size, before = np.sqrt(np.mean(moves[:, of_maps] ** 2)), size
        if size > _SAME_RANGE * before:
            break
    return posterior


def _to_unrelated_maps(model: MapModel, point: Array) -> Array:
    """Return moves [draw][coordinate] to maps that share only their mean with the point's."""
    moves, random = np.zeros((_SOLVES, len(point))), np.random.default_rng(0)
    for each in model.maps:
        features = random.standard_normal((_SOLVES, each.features.shape[1])) @ each.features.T
        moves[:, each.part] = point[each.part].mean() - point[each.part] + features
    return moves


def _remainders(model: MapModel, parabola: Parabola, moves: Array, terms: Terms) -> Array:
    """Return what the parabola misses after each move that leads to a possible case."""
    points = np.clip(parabola.point + moves, *parabola.limits)
    pairs = zip(terms(list(points[:, : len(model.guess)])), points - parabola.point, strict=True)
    found = [parabola.remainder(there, move) for there, move in pairs if there is not None]
    if len(found) < len(moves) / 4:
        raise ComputationError(
            f"The error of {model.maps[0].path} cannot be found, since most of the maps that the "
            "data allow cannot be solved. Narrow its limits."
        )
    return np.array(found)
