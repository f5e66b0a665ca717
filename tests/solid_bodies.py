"""Bodies in 3D whose answers are known: from closed forms, or from the same case in 2D."""

import numpy as np
from bodies import CUBE, TRIANGLES
from scipy.spatial.transform import Rotation

import fpcloak as fp
from fpcloak.runtime.gmsh_session import gmsh_model

TURN = (0.3, -0.5, 0.4)
CUBE_FROM_CENTRE, CUBE_FROM_UNIFORM = 0.0562128, 0.0201685
# From a Legendre series, for a uniform start in the unit ball and the half-angle 0.2.
THROUGH_THE_CAP = 5.42688
WALLS = ("left", "right", "bottom", "top", "front", "back")


def turned(points):
    return Rotation.from_rotvec(TURN).apply(points)


def closed_box(size, dimension=3, **walls):
    kinds = dict.fromkeys(WALLS[: 2 * dimension], "reflecting") | walls
    return fp.Box(size=size, dimension=dimension, **kinds)


def point(*position):
    return fp.Source("point", position=position)


def cube(kind, folder, **keys):
    """The case of a turned unit cube that absorbs, as a "Cuboid", an "STL" or a ".msh"."""
    skin = {"boundary": "absorbing", "name": "skin"}
    if kind == "Cuboid":
        region = fp.Cuboid([0, 0, 0], 1.0, TURN, outside=True, **skin)
    elif kind == "STL":
        region = fp.Surface(file=_stl(folder / "cube.stl"), outside=True, **skin)
    else:
        region, keys["fem"] = fp.MeshGroup(**skin), fp.FemSettings(mesh=_msh(folder / "cube.msh"))
    return fp.Case(box=closed_box(1.8), regions=[region], times=[0.02, 0.1], **keys)


def _stl(path):
    lines = ["solid cube"]
    for corners in turned(CUBE)[TRIANGLES].tolist():
        places = [f"vertex {x!r} {y!r} {z!r}" for x, y, z in corners]
        lines += ["facet normal 0 0 0", "outer loop", *places, "endloop", "endfacet"]
    path.write_text("\n".join([*lines, "endsolid cube\n"]))
    return str(path)


def _msh(path):
    with gmsh_model({"Mesh.MeshSizeMax": 0.2}) as gmsh:
        body = gmsh.model.occ.addBox(-0.5, -0.5, -0.5, 1, 1, 1)
        gmsh.model.occ.rotate([(3, body)], 0, 0, 0, *TURN, np.linalg.norm(TURN))
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [body], name="body")
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], name="skin")
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    return str(path)


def ellipsoid(start=(0.2, -0.1, 0.1), radii=(0.9, 0.6, 0.4), **keys):
    """The case of a turned ellipsoid that absorbs, and its mean time from a start on its axes."""
    body = fp.Ellipsoid([0, 0, 0], radii, TURN, outside=True, boundary="absorbing", name="skin")
    case = fp.Case(box=closed_box(2.0), regions=[body], source=point(*turned(start)), **keys)
    return case, (1 - np.sum(np.square(start) / np.square(radii))) / (
        2 * np.sum(np.power(radii, -2.0))
    )


def ball_with_a_cap(angle=0.2, **keys):
    cell = fp.Disc([0, 0, 0], 1.0, outside=True, boundary="reflecting", name="cell")
    pole, chord = turned([0, 0, 1.0]), 2 * np.sin(angle / 2)
    window = fp.Disc(pole, chord, within="cell", boundary="absorbing", name="window")
    keys = {"source": fp.Source("uniform")} | keys
    return fp.Case(box=closed_box(2.5), regions=[cell, window], **keys)


# 2D cases in the unit square. Each region is a disc's centre and radius, or a polygon's vertices.
FLAT_CASES = {
    "targets": (
        "stratonovich",
        [
            (([-0.25, 0.1], 0.05), {"name": "trap", "boundary": "absorbing"}),
            (([0.25, -0.2], 0.1), {"name": "sticky", "boundary": 3.0}),
            ([[0.0, 0.2], [0.35, 0.15], [0.2, 0.35]], {"name": "rock", "boundary": "reflecting"}),
            (([-0.15, -0.2], 0.15), {"diffusivity": 0.2}),
        ],
    ),
    "block and window": (
        "fick",
        [
            (
                [[-0.3, 0.0], [0.0, 0.0], [0.0, 0.25], [-0.3, 0.25]],
                {"name": "block", "boundary": "absorbing"},
            ),
            (
                [[-0.6, -0.6], [0.6, -0.6], [0.6, -0.3], [-0.6, -0.3]],
                {"name": "floor", "boundary": "reflecting"},
            ),
            (
                [[0.0, -0.4], [0.3, -0.4], [0.3, -0.2], [0.0, -0.2]],
                {"name": "window", "boundary": "absorbing", "within": "floor"},
            ),
        ],
    ),
    "materials": (
        "ito",
        [
            (
                [[-0.6, -0.6], [0.6, -0.6], [0.6, -0.4], [-0.6, -0.4]],
                {"name": "floor", "boundary": "absorbing"},
            ),
            (
                [[-0.3, -0.1], [0.0, -0.1], [0.0, 0.2], [-0.3, 0.2]],
                {"potential": 2.0, "decay": 5.0},
            ),
            (([0.15, 0.1], 0.22), {"diffusivity": 0.3, "membrane": 4.0}),
        ],
    ),
}
TIMES = (0.03, 0.1, 0.5)


