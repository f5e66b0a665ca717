"""A particle crosses a radial cloak in a general medium by the cloak's hops, under any drift."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from fpcloak.arrays import Array
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles import hooks
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import Key, uniform
from fpcloak.particles.numerics.vectors import Vector, dot
from fpcloak.particles.radial.exit_laws import ALIGNMENT, CHANCE, RadialGrid, drift_responses
from fpcloak.particles.radial.nested_spheres import NestedSpheres, Rows, drifting_spheres
from fpcloak.particles.radial.sphere_hops import hop, pace
from fpcloak.particles.tables.small_features import SmallFeatures, step_on_circle
from fpcloak.particles.tables.step_limits import StepLimits


class CloakTable(NamedTuple):
    """The tables for crossing a radial cloak that lies in a general medium."""

    spheres: NestedSpheres
    responses: Array  # [row][the log of the odds, the angle], for a unit drift
    centre: Vector
    core_radius: float
    outer_radius: float
    zone: int
    outside: int  # the zone around it
    decay: float


def cloak_of(
    scaled: ScaledCase, limits: StepLimits, features: SmallFeatures, interval: float = math.inf
) -> tuple[CloakTable, RadialGrid, Rows] | None:
    """Return the tables of the medium's radial cloak with their grid, or None if it has none."""
    medium, radial = scaled.case.general, scaled.radial
    zone = next((number for number, each in medium.materials.items() if each.radial), None)
    if zone is None:
        return None
    edges, (edge, shift) = medium.edges, medium.edges.images()
    is_rim = (edges.sides[edge, 0] == zone) & ~shift.any(axis=1)
    others = edges.curves[edge[~is_rim]].shifted(shift[~is_rim]).polylines(0.01)
    clearance = shapely.distance(others, shapely.Point(scaled.centre)).min() - radial.outer_radius
    speed = np.linalg.norm(medium.materials[zone].velocity(medium.probes(zone)[0]), axis=1).max()
    rate = hooks.loss_rate(medium.materials[zone], scaled.centre[None])[0]
    longest = 0.3 * limits.field / max(speed, math.sqrt(rate) / 3, 1e-9)
    in_a_leg = limits.in_a_leg or math.inf
    at_rim = step_on_circle(features, scaled.centre, radial.outer_radius)
    spheres, grid, rows = drifting_spheres(scaled, clearance, longest, at_rim, in_a_leg, interval)
    responses = np.array([drift_responses(grid, a, b)[start - a - 1] for a, start, b in rows])
    centre, outside = (
        (scaled.centre[0], scaled.centre[1], 0.0),
        int(edges.sides[edge[is_rim][0], 1]),
    )
    table = CloakTable(
        spheres,
        responses,
        centre,
        radial.core_radius,
        radial.outer_radius,
        zone,
        outside,
        float(rate),
    )
    return table, grid, rows


@inlined
def sphere_radius(cloak: CloakTable, row: int) -> float:
    return cloak.spheres.radius_quantiles[row, 1, 0]


@inlined
def drifting_hop(
    cloak: CloakTable, row: int, direction: Vector, drift: Vector, words: Key
) -> tuple[int, float, float, Vector]:
    """Draw a hop from the sphere ``row`` of a cloak, with the first-order effect of a drift.

    It returns the side (0 inner, 1 outer), the duration, the clock on which the direction has
    diffused, and the new direction.
    """
    laws, aside = cloak.spheres.laws[row], (-direction[1], direction[0], 0.0)
    inner = laws[0, CHANCE]
    paced = pace(
        inner * laws[0, ALIGNMENT] + (1 - inner) * laws[1, ALIGNMENT], direction, direction, 2
    )
    tilt = paced * cloak.responses[row, 0] * dot(drift, direction)
    word = words[0]
    if tilt != 0 and 0 < inner < 1:
        # Move the word within its range, so that the inner side has the tilted chance.
        tilted = inner / (inner + (1 - inner) * math.exp(smaller(larger(tilt, -3.0), 3.0)))
        chance = uniform(word)
        chance = (
            chance * inner / tilted
            if chance < tilted
            else 1 - (1 - chance) * (1 - inner) / (1 - tilted)
        )
        word = np.uint32(smaller(chance * 2.0**32, 2.0**32 - 1))
    side, duration, clock, end = hop(cloak.spheres, row, 0.0, direction, (word, words[1]), 2)
    angle = paced * cloak.responses[row, 1] * dot(drift, aside)
    scale = 1 / math.sqrt((end[0] ** 2 + end[1] ** 2) * (1 + angle * angle))
    turned = (scale * (end[0] - angle * end[1]), scale * (end[1] + angle * end[0]), 0.0)
    return side, duration, clock, turned
