"""Ordinary faults of a surface are mended aloud, and the others are refused with their place."""

import re
from itertools import combinations

import numpy as np
import pytest
from bodies import CUBE, QUADS, TRIANGLES, TURN, ball, volume

import fpcloak as fp
from fpcloak.model.geometry.surface_mending import mend_surface
from fpcloak.model.geometry.triangle_soup import area_vectors, half_edges

PLACEMENTS = {"plain": (1, 0), "tiny": (1e-9, 0), "huge": (1e12, 3e12), "far": (2, 1e6)}


def mended(vertices, faces):
    """The mended surface, which must be closed and oriented, and need no more mending."""
    body = mend_surface(vertices, faces, "it")
    edges = half_edges(body.faces).tolist()
    assert sorted(edges) == sorted(edge[::-1] for edge in edges)
    again = mend_surface(body.vertices, body.faces, "it")
    assert not again.notes and np.array_equal(again.faces, body.faces)
    return body


def refusal(vertices, faces):
    """The message that refuses a surface, and the place in it."""
    with pytest.raises(fp.InputError) as caught:
        mend_surface(vertices, faces, "it")
    place = re.search(r"\((.*?)\)", str(caught.value))[1]
    return str(caught.value), np.array(place.split(","), dtype=float)


def with_point(point, *faces):
    """The cube with a ninth vertex, and these faces in place of its first, which is 0, 1, 3."""
    return np.vstack([CUBE, point]), np.vstack([TRIANGLES[1:], faces])


def together(*bodies):
    starts = np.cumsum([0, *(len(vertices) for vertices, _ in bodies)])
    faces = [faces + start for (_, faces), start in zip(bodies, starts, strict=False)]
    return np.vstack([vertices for vertices, _ in bodies]), np.vstack(faces)


FAN = [0, 1, 8], [1, 3, 8], [3, 0, 8]
FAULTS = {
    "2 doubled": (CUBE, np.vstack([TRIANGLES, TRIANGLES[0], TRIANGLES[5, ::-1]])),
    "12 doubled": (CUBE, np.vstack([TRIANGLES, TRIANGLES[:, ::-1]])),
    "turned 2 flipped": (CUBE, np.vstack([TRIANGLES[:2, ::-1], TRIANGLES[2:]])),
    "faced inwards": (CUBE, TRIANGLES[:, ::-1]),
    "removed 1 sliver with": (CUBE, np.vstack([TRIANGLES, [0, 0, 7]])),
    "welded 1 corner": with_point([-0.5, -0.5 + 2e-7, -0.5 + 3e-7], *FAN),
    "1 sliver.*split 1": with_point([-0.5, -0.5 + 1e-8, 0.1], *FAN),
    "sliver.*split": with_point([-0.5, -0.5 - 1e-8, 0.1], *FAN),
    "mended: split 1": with_point([-0.5, -0.5, 0.1], *FAN[1:]),
    "mended: removed 1": with_point([-0.5, -0.5, 0.1], [0, 1, 3], [0, 8, 1]),
    "fins": with_point([-1, -1, 0], [0, 1, 3], [0, 8, 1], [0, 1, 8]),
    "welded 28": (
        CUBE[TRIANGLES.ravel()] + 1e-7 * np.random.default_rng(0).normal(size=(36, 3)),
        np.arange(36).reshape(-1, 3),
    ),
}


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_mended_aloud(fault, placement):
    (vertices, faces), (scale, shift) = FAULTS[fault], PLACEMENTS[placement]
    body = mended(vertices @ TURN.T * scale + shift, faces)
    assert volume(body) / scale**3 == pytest.approx(1, abs=1e-6)
    assert np.linalg.norm(area_vectors(body.vertices[body.faces]), axis=1).min() > 0.1 * scale**2
    assert re.search(fault, body.notes[0])


def test_shells_face_outwards_and_inwards_by_turns():
    nested = [(CUBE * size, TRIANGLES) for size in (1, 3, 2)]
    body = mended(*together(*nested, (CUBE + 5, TRIANGLES[:, ::-1])))
    assert volume(body) == pytest.approx(27 - 8 + 1 + 1)
    assert "turned 1 shell" in body.notes[0] and "a cavity of 1 shell" in body.notes[0]


def test_the_wall_between_two_bodies_is_dropped():
    body = mended(*together((CUBE, QUADS), (CUBE + np.eye(3)[0], QUADS)))
    assert volume(body) == pytest.approx(2) and "2 triangles of inner walls" in body.notes[0]


