"""This module finds the edges of an image towards which steps must shorten, and by how much.

Taking the axes in turn is exact where the four voxels round an edge are a product of two rows.
Elsewhere u varies as r^λ with the distance r from the edge, and steps of deviation σ leave a bias
of order σ^(2λ). Steps that shrink in proportion to r are as good as exact, and their number grows
only as the logarithm of the shortest.
"""

import math
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array
from fpcloak.model.voxels.narrow_places import has_lone_necks
from fpcloak.model.voxels.texture import bent_edges
from fpcloak.model.voxels.voxel_medium import VoxelMedium

# The bits of a voxel's code: which of its vertices a sharp edge reaches, which of its own edges are
# sharp, and how often the deviation of its shortest step is halved.
EDGE_SHIFT, HALVINGS_SHIFT = 8, 20
# A place in a voxel, which is a double, resolves steps that were halved so often.
MOST_HALVINGS = 36

# Steps of σ voxels leave a bias in A(t) of up to this times σ^(2λ), where the edges of features
# one voxel wide decide the flux. Those at the edge itself get this share of the tolerance.
_BIAS, _OF_TOLERANCE = 0.4, 0.5
# Round a single voxel λ is at least this. It is lower where good conductors touch along an edge.
_RE_ENTRANT = 2 / 3
# The conductivities that stand for holes.
_NONE, _PERFECT = 1e-40, 1e40


class SharpEdges:
    """The edges of an image at which the solution is singular, and how short steps must be there.

    ``deviation`` [L] is that of an ordinary step beside a face. Steps keep ``margin`` deviations
    away from a sharp edge.
    """

    def __init__(self, medium: VoxelMedium, tolerance: float, deviation: float) -> None:
        self._medium, self._tolerance = medium, tolerance
        self._deviation = deviation / medium.spacing.min()
        self.margin = math.sqrt(2 * math.log(1 / min(tolerance, 0.1)))
        self._lowest_exponent = 1.0
        self._with_necks = has_lone_necks(medium)
        has_sinks = (medium.reactivities[len(medium.box.walls) :] > 0).any()
        is_mixed = np.ptp(medium.conductivity[medium.filled]) > 0
        self._planes = list(combinations(range(medium.dimension), 2))
        self._halvings = []
        if has_sinks or is_mixed or self._with_necks:
            self._halvings = [self._halvings_across(plane) for plane in self._planes]

    @property
    def unresolved(self) -> float:
        """Return the share of the flux through the worst contact that the shortest steps miss."""
        return (self._deviation / 2**MOST_HALVINGS) ** (2 * self._lowest_exponent)

    def codes(self) -> NDArray[np.int32]:
        """Return each voxel's code, or an empty array if no edge is sharp."""
        if not any(halvings.any() for halvings in self._halvings):
            return np.zeros(0, np.int32)
        shape, axes = self._medium.grid.shape, tuple(range(self._medium.dimension))
        codes, at_vertices = np.zeros(shape, np.int32), np.zeros(shape, np.uint8)
        for number, (plane, halvings) in enumerate(zip(self._planes, self._halvings, strict=True)):
            at_vertices = np.maximum(at_vertices, halvings)
            for along in set(axes) - set(plane):
                at_vertices = np.maximum(at_vertices, np.roll(halvings, 1, along))
                for bit, of_corner in enumerate(_at_corners(halvings, plane)):
                    codes[of_corner > 0] |= 1 << (EDGE_SHIFT + 4 * number + bit)
        most = np.zeros(shape, np.uint8)
        for bit, of_corner in enumerate(_at_corners(at_vertices, axes)):
            codes[of_corner > 0] |= 1 << bit
            most = np.maximum(most, of_corner)
        return (codes | most.astype(np.int32) << HALVINGS_SHIFT).ravel()

    def _halvings_across(self, plane: tuple[int, int]) -> NDArray[np.uint8]:
        """Return the halvings for the edge at each voxel's lowest corner in this plane."""
        grid = self._medium.grid
        halvings = np.zeros(grid.size, np.uint8)
        for edges, phases in bent_edges(grid, self._medium.filled, plane):
            halvings[edges] = self._needed(phases)
        return halvings.reshape(grid.shape)

    def _needed(self, phases: Any) -> Array:
        """Return the halvings for edges that have these phases round them, [quadrant][edge]."""
        medium = self._medium
        filled, reactivity = medium.filled[phases], np.nan_to_num(medium.reactivities[phases])
        strongest = reactivity.max(axis=0)
        has_sink = strongest > 0
        # Beside the strongest sink, a weaker one counts as reflecting.
        of_holes = np.where(has_sink & (reactivity == strongest), _PERFECT, _NONE)
        exponent = edge_exponent(*np.where(filled, medium.conductivity[phases], of_holes))
        is_neck = exponent < _RE_ENTRANT - 1e-6
        is_sharp = is_neck | ((exponent < 1 - 1e-6) & (has_sink | self._with_necks))

        # A sink that reacts slowly bends u little, and its bias falls with κh/D.
        slowest = np.where(filled, medium.diffusivity[phases], np.inf).min(axis=0)
        crossing = slowest / medium.spacing.max()
        strength = np.where(has_sink, 1 - crossing / (crossing + strongest), 1.0)
        self._lowest_exponent = exponent[is_sharp].min(initial=self._lowest_exponent)
        allowed = _OF_TOLERANCE * self._tolerance / (_BIAS * np.maximum(strength, 1e-12))
        halvings = np.log2(self._deviation) - np.log2(allowed) / np.maximum(2 * exponent, 1e-3)
        return np.clip(np.ceil(halvings), 0, MOST_HALVINGS) * is_sharp


def contact_warnings(unresolved: float, tolerance: float) -> tuple[str, ...]:
    """Return a warning if the bias from ``SharpEdges.unresolved`` may be over the tolerance."""
    if (bias := _BIAS * unresolved) <= tolerance:
        return ()
    return (
        "Some voxels that touch only at a corner or an edge conduct so much better than those "
        "between them that no step resolves the contact. The particles' flux through it may be "
        f"{100 * unresolved:.0f}% too low. If such contacts carry all of the flux, the fractions "
        f"have a bias of up to {bias:.1g}, where particles.tolerance is {tolerance:g}. Lower the "
        "contrast, or make the poor conductor a reflecting hole.",
    )


def edge_exponent(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return λ at an edge that has these four conductivities round it, in order.

    It is 1 for a product of two rows, 2/3 round one hole, and 1/2 where a sink ends on a wall.
    """
    imbalance = np.abs(a * c - b * d) / np.sqrt((a + b) * (b + c) * (c + d) * (d + a))
    return 2 / np.pi * np.arccos(np.minimum(imbalance, 1))


def _at_corners(values: Any, axes: tuple[int, ...]) -> Any:
    """Yield what each voxel has at each of its corners, with the first axis counting fastest."""
    for ends in product((0, -1), repeat=len(axes)):
        yield np.roll(values, ends[::-1], axes)
