"""A function as quadratics on a tree of boxes, which are small where it varies quickly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags

# Points [point][axis] → values [point][component].
type Function = Callable[[Array], Array]
# Exact values, the errors of the fit, and the patch's size → the errors over what is allowed.
type Misfit = Callable[[Array, Array, float], Array]

_POINTS_IN_CACHE = 4096


@dataclass(frozen=True, eq=False)
class Patches:
    """A function as quadratics on the leaves of a tree of boxes.

    The first nodes are a grid of ``counts`` boxes that fills ``bounds``, the last axis fastest. A
    node's entry in ``tree`` is the first of its 2ᵈ children, or else −1 − its patch.
    """

    bounds: Array
    counts: Counts
    tree: Counts
    values: Array  # [patch][3ᵈ points][component]
    centres: Array  # [patch][axis]
    sides: Array  # [patch][axis]
    used: Flags  # whether a patch reaches into the function's domain
    resolved: bool


def _lattice(steps: tuple[float, ...], dimension: int) -> Array:
    return np.array(list(product(steps, repeat=dimension)))


def _basis(local: Array) -> Array:
    """Return the Lagrange quadratics at coordinates in [0, 1]ᵈ, as [3ᵈ][point]."""
    lines = [np.array([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)]) for t in local.T]
    return reduce(lambda a, b: (a[:, None] * b).reshape(3 * len(a), len(local)), lines)


def _interpolated(values: Array, home: Counts, local: Array) -> Array:
    """Return the quadratics' values [point][component] at coordinates in the boxes ``home``."""
    by_node = np.ascontiguousarray(values.transpose(1, 2, 0))
    total = np.empty((values.shape[2], len(home)))
    for start in range(0, len(home), _POINTS_IN_CACHE):
        block = slice(start, start + _POINTS_IN_CACHE)
        around = by_node.take(home[block], axis=2)
        total[:, block] = np.einsum("np,ncp->cp", _basis(local[block]), around)
    return total.T


def fitted(
    function: Function,
    misfit: Misfit,
    contains: Callable[[Array], Flags],
    probes: Array,
    bounds: Array,
    first_size: Array | float,
    most_patches: int,
) -> Patches:
    """Return patches whose boxes are halved until the fit holds at and between the ``probes``.

    ``function`` must be finite in all of ``bounds``, but only what ``contains`` says is checked.
    """
    dimension = bounds.shape[1]
    counts = np.ceil(np.ptp(bounds, axis=0) / first_size - 1e-9).astype(np.int64)
    sides, halves = np.ptp(bounds, axis=0) / counts, _lattice((0, 1), dimension)
    corners = bounds[0] + np.array(list(np.ndindex(*counts))) * sides
    cells = np.clip(((probes - bounds[0]) / sides).astype(np.int64), 0, counts - 1)
    home, exact = np.ravel_multi_index(tuple(cells.T), tuple(counts)), function(probes)
    tree: list[Counts] = []
    leaves: list[tuple[Array, Array, Array, Flags]] = []
    resolved = True
    while len(corners):
        nodes = corners[:, None] + _lattice((0, 0.5, 1), dimension) * sides
        values = function(nodes.reshape(-1, dimension)).reshape(len(corners), 3**dimension, -1)
        local = (probes - corners.T.take(home, axis=1).T) / sides
        errors = _interpolated(values, home, local) - exact
        worst = _misfit_between(function, misfit, contains, corners, sides, values)
        np.maximum.at(worst, home, misfit(exact, errors, sides.max()))
        done = sum(len(leaf[0]) for leaf in leaves)
        affordable = max(most_patches - done - len(corners), 0) // (2**dimension - 1)
        split = (worst > 1) & (sides.max() > 1e-7)
        split[np.argsort(-worst)[affordable:]] = False
        resolved &= not (worst[~split] > 10).any()
        first_child = sum(map(len, tree)) + len(corners) + 2**dimension * (np.cumsum(split) - 1)
        tree.append(np.where(split, first_child, -done - np.cumsum(~split)))
        kept = corners[~split]
        leaves.append((values[~split], kept + sides / 2, sides + 0 * kept, worst[~split] >= 0))
        moving = split[home]
        child = (local[moving] >= 0.5) @ 2 ** np.arange(dimension)[::-1]
        home = 2**dimension * (np.cumsum(split) - 1)[home[moving]] + child
        probes, exact, sides = probes[moving], exact[moving], sides / 2
        corners = (corners[split][:, None] + halves * sides).reshape(-1, dimension)
    values, centres, sizes, used = map(np.concatenate, zip(*leaves, strict=True))
    return Patches(bounds, counts, np.concatenate(tree), values, centres, sizes, used, resolved)


def _misfit_between(
    function: Function,
    misfit: Misfit,
    contains: Callable[[Array], Flags],
    corners: Array,
    sides: Array,
    values: Array,
) -> Array:
    """Return each box's worst misfit where a quadratic is poorest, or −1 if that is outside."""
    local = _lattice((0.21, 0.79), len(sides))
    points = (corners[:, None] + local * sides).reshape(-1, len(sides))
    inside, ratios = contains(points), np.full(len(points), -1.0)
    if inside.any():
        exact = function(points[inside])
        fit = (_basis(local).T @ values).reshape(len(points), -1)[inside]
        ratios[inside] = misfit(exact, fit - exact, sides.max())
    return ratios.reshape(len(corners), -1).max(axis=1)


def extended(function: Function, probes: Array) -> Function:
    """Return the function with its value at the nearest probe wherever it is not finite."""
    from scipy.spatial import KDTree

    tree = cache(lambda: KDTree(probes))

    def finite(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.array(function(points))
        if not np.isfinite(values).all():
            failed = ~np.isfinite(values).all(axis=1)
            values[failed] = function(probes[tree().query(points[failed])[1]])
        return values

    return finite
