"""Have gmsh fill a geometry with simplices, and mesh a box with balls in it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.gmsh_session import gmsh_model, node_table

_ONLY_OUR_SIZES = {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}
_FOR_BALLS = {"Mesh.LcIntegrationPrecision": 1e-3, "Mesh.OptimizeThreshold": 0.4}
_SIMPLEX_TYPE = {2: 2, 3: 4}


@contextmanager
def mesher(options: Mapping[str, float]) -> Iterator[Any]:
    """Yield gmsh with an empty model and these options. Its failures become ``UnfitMesh``."""
    with gmsh_model({**_ONLY_OUR_SIZES, **options}) as gmsh:
        try:
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises nothing more specific
                raise
            raise UnfitMesh(f"gmsh failed ({error})") from error


def generated_simplices(gmsh: Any, dimension: int) -> tuple[Array, Counts, Counts]:
    """Mesh gmsh's model, and return its points, its cells, and the tag of each cell's region."""
    gmsh.model.mesh.generate(dimension)
    tags, points = node_table(gmsh, dimension)
    regions = [tag for _, tag in gmsh.model.getEntities(dimension)]
    nodes = [gmsh.model.mesh.getElementsByType(_SIMPLEX_TYPE[dimension], r)[1] for r in regions]
    cells = np.searchsorted(tags, np.concatenate(nodes).astype(np.int64))
    counts = [len(each) // (dimension + 1) for each in nodes]
    return points, cells.reshape(-1, dimension + 1), np.repeat(regions, counts)


def box_with_balls(
    scaled: ScaledCase,
    balls: Sequence[tuple[Array, float]],
    size: Callable[[list[float], bool], float],
    hollow: bool = False,
    circle_points: int = 7,
) -> tuple[Array, Counts, Flags]:
    """Mesh the box round some balls or discs, and their insides too unless they are ``hollow``.

    Each ball is a centre and a radius. ``size`` takes a point and whether that is inside a ball.
    Return the points, the cells, and which cells are in a ball.
    """
    dimension = scaled.dimension
    with mesher(_FOR_BALLS | {"Mesh.MinimumCirclePoints": circle_points}) as gmsh:
        inside = _add_geometry(gmsh.model.occ, scaled, balls)
        if hollow:
            gmsh.model.occ.remove(list(inside))
        gmsh.model.occ.synchronize()
        _tie_periodic_walls(gmsh, scaled)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, _: size([x, y, z][:dimension], (dim, tag) in inside)
        )
        points, cells, regions = generated_simplices(gmsh, dimension)
    return points, cells, np.isin(regions, [tag for _, tag in inside])


def _add_geometry(
    occ: Any, scaled: ScaledCase, balls: Sequence[tuple[Array, float]]
) -> set[tuple[int, int]]:
    """Add the box and the balls, and return the dimension and tag of each region in a ball."""
    half = scaled.half_sides
    if scaled.dimension == 2:
        box = 2, occ.addRectangle(*-half, 0, *(2 * half))
        tools = [(2, occ.addDisk(*centre, 0, radius, radius)) for centre, radius in balls]
    else:
        box = 3, occ.addBox(*-half, *(2 * half))
        tools = [(3, occ.addSphere(*centre, radius)) for centre, radius in balls]
    pieces = occ.fragment([box], tools)[1][1:] if tools else []
    return {region for of_ball in pieces for region in of_ball}


def _tie_periodic_walls(gmsh: Any, scaled: ScaledCase) -> None:
    """Have gmsh mesh opposite walls alike."""
    dimension, half = scaled.dimension, np.r_[scaled.half_sides, 0.0][:3]
    for axis in scaled.periodic_axes:
        sides = []
        for sign in (-1, 1):
            low, high = -half - 1e-6, half + 1e-6
            low[axis], high[axis] = sign * half[axis] + np.array([-1e-6, 1e-6])
            sides.append(gmsh.model.getEntitiesInBoundingBox(*low, *high, dimension - 1)[0][1])
        translation = np.eye(4)
        translation[axis, 3] = 2 * half[axis]
        gmsh.model.mesh.setPeriodic(dimension - 1, sides[1:], sides[:1], translation.ravel())
