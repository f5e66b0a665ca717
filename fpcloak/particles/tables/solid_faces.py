"""The face that a hole or a wall turns to a medium among solids is cut into small pieces here.

Triangles are halved until each is smaller than its distance from any rim that bends the solution.
Where that would give too many, one of two like pieces stands for both. A flat piece that is clear
of rims is spread over its triangle. Any other is one random point of the exact surface.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.model.general.faces import projected
from fpcloak.model.general.rims import exact_angles
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Rod, Sheet
from fpcloak.model.geometry.triangle_cutting import distances_along
from fpcloak.model.geometry.triangle_soup import area_vectors, dot
from fpcloak.model.geometry.triangulation import triangulated
from fpcloak.particles.tables.faces import Face
from fpcloak.particles.tables.rim_lines import FaceRims, segment_middles

# Pieces along the root of the face's area.
_PIECES_ACROSS = 64
_MOST_AT_ONCE, _MOST_RAYS = 16_384, 8192
# The zones beside a point are those this far [L] off it, past any surface that coincides with it.
_ASIDE = 1e-6
_FLAT = -1


@dataclass(frozen=True, eq=False)
class _FacePieces(Rows):
    corners: Array  # [piece][corner][axis]
    normals: Array  # of a flat one, into the medium if that is known
    weights: Array  # how many like it each stands for
    zones: Counts  # of the medium, or −1 if it is no part of the triangles of the face
    solid: Counts  # the round one that it stands for, or else _FLAT
    is_curved: Flags

    @property
    def sides(self) -> Array:
        """The length of the side that starts at each corner."""
        return np.linalg.norm(np.roll(self.corners, -1, axis=1) - self.corners, axis=2)

    def halved(self) -> "_FacePieces":
        order = (self.sides.argmax(axis=1)[:, None] + np.arange(3)) % 3
        first, second, third = np.take_along_axis(self.corners, order[..., None], 1).swapaxes(0, 1)
        middle = (first + second) / 2
        corners = np.stack([first, middle, third, middle, second, third], axis=1).reshape(-1, 3, 3)
        return replace(self[np.repeat(np.arange(len(self)), 2)], corners=corners)


class SolidFace:
    """The face of the holes that ``is_named`` marks among the zones of a medium."""

    def __init__(self, medium: GeneralMedium, is_named: Flags) -> None:
        self._medium, self._is_named, faces = medium, is_named, medium.faces
        self._random = np.random.default_rng(0)
        self._touches = faces.filled & is_named[faces.sides[:, ::-1]]
        self._width = math.sqrt(faces.areas[self._touches.any(axis=1)].sum())
        self._spacing = self._width / _PIECES_ACROSS

    def pieces(self, margin: float) -> Face | None:
        """Return the pieces, without their gaps.

        ``margin`` is that of ``FaceRims``, as a share of the face's width. With 0, pieces do not
        shrink towards rims.
        """
        if not self._width:
            return None
        rims = FaceRims(self._medium, self._touches, min(self._width / 2, 1), margin)
        curved, waiting, found = rims.curved, self._triangles(), []
        while len(waiting):
            # The largest go first, so that only pieces of one size stand for each other.
            lengths = waiting.sides.max(axis=1)
            is_due = lengths >= min(lengths.max() / 1.5, self._spacing / 8)
            active, waiting = waiting[is_due], waiting[~is_due]
            middles = self._on_surfaces(active, active.corners.mean(axis=1))[0]
            lengths, to_curved = active.sides.max(axis=1), curved.nearest(middles)[0]
            # Between a curved rim and the edges that stand for it, flat triangles may be wrong.
            is_doubtful = to_curved < lengths + 2 * curved.offset * ~active.is_curved
            is_own = active.zones >= 0
            tested = active.is_curved | is_doubtful
            is_own[tested] = self._facing(active[tested], middles[tested])[1] >= 0
            is_coarse = lengths > np.where(to_curved < lengths, self._spacing / 8, self._spacing)
            longest, clear = rims.longest_pieces(middles)
            is_coarse |= lengths > longest
            stays = is_own | is_doubtful
            done = stays & ~is_coarse
            found.append(
                self._face(active[done], tested[done], (tested | (clear < lengths))[done], rims)
            )
            likeness = np.where(is_own, 1, -1) * longest / lengths
            halves = self._thinned(active[stays & is_coarse], likeness[stays & is_coarse]).halved()
            waiting = _FacePieces.joined([waiting, halves])
        return self._with_creases(Face.joined(found), rims.creases)

    def _triangles(self) -> _FacePieces:
        """Return the flat triangles that may be part of the face, and all of the round solids'."""
        faces, whole = self._medium.faces, self._medium.faces.arrangement
        corners, zones = whole.vertices[whole.triangles], np.full(len(whole.triangles), -1)
        normals = area_vectors(corners)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        triangle, side = np.nonzero(self._touches)
        zones[faces.in_arrangement[triangle]] = faces.sides[triangle, side]
        normals[faces.in_arrangement[triangle]] *= (2 * side - 1)[:, None]
        kinds = np.array([*(_kind_of(shape) for shape in faces.shapes), ""])[whole.solid]
        is_flat = (kinds != "round") | (whole.piece > 0)
        count, is_sheet = len(zones), kinds == "sheet"
        flat = _FacePieces(corners, normals, np.ones(count), zones, np.full(count, _FLAT), ~is_flat)
        parts = [flat[is_flat & ((zones >= 0) | ~is_sheet)]]
        for number in np.unique(faces.solid[faces.solid >= 0]).tolist():
            if isinstance(shape := faces.shapes[number], Round | Rod):
                parts.append(_of_round_solid(shape, number))
        return _FacePieces.joined(parts)

    def _on_surfaces(self, pieces: _FacePieces, points: Array) -> tuple[Array, Array]:
        """Return points of the pieces moved onto the exact surfaces, and the normals there."""
        solids = np.where(pieces.is_curved, pieces.solid, _FLAT)
        return projected(self._medium.faces.shapes, solids, points, pieces.normals)

    def _facing(self, pieces: _FacePieces, points: Array) -> tuple[Array, Counts]:
        """Return the sense ±1 of each normal that leads into the medium, and its zone or −1."""
        medium, normals = self._medium, self._on_surfaces(pieces, points)[1]
        beside = np.array([points - _ASIDE * normals, points + _ASIDE * normals])
        zones = np.array([medium.zone_at(each) for each in beside])
        is_in_box = (np.abs(beside) < medium.half_sides).all(axis=2)
        touches = np.isnan(medium.reactivities)[zones] & self._is_named[zones[::-1]] & is_in_box
        on_sheet = (pieces.zones >= 0) & self._is_of_sheets & (zones[1] == pieces.zones)
        touches[1] |= on_sheet & ~np.isnan(medium.reactivities)[zones[0]]
        is_own = touches.any(axis=0) & ~self._is_doubled(pieces, beside, is_in_box.all(axis=0))
        return np.where(touches[1], 1, -1), np.where(is_own, np.where(touches[1], *zones[::-1]), -1)

    @property
    def _is_of_sheets(self) -> bool:
        faces = self._medium.faces
        return isinstance([*faces.shapes, None][faces.solid[self._touches.any(axis=1)][0]], Sheet)

    def _is_doubled(self, pieces: _FacePieces, beside: Array, is_in_box: Flags) -> Flags:
        """Return where another piece stands for the same point of a round solid's surface."""
        faces, found = self._medium.faces, np.zeros(len(pieces), dtype=bool)
        for number in np.unique(pieces.solid[pieces.solid != _FLAT]).tolist():
            mine, own = np.flatnonzero(pieces.solid == number), faces.shapes[number].bounds
            is_cap = ~pieces.is_curved[mine]
            # The flat triangles already have all of a cap but the slivers along its edge.
            covered = faces.arrangement.stand_ins[number].contains(beside[0, mine[is_cap]])
            found[mine[is_cap]] = covered | ~is_in_box[mine[is_cap]]
            for other, shape in enumerate(faces.shapes):
                is_round = isinstance(shape, Round | Rod)
                apart = np.max([shape.bounds[0] - own[1], own[0] - shape.bounds[1]])
                if apart < _ASIDE and (other > number or not is_round):
                    some = mine if is_round else mine[is_cap]
                    found[some] |= np.not_equal(*map(shape.contains, beside[:, some]))
        return found

    def _thinned(self, pieces: _FacePieces, likeness: Array) -> _FacePieces:
        """Return the pieces, with one of each two that are alike if too many are already small."""
        small = np.flatnonzero(pieces.sides.max(axis=1) < self._spacing / 8)
        if len(small) <= _MOST_AT_ONCE // 2:
            return pieces
        bands = np.round(4 * np.nan_to_num(likeness[small], posinf=9, neginf=-9))
        areas = np.linalg.norm(area_vectors(pieces.corners), axis=1) * pieces.weights
        pairs = small[np.argsort(bands, kind="stable")][: len(small) // 2 * 2].reshape(-1, 2)
        totals = areas[pairs].sum(axis=1)
        is_first = self._random.random(len(pairs)) * totals < areas[pairs[:, 0]]
        kept, dropped = np.where(is_first[:, None], pairs, pairs[:, ::-1]).T
        weights = pieces.weights.copy()
        weights[kept] *= totals / np.maximum(areas[kept], 1e-300)
        return replace(pieces, weights=weights)[np.delete(np.arange(len(pieces)), dropped)]

    def _face(self, pieces: _FacePieces, tested: Flags, is_point: Flags, rims: FaceRims) -> Face:
        """Return those of these pieces that are part of the face, as the ``tested`` ones show."""
        shares = np.diff(np.sort(self._random.random((len(pieces), 2))), prepend=0, append=1)
        flat = np.einsum("pc,pca->pa", np.where(is_point[:, None], shares, 1 / 3), pieces.corners)
        spans = pieces.corners[:, 1:] - pieces.corners[:, :1]
        points, normals = self._on_surfaces(pieces, flat)
        # Small steps along the sides show how the surface stretches them, and how it turns.
        moved = np.array([self._on_surfaces(pieces, flat + 1e-2 * spans[:, k]) for k in range(2)])
        steps, turns = (moved - [points, normals]).swapaxes(0, 1) / 1e-2
        steps = np.where(pieces.is_curved[:, None], steps, spans.swapaxes(0, 1))
        doubled = np.cross(*steps)
        widening = dot(np.cross(turns[0], steps[1]) + np.cross(steps[0], turns[1]), doubled)
        curvatures = widening / np.maximum(2 * dot(doubled, doubled), 1e-300)
        signs, zones = np.ones(len(pieces)), pieces.zones.copy()
        signs[tested], zones[tested] = self._facing(pieces[tested], points[tested])
        sizes, weights = rims.sizes_and_weights(points)
        return Face(
            points,
            signs[:, None] * normals,
            spans * ~is_point[:, None, None],
            np.linalg.norm(doubled, axis=1) / 2 * pieces.weights * weights,
            zones,
            signs * curvatures,
            np.full(len(pieces), np.inf),
            sizes,
        )[(zones >= 0) & (weights > 0)]

    def _with_creases(self, face: Face, creases: Counts) -> Face:
        """Return the face with the turns at blunt wedges, spread over the pieces round them."""
        faces = self._medium.faces
        turns = exact_angles(faces, creases) - math.pi
        ends = faces.vertices[faces.wedges.ends[creases[np.abs(turns) > 1e-5]]]
        if not len(ends):
            return face
        edge, marks = segment_middles(ends, self._spacing)
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / np.bincount(edge)
        cubes = np.column_stack(
            [np.floor(face.points / (4 * self._spacing)), np.round(face.normals)]
        )
        cube = np.unique(cubes, axis=0, return_inverse=True)[1]
        turned = (turns[np.abs(turns) > 1e-5] * lengths)[edge]
        totals = np.bincount(cube[KDTree(face.points).query(marks)[1]], turned, cube.max() + 1)
        means = totals / np.bincount(cube, face.areas) / 2
        return replace(face, curvatures=face.curvatures + means[cube])


def _kind_of(shape: object) -> str:
    return (
        "round" if isinstance(shape, Round | Rod) else "sheet" if isinstance(shape, Sheet) else ""
    )


def _of_round_solid(shape: Round | Rod, number: int) -> _FacePieces:
    """Return triangles that cover all of a round solid, with caps that reach past their edges."""
    vertices, faces, pieces = triangulated(shape, 24)
    corners, count = vertices[faces], len(faces)
    corners[pieces > 0] += 0.02 * (corners[pieces > 0] - corners[pieces > 0, :1])
    normals = area_vectors(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return _FacePieces(
        corners, normals, np.ones(count), np.full(count, -1), np.full(count, number), pieces == 0
    )


def gaps_ahead(medium: GeneralMedium, face: Face, rays: Array) -> Array:
    """Return the share of each piece's ray that is clear of other faces, or ∞ if all of it is."""
    faces = medium.faces
    # A face of very many triangles has pieces so close together that a few rays do for all.
    stride = math.ceil(len(face) / _MOST_RAYS) if len(faces) > 2 * _MOST_RAYS else 1
    cast, acting = np.arange(0, len(face), stride), np.flatnonzero(faces.acts)
    lengths = np.linalg.norm(rays, axis=1)
    # The triangles of a curved surface are off it, so their nearest hits may be false.
    least = 2 * faces.sagitta[acting] + _ASIDE / 10
    hits = distances_along(face.points[cast], rays[cast], faces.corners[acting], least)
    if stride > 1:
        hits = hits[KDTree(face.points[cast]).query(face.points)[1]]
    shares = np.where(hits < lengths, hits / lengths, np.inf)
    left = np.flatnonzero(lengths > _ASIDE)
    while len(left):
        ahead = np.minimum(shares[left], 1)[:, None] * rays[left]
        zones = [medium.zone_at(face.points[left] + part * ahead) for part in (0.2, 0.5, 0.9)]
        left = left[np.not_equal(zones, face.zones[left]).any(axis=0)]
        shares[left] = np.minimum(shares[left], 1) / 2
        left = left[shares[left] * lengths[left] > _ASIDE]
    return shares
