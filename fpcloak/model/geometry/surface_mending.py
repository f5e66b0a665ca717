"""Make a closed, outward surface of the polygons that a user gives, or say where it is faulty."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.geometry.surface_crossings import crossing_point, lies_in_odd_number
from fpcloak.model.geometry.surface_repairs import Repairs
from fpcloak.model.geometry.triangle_soup import (
    cut_into_triangles,
    edge_numbers,
    first_equal_row,
    half_edges,
    linked_parts,
    place_text,
    shell_volumes,
    without_unused,
)

# Slivers and cracks are narrower than this share of the surface's size. The first is above the
# rounding of a file with six digits. The others serve a surface with true details as fine as that.
_TOLERANCES = (1e-5, 1e-7, 1e-10)
# A repair that changes the area by more than this share has removed a thin part of the body.
_AREA_CHANGE = 1e-3
_AFTER_MARCHING_CUBES = " If marching cubes made it, take a level that no voxel has, such as 127.5."
_REPAIRS = {
    "doubled": "dropped {} doubled triangle{}",
    "wall": "dropped {} triangle{} of inner walls or fins that have no thickness",
    "welded": "welded {} corner{} to others close by",
    "sliver": "removed {} sliver{} with next to no area",
    "split": "split {} triangle{} at a neighbour's corner",
    "flipped": "turned {} flipped triangle{}",
    "inside out": "turned {} shell{} that faced inwards",
    "cavity": "made a cavity of {} shell{} inside the body",
}


@dataclass(frozen=True, eq=False)
class ClosedSurface:
    """Triangles that bound a body and face out of it. The ``notes`` say what was mended."""

    vertices: Array
    faces: Counts
    notes: tuple[str, ...]


class _Flaw(Exception):
    """A fault that cannot be mended. Its text has a gap for the place."""

    def __init__(self, text: str, place: Array) -> None:
        self.text, self.place = text, place


def mend_surface(vertices: Any, faces: Any, subject: str) -> ClosedSurface:
    """Return the closed surface of these polygons, in their coordinates, or refuse them.

    ``subject`` names the surface in errors and notes.
    """
    vertices, polygons = _checked(vertices, faces, subject)
    first = first_equal_row(vertices)
    used = vertices[np.concatenate([group.ravel() for group in polygons])]
    middle, size = (used.min(axis=0) + used.max(axis=0)) / 2, np.ptp(used, axis=0).max()
    if size < 1 / checks.LARGEST:
        raise InputError(f"{subject} has no size. Give the corners of a closed surface.")
    points = (vertices - middle) / size
    triangles = np.concatenate([cut_into_triangles(points, first[group]) for group in polygons])

    def at(place: Array) -> str:
        return place_text(middle + size * place, size)

    flaws = []
    for tolerance in _TOLERANCES:
        repairs = Repairs(points, triangles)
        try:
            _mend(repairs, tolerance)
        except _Flaw as flaw:
            flaws.append(flaw)
            if repairs.counts.keys() & {"welded", "sliver", "split"}:
                continue
            break
        done = [
            f"{text.format(f'{count:,}', 's' * (count > 1))}, "
            f"{'one ' * (count > 1)}at {at(repairs.places[fault])}"
            for fault, text in _REPAIRS.items()
            if (count := repairs.counts[fault])
        ]
        notes = (f"{subject} was mended: {'; '.join(done)}.",) if done else ()
        return ClosedSurface(*without_unused(vertices, repairs.faces), notes)
    # Cracks that the first tolerance closes are not the fault, and nor is what its repairs caused.
    cause = next((f for f in reversed(flaws) if not f.text.startswith("is open")), flaws[0])
    raise InputError(f"{subject} {cause.text.format(at(cause.place))}")


def _checked(vertices: Any, faces: Any, subject: str) -> tuple[Array, list[Counts]]:
    """Return the vertices as an array, and the polygons as one for each number of corners."""
    try:
        vertices = np.asarray(vertices, dtype=float)
        is_table = isinstance(faces, np.ndarray) and faces.ndim == 2
        by_size = [] if is_table else itertools.groupby(sorted(faces, key=len), key=len)
        polygons = [faces] if is_table else [np.array(list(group)) for _, group in by_size]
    except (TypeError, ValueError):
        polygons = []
    if not polygons or not len(polygons[0]) or vertices.ndim != 2 or vertices.shape[1] != 3:
        raise InputError(
            f"{subject} needs vertices [x, y, z], and faces that list the indices of their corners."
        )
    for group in polygons:
        if group.ndim != 2 or group.shape[1] < 3 or group.dtype.kind not in "iuf":
            raise InputError(f"{subject} has a face that is not a list of 3 or more indices.")
        wrong = ~((group >= 0) & (group < len(vertices)) & (group == np.floor(group)))
        if wrong.any():
            raise InputError(
                f"{subject} has a face with the corner {group[wrong][0]}, but its vertices are "
                f"numbered from 0 to {len(vertices) - 1}. Correct the faces."
            )
    if not (is_usable := (np.abs(vertices) < checks.LARGEST).all(axis=1)).all():
        raise InputError(
            f"{subject} has a vertex at {vertices[~is_usable][0].tolist()}. Coordinates must be "
            f"finite, and below {checks.LARGEST:g}."
        )
    return vertices, [group.astype(np.int64) for group in polygons]


def _mend(repairs: Repairs, tolerance: float) -> None:
    somewhere = repairs.vertices[repairs.faces[0, 0]]
    repairs.drop_repeats()
    area = repairs.area
    has_ended = repairs.remove_slivers_and_cracks(tolerance)
    if not len(repairs.faces):
        raise _Flaw("has only triangles with no area, as at {}. Export it again.", somewhere)
    if not has_ended or abs(repairs.area - area) > _AREA_CHANGE * area:
        raise _Flaw(
            "has slivers that cannot be mended, as at {}. Remesh it.",
            repairs.places.get("sliver", somewhere),
        )
    pairs = _paired_half_edges(repairs.vertices, repairs.faces)
    _refuse_pinches(repairs.vertices, repairs.faces, pairs)
    shells = _orient_alike(repairs, pairs)
    crossing = crossing_point(*without_unused(repairs.vertices, repairs.faces))
    if crossing is not None:
        raise _Flaw(
            "crosses or touches itself at {}. Mend it there in a mesh editor. Bodies that overlap "
            "can be regions of their own.",
            crossing,
        )
    _orient_outwards(repairs, shells)


def _paired_half_edges(vertices: Array, faces: Counts) -> Counts:
    """Return the two half-edges of each edge, and refuse an edge that has fewer or more."""
    edges, sharing = edge_numbers(faces)
    middles = vertices[half_edges(faces)[sharing != 2]].mean(axis=1)
    wrong = sharing[sharing != 2]
    if (wrong > 2).any():
        raise _Flaw(
            f"is not a simple surface: {wrong[wrong > 2][0]} triangles share the edge at {{}}. "
            "Remove the inner faces there, or give each body as a region of its own."
            + _AFTER_MARCHING_CUBES,
            middles[wrong > 2][0],
        )
    if len(wrong):
        raise _Flaw(
            f"is open: {len(wrong):,} edges have a triangle on one side only, one at {{}}. Fill "
            "the holes in a mesh editor. A window is a second region, within this one.",
            middles[0],
        )
    return np.argsort(edges, kind="stable").reshape(-1, 2)


def _refuse_pinches(vertices: Array, faces: Counts, pairs: Counts) -> None:
    """Refuse a vertex whose triangles make more than one fan."""
    at = faces.ravel()
    starts, ends = pairs, pairs - pairs % 3 + (pairs + 1) % 3
    is_parallel = at[starts[:, 0]] == at[starts[:, 1]]
    theirs = np.where(is_parallel, [starts[:, 1], ends[:, 1]], [ends[:, 1], starts[:, 1]])
    fans = linked_parts(len(at), np.concatenate([starts[:, 0], ends[:, 0]]), theirs.ravel())
    fans_at = np.bincount(at[np.unique(fans, return_index=True)[1]])
    if fans_at.max() > 1:
        raise _Flaw(
            "touches itself in the one point {}. Part it there in a mesh editor, or give each "
            "body as a region of its own." + _AFTER_MARCHING_CUBES,
            vertices[fans_at.argmax()],
        )


def _orient_alike(repairs: Repairs, pairs: Counts) -> Counts:
    """Turn the triangles that disagree with most of their shell, and return each one's shell."""
    faces, count = repairs.faces, len(repairs.faces)
    one, other = (pairs // 3).T
    disagree = faces.ravel()[pairs[:, 0]] == faces.ravel()[pairs[:, 1]]
    # Each triangle has a front and a back, and those that join up make a side of a shell.
    sides = linked_parts(
        2 * count,
        np.concatenate([one, one + count]),
        np.concatenate([other + count * disagree, other + count * ~disagree]),
    )
    front, back = sides[:count], sides[count:]
    if (front == back).any():
        crossing = crossing_point(*without_unused(repairs.vertices, faces))
        place = repairs.vertices[faces[(front == back).argmax(), 0]]
        raise _Flaw(
            "crosses itself, and has no inside, at {}. Mend it there in a mesh editor.",
            place if crossing is None else crossing,
        )
    votes = np.bincount(front, minlength=sides.max() + 1)
    flipped = (votes[front] < votes[back]) | ((votes[front] == votes[back]) & (front > back))
    repairs.record("flipped", faces[flipped])
    repairs.faces = np.where(flipped[:, None], faces[:, ::-1], faces)
    return np.unique(np.minimum(front, back), return_inverse=True)[1]


def _orient_outwards(repairs: Repairs, shells: Counts) -> None:
    """Turn each shell so that it faces out of the body. One within another bounds a cavity."""
    vertices, faces = repairs.vertices, repairs.faces
    samples = faces[np.unique(shells, return_index=True)[1]]
    is_cavity = lies_in_odd_number(vertices, faces, shells)
    is_wrong = (shell_volumes(vertices, faces, shells) < 0) != is_cavity
    repairs.record("inside out", samples[is_wrong & ~is_cavity])
    repairs.record("cavity", samples[is_wrong & is_cavity])
    repairs.faces = np.where(is_wrong[shells, None], faces[:, ::-1], faces)
