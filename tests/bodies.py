"""Closed surfaces and meshes of tetrahedra whose volumes are known."""

from itertools import product

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fpcloak.runtime.gmsh_session import gmsh_model

CUBE = np.array(list(product([-0.5, 0.5], repeat=3)))
QUADS = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)
TRIANGLES = QUADS[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
ROTATION = np.array([0.3, 0.5, 0.7])
TURN = Rotation.from_rotvec(ROTATION).as_matrix()


def volume(body):
    return np.linalg.det(body.vertices[body.faces] - body.vertices[0]).sum() / 6


def ball(count, seed=0):
    """Uneven outward triangles between random points of the unit sphere."""
    points = np.random.default_rng(seed).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    return points, np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1])


def write_bar(path, options=None, *, turned=True, joined=True):
    """A bar of 1 × 0.4 × 0.4 about the origin, with two halves, two ends and a wall between."""
    with gmsh_model({"Mesh.MeshSizeMax": 0.3, "Mesh.MeshSizeMin": 0.3} | (options or {})) as gmsh:
        occ = gmsh.model.occ
        halves = [(3, occ.addBox(x, -0.2, -0.2, 0.5, 0.4, 0.4)) for x in (-0.5, 0)]
        if joined:
            occ.fragment(halves[:1], halves[1:])
        occ.synchronize()
        for name, (_, tag) in zip(("Near", "far"), halves, strict=True):
            gmsh.model.addPhysicalGroup(3, [tag], name=name)
        for name, x in {"inlet": -0.5, "septum": 0, "outlet": 0.5}.items():
            found = gmsh.model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 1, 1, 2)
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in found], name=name)
        gmsh.model.mesh.generate(3)
        if turned:
            gmsh.model.mesh.affineTransform(np.column_stack([TURN, np.zeros(3)]).ravel())
        gmsh.write(str(path))
    return path