def flat(name, **keys):
    form, parts = FLAT_CASES[name]
    regions = [
        fp.Disc(*outline, **own) if isinstance(outline, tuple) else fp.Polygon(outline, **own)
        for outline, own in parts
    ]
    keys = {"source": fp.Source("uniform"), "times": TIMES, "form": form} | keys
    return fp.Case(box=closed_box(1.0, 2), regions=regions, **keys)


def drawn_out(name, depth=0.4, **keys):
    """The flat case as prisms in a turned cuboid that reflects, whose ends they pass through."""
    form, parts = FLAT_CASES[name]
    regions = []
    for outline, own in parts:
        if isinstance(outline, tuple):
            (x, y), radius = outline
            regions.append(fp.Cylinder(*turned([[x, y, -depth], [x, y, depth]]), radius, **own))
            continue
        count = len(outline)
        corners = turned([[x, y, z] for z in (-depth, depth) for x, y in outline])
        ring = np.arange(count)
        faces = [[k, (k + 1) % count, (k + 1) % count + count, k + count] for k in ring]
        faces += [ring[::-1].tolist(), (ring + count).tolist()]
        regions.append(fp.Surface(vertices=corners, faces=faces, **own))
    regions.append(fp.Cuboid([0, 0, 0], [1, 1, depth], TURN, outside=True, boundary="reflecting"))
    keys = {"source": fp.Source("uniform"), "times": TIMES, "form": form} | keys
    return fp.Case(box=closed_box(1.6), regions=regions, **keys)


def errors_against(fem, exact):
    """The largest error of the fractions, and then of each kind of result over its estimate."""
    sinks = [fem.absorbed_by_wall[name] - taken for name, taken in exact.absorbed_by_wall.items()]
    error = max(np.abs(sinks).max(), abs(fem.mean_arrival_time / exact.mean_arrival_time - 1))
    ratios = {"values": error / fem.error_estimate}
    for kind in ("share", "mean_time", "variance"):
        ratios[kind] = max(
            abs(getattr(entry, kind) - getattr(exact.passage[name], kind))
            / getattr(entry, f"{kind}_error")
            for name, entry in fem.passage.items()
        )
    return error, ratios


ARRAYS = ("rods", "square bars", "balls across the walls", "slow bars in membranes")


def array(name):
    """A periodic array, and its effective diffusivity along x: by Rayleigh's series, or from 2D."""

    def periodic(dimension, *regions):
        walls = dict.fromkeys(WALLS[: 2 * dimension], "periodic")
        return fp.Case(box=closed_box(1.0, dimension, **walls), regions=regions, form="fick")

    own = {"diffusivity": 0.1, "membrane": 3.0} if "slow" in name else {"boundary": "reflecting"}
    # The series give the conductivity, which is the porosity times the diffusivity.
    if name == "rods":
        rod, share = fp.Cylinder([0.4, 0.1, -1], [0.4, 0.1, 1], 0.25, **own), np.pi * 0.25**2
        return periodic(3, rod), (1 - 2 * share / (1 + share - 0.305827 * share**4)) / (1 - share)
    if name == "balls across the walls":
        ball, share = fp.Disc([0.45, 0.4, 0.5], 0.25, **own), 4 / 3 * np.pi * 0.25**3
        conductivity = 1 - 3 * share / (2 + share - 0.3938 * share ** (10 / 3))
        return periodic(3, ball), conductivity / (1 - share)
    square = periodic(2, fp.Rectangle([0, 0], [0.5, 0.5], **own)).updated({"fem.tolerance": 1e-6})
    exact = fp.transport(square, method="solve").fem.diffusivity[0, 0]
    return periodic(3, fp.Cuboid([0.1, 0.35, 0], [0.5, 0.5, 2], **own)), exact
