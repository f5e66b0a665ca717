"""Uniform layers in 1D between absorbing walls, by transfer matrices and Talbot's contour."""

import numpy as np
from scipy.linalg import expm

_CELL = {"width": 0.5, "diffusivity": 0.2, "potential": -1.0, "decay": 0.5, "membrane": 3.0}
# The case slab-fick. Its source lies after the first of these.
SLAB = [each | {"drift": 1.0} for each in ({"width": 0.5}, {"width": 0.3}, _CELL, {"width": 0.7})]


def absorbed(layers, start, times, alpha=1.0):
    """The fractions [left, right][time], from a start that many layers from the left.

    A layer is a dictionary. Its ``membrane`` lies on both of its ends, and is its own.
    """

    def transform(s):
        before, after = (
            _across(part, layers, s, alpha) for part in (range(start), range(start, len(layers)))
        )
        left = -after[0, 1] / (after @ before)[0, 1]  # J at the left wall, where P = 0
        return np.array([-left, left * (after @ before)[1, 1] + after[1, 1]]) / s

    return np.transpose([_inverted(transform, time) for time in times])


def _share(layer, alpha):
    return layer.get("diffusivity", 1) ** (alpha - 1) * np.exp(-layer.get("potential", 0))


def _across(numbers, layers, s, alpha):
    """The matrix that takes (P/share, J) from the left of these layers to their right."""
    matrix = np.eye(2)
    for number in numbers:
        layer = {"diffusivity": 1, "drift": 0, "decay": 0} | layers[number]
        share, (d, v, k) = (
            _share(layer, alpha),
            (layer[key] for key in ("diffusivity", "drift", "decay")),
        )
        within = expm(layer["width"] * np.array([[v / d, -1 / (share * d)], [-(s + k) * share, 0]]))
        ends = [np.eye(2), np.eye(2)]
        for end, outside in zip(ends, (number - 1, number + 1), strict=True):
            if "membrane" in layer:
                end[0, 1] = -1 / (layer["membrane"] * _share(layers[outside], alpha))
        matrix = ends[1] @ within @ ends[0] @ matrix
    return matrix


def _inverted(transform, time, count=20):
    angles = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    cotangents = 1 / np.tan(0.6407 * angles)
    nodes = count * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
    values = np.array([transform(node / time) for node in nodes])
    return (2 * np.exp(nodes) * slopes / time @ values).imag