def test_a_plate_that_is_thinner_than_a_sliver_is_kept():
    body = mended(CUBE * [1, 1, 1e-6] @ TURN.T, TRIANGLES)
    assert volume(body) == pytest.approx(1e-6) and not body.notes


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([[0, 0], [2, 1], [4, 0], [2, 3]], 4),
        ([[2, 1], [4, 0], [2, 3], [0, 0]], 4),
        ([[0, 0], [1, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], 7),
    ],
)
def test_concave_polygons_are_cut_within_their_outline(outline, area):
    count, ring = len(outline), np.arange(len(outline))
    vertices = np.array([[*point, z] for z in (0, 1) for point in outline]) @ TURN.T
    sides = np.column_stack([ring, np.roll(ring, -1), np.roll(ring, -1) + count, ring + count])
    body = mended(vertices, [ring[::-1], ring + count, *sides])
    assert volume(body) == pytest.approx(area) and not body.notes


def test_marching_cubes_that_graze_the_grid_are_mended():
    import pyvista

    grid = pyvista.ImageData(dimensions=(15,) * 3, origin=(-7,) * 3)
    raw = grid.contour([5.000003], np.linalg.norm(grid.points, axis=1), method="marching_cubes")
    body = mended(raw.points, raw.regular_faces)
    assert volume(body) == pytest.approx(raw.volume, rel=1e-5) and "slivers" in body.notes[0]


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_hole_is_refused_with_its_place(placement):
    scale, shift = PLACEMENTS[placement]
    vertices, faces = ball(500)
    message, place = refusal(vertices * scale + shift, np.delete(faces, 77, axis=0))
    middles = vertices[half_edges(faces[77:78])].mean(axis=1)
    assert "is open: 3 edges" in message
    assert np.linalg.norm(middles - (place - shift) / scale, axis=1).min() < 1e-3


def test_shells_that_overlap_are_refused_where_they_cross():
    vertices, faces = ball(2000)
    message, place = refusal(*together((vertices + 7, faces), (vertices + 8, faces)))
    assert "crosses" in message
    assert np.linalg.norm(place - [[7], [8]], axis=1) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("shift", "words", "where"),
    [([1, 1, 0], "4 triangles share", [0.5, 0.5, 0]), ([1, 1, 1], "one point", [0.5, 0.5, 0.5])],
)
def test_a_surface_that_pinches_is_refused(shift, words, where):
    message, place = refusal(*together((CUBE, TRIANGLES), (CUBE + shift, TRIANGLES)))
    assert words in message and place == pytest.approx(where)


def test_a_face_that_lies_on_another_is_refused():
    small = CUBE / 5 + [0.6, 0.25, -0.25]
    message, place = refusal(*together((CUBE, TRIANGLES), (small, TRIANGLES)))
    assert "touches" in message and place[0] == 0.5


def is_pierced(vertices, faces):
    """Whether any edge passes through a triangle with which it has no vertex in common."""
    edges = np.array(list(combinations(range(len(vertices)), 2)))
    edges = edges[[tuple(edge) in map(tuple, half_edges(faces)) for edge in edges]]
    edge, face = np.nonzero((edges[:, None, :, None] != faces[None, :, None]).all(axis=(2, 3)))
    (p, q), (a, b, c) = vertices[edges[edge].T], vertices[faces[face].T]
    found = np.linalg.solve(np.stack([b - a, c - a, p - q], axis=2), (p - a)[..., None])[..., 0]
    return ((found > 0).all(axis=1) & (found[:, :2].sum(axis=1) < 1) & (found[:, 2] < 1)).any()


def test_crumpled_surfaces_are_refused_just_if_an_edge_pierces_a_triangle():
    outcomes = []
    for seed in range(120):
        vertices, faces = ball(5 + seed % 12, seed)
        vertices += 0.2 * np.random.default_rng(seed + 1000).normal(size=vertices.shape)
        outcomes.append(is_pierced(vertices, faces))
        if outcomes[-1]:
            assert "crosses" in refusal(vertices, faces)[0]
        else:
            assert volume(mend_surface(vertices, faces, "it")) > 0
    assert 20 < sum(outcomes) < 100


@pytest.mark.parametrize(
    ("vertices", "faces", "words"),
    [
        (CUBE, TRIANGLES + 1, "corner 8, but"),
        (CUBE, [[0, 1]], "3 or more"),
        (CUBE, [], "needs vertices"),
        (CUBE[:, :2], TRIANGLES, "needs vertices"),
        (CUBE * 0, TRIANGLES, "no size"),
        (CUBE * [1, 0, 0], TRIANGLES, "no area"),
        (CUBE * [1, 1, 0], TRIANGLES, "is open|touches"),
    ],
)
def test_what_encloses_nothing_is_refused(vertices, faces, words):
    with pytest.raises(fp.InputError, match=words):
        mend_surface(vertices, faces, "it")
