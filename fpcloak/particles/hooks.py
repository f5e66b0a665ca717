"""Say what each term does to a particle, and how it limits the step.

A term's hook adds to one of two *effects*, which are what the tables hold beside √D: the mean
velocity, and the rate of loss. Steps are limited by their sums, since two drifts may cancel.
Potential steps and membranes act at edges, and are in ``tables.edge_table``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.general.zones import Material
from fpcloak.model.terms import Support


class Effect(NamedTuple):
    """An effect bends the density over a length, which a hop that ignores it must stay within."""

    inverse_length: Callable[[Array, Array], Array]  # of the effect and the least eigenvalue of D


class Hook(NamedTuple):
    """A hook gives what a term adds to an effect, at points [point][axis] of a material."""

    effect: Effect
    values: Callable[[Material, Array], Array]


MOVES = Effect(lambda velocity, slowest: np.linalg.norm(velocity, axis=1) / slowest)
REMOVES = Effect(lambda rate, slowest: np.sqrt(rate / slowest))

HOOKS = {
    "drift": Hook(MOVES, Material.velocity),
    "potential": Hook(MOVES, Material.drift_of_potential),
    "diffusivity": Hook(MOVES, Material.drift_of_noise),
    "decay": Hook(REMOVES, lambda material, points: material.values("decay", points)),
}
_SUPPORT = Support(
    HOOKS, "The particles have no hook for {key}. Use the finite elements alone (solve)."
)


def _summed(effect: Effect, material: Material, points: Array) -> Array:
    _SUPPORT.require(material.terms)
    first, *others = (h.values(material, points) for h in HOOKS.values() if h.effect is effect)
    return sum(others, first)


def drift(material: Material, points: Array) -> Array:
    """Return a particle's mean velocity [D0/L] at each point, with the noise's own drift."""
    return _summed(MOVES, material, points)


def loss_rate(material: Material, points: Array) -> Array:
    """Return the rate [D0/L²] at which a particle at each point is lost."""
    return _summed(REMOVES, material, points)


def inverse_length(material: Material, points: Array, slowest: Array) -> Array:
    """Return one over the length [L] on which the effects and a varying D bend the density.

    ``slowest`` is the least eigenvalue of D/D0 at the points.
    """
    of_effects = (e.inverse_length(_summed(e, material, points), slowest) for e in (MOVES, REMOVES))
    if material.tensor.uniform:
        return sum(of_effects, np.zeros(len(points)))
    return sum(of_effects, np.abs(material.gradient(points)).max(axis=(1, 2, 3)) / slowest)
