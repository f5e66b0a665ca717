"""This module draws where a particle is at an output time that falls within a step.

An exit from an ellipse is cut short there. Steps at edges and on a lattice begin and end on a few
lines and nodes, where a real path spends no time. So the place is drawn from the step's Green's
function, which says where the paths that it stands for spend theirs. The walk goes on as it was.
"""

import math

from fpcloak.particles.general.edge_hops import (
    drift_time_factor,
    either_way,
    inward_and_height,
    normal_drift,
)
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.walker import DEPARTURE, MIRRORED, Step, Walker, key_of
from fpcloak.particles.numerics.ball_exits import surviving_position
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import applied, as_matrix
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import DETAIL, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector, across, as_vector, moved, times
from fpcloak.particles.tables.edge_view import along_ray, curvature, view_of
from fpcloak.particles.tables.lattice import NO_ZONE, Lattice


@inlined
def _triangular(peak: float, top: float, chance: float) -> float:
    """Return the quantile ``chance`` of the triangular law on [0, top] whose mode is ``peak``."""
    if chance * top < peak:
        return math.sqrt(chance * top * peak)
    return top - math.sqrt((1 - chance) * top * (top - peak))


@inlined
def _leaning(back: float, slant: float, chance: float) -> float:
    """Draw one of the two heights at which a slanted departure ends, weighted by its square."""
    lean = abs(slant) / math.sqrt(1 + slant * slant)
    if 2 * chance < 1 + lean:
        return back * math.sqrt(1 + lean)
    return back * (1 - lean) / math.sqrt(1 + lean)


@inlined
def position_in_ellipse(
    tables: WalkTables, walker: Walker, step: Step, age: float, dimension: int
) -> Vector:
    """Draw the position at the time ``age`` of a path that has not yet left a step's ellipse."""
    radius, root, start = (
        1.0 * step.length,
        as_matrix(step.root, dimension),
        as_vector(step.start, dimension),
    )
    inside, walker.draws = surviving_position(
        tables.ball, age / (radius * radius), key_of(walker), 1 * walker.draws, dimension
    )
    point = moved(
        moved(start, radius, applied(root, inside)), age, as_vector(step.drift, dimension)
    )
    if step.kind == MIRRORED:
        edge = tables.geometry.edges[step.edge]
        inward, height = inward_and_height(edge, view_of(edge, point, dimension), step.zone, root)
        point = moved(point, -2 * smaller(height, 0.0), applied(root, inward))
    return point


@inlined
def position_in_layer(
    tables: WalkTables, walker: Walker, step: Step, age: float, dimension: int
) -> Vector:
    """Draw the position of a particle at the time ``age`` into a step at an edge.

    Across the layer the Green's function is a hat, tilted by the drift away from the edge. To the
    height above a convex edge, its curvature is such a drift too. Paths stay where D is low.
    """
    edge, start, zone = (
        tables.geometry.edges[step.edge],
        as_vector(step.start, dimension),
        step.zone,
    )
    root, drift = as_matrix(step.root, dimension), as_vector(step.drift, dimension)
    view, key, draws = view_of(edge, start, dimension), key_of(walker), 1 * walker.draws
    inward, height = inward_and_height(edge, view, zone, root)
    bend = (dimension - 1) * curvature(view, root, dimension)
    bend *= 1 if edge.zones[1] == zone else -1
    push = normal_drift(root, drift, inward)

    choice, signs = random_words(key, draws, DETAIL)
    height, back = (
        larger(height, 0.0),
        _leaning(1.0 * step.length, 1.0 * step.slant, uniform(choice)),
    )
    carried = push * drift_time_factor(push, height, back) * (back + height) / 2
    curved = bend * (back / 2 if step.kind == DEPARTURE else (back + 2 * height) / 6)
    top = height + back * larger(1 + carried + curved, 0.5)
    tilt = smaller(larger(((push + bend) / 2 - step.steepness) * top, -1.0), 1.0)
    while True:
        draws += 1
        where, chance = random_words(key, draws, DETAIL)
        level = _triangular(height, top, uniform(where))
        if uniform(chance) < math.exp(tilt * level / top - larger(tilt, 0.0)):
            break

    first, second = across(inward, dimension)
    aside = applied(root, either_way(first, second, signs, 0))
    aside, conormal = times(smaller(math.sqrt(2 * age), step.length), aside), applied(root, inward)
    walker.draws = draws + 1
    return moved(moved(start, 1.0, aside), along_ray(view, aside, conormal) + level, conormal)


@inlined
def _mass_of_cell(lattice: Lattice, i: int, j: int) -> float:
    zone = lattice.zones[i, j]
    return 0.0 if zone == NO_ZONE else lattice.shares[zone]


@inlined
def position_on_lattice(lattice: Lattice, walker: Walker, node: int, move: int) -> Vector:
    """Draw the position of a particle during a move from a node of the lattice.

    A move over several cells spends its time at the nodes of its line, under a hat. A node's time
    is spread over its four cells by their masses, and in each under the node's bilinear hat.
    """
    key, draws = key_of(walker), 1 * walker.draws
    walker.draws += 3
    height = lattice.zones.shape[1]
    along = height if abs(move) >= height else 1
    cells = abs(move) // along
    ahead, behind = random_words(key, draws, DETAIL)
    node += along * (int(cells * uniform(ahead)) - int(cells * uniform(behind)))
    i, j = divmod(node, height)

    sideways, upwards = random_words(key, draws + 1, DETAIL)
    on_left = _mass_of_cell(lattice, i - 1, j) + _mass_of_cell(lattice, i - 1, j - 1)
    on_right = _mass_of_cell(lattice, i, j) + _mass_of_cell(lattice, i, j - 1)
    is_left = uniform(sideways) * (on_left + on_right) < on_left
    column = i - int(is_left)
    below, above = _mass_of_cell(lattice, column, j - 1), _mass_of_cell(lattice, column, j)
    is_below = uniform(upwards) * (below + above) < below

    in_x, in_y = random_words(key, draws + 2, DETAIL)
    x = i + (-1 if is_left else 1) * _triangular(0.0, 1.0, uniform(in_x))
    y = j + (-1 if is_below else 1) * _triangular(0.0, 1.0, uniform(in_y))
    origin, spacing = lattice.origin, lattice.spacing
    return origin[0] + spacing * x, origin[1] + spacing * y, 0.0
