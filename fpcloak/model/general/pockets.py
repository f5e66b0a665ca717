"""The parts of a medium from which no sink can be reached, found from its outlines alone."""

import math
from threading import Lock
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.edges import NO_SEAM
from fpcloak.model.general.faces import Faces
from fpcloak.model.general.percolation import winding_parts
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import to_the_left, unit

# Arcs become chords of this angle, and ends that differ by rounding are put on one grid [L].
_ANGLE, _GRID, _ASIDE = 0.01, 1e-10, 1e-8


class Pockets:
    """The *faces* into which holes, walls and membranes cut a medium.

    Among solids they are the cells, and among lone balls each zone is one.
    ``sealed`` and ``relaxation_times`` [L²/D0] have an entry for each face, and a last one for
    points in none. A relaxation time is an upper bound, and infinite where none is known.
    """

    def __init__(self, medium: GeneralMedium) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        self._medium, self._turn = medium, Lock()
        self._faces: Any = None
        if medium.box.dimension == 2:
            self._faces = _faces_of(medium)
            zones, faces = medium.edges.sides, self._faces_beside_edges()
            resistances = medium.resistances.sum(axis=1)
        elif medium.has_solids:
            zones, faces = medium.sides, medium.faces.cells
            resistances = medium.resistances.sum(axis=1)
        else:
            walls = [(wall, self._zone_at_walls()) for wall in range(len(medium.box.walls))]
            zones = faces = np.array([*walls, *(ball.sides for ball in medium.balls)])
            resistances = np.r_[np.zeros(len(walls)), medium.resistances.sum(axis=1)]
        count = len(medium.zones) if self._faces is None else len(self._faces)
        count = len(medium.faces.cell_zones) if medium.has_solids else count
        filled = np.isnan(medium.reactivities)[zones]
        faces = np.where(filled, faces, count)
        self._beside: Counts = faces  # [edge][side]. Among lone balls the walls come first
        self._passable: Flags = (faces < count).all(axis=1) & (resistances < np.inf)
        links = faces[self._passable].T
        graph = coo_array((np.ones(links.shape[1]), links), shape=(count + 1, count + 1))
        part = connected_components(graph, directed=False)[1]
        drained = np.r_[faces[medium.reactivities[zones[:, ::-1]] > 0], self._decaying_faces()]
        self.sealed: Flags = ~np.isin(part, [*part[drained], part[count]])
        self.sealed &= np.isin(np.arange(count + 1), faces)
        self.relaxation_times = np.full(count + 1, math.inf)
        contrasts: dict[int, Array] = {}
        is_simple = np.bincount(part)[part] == 1
        if medium.has_solids:  # across a periodic wall, a cell may be linked to itself
            is_simple[faces[medium.faces.seam >= 0]] = False
        is_simple[faces[(resistances > 0) & (faces[:, 0] == faces[:, 1]), 0]] = False
        for face in np.flatnonzero(self.sealed & is_simple).tolist():
            inside = np.unique(zones[faces == face]).tolist()
            contrasts |= {zone: self._extremes(zone) for zone in inside if zone not in contrasts}
            if len(inside) == 1 or all(medium.materials[z].tensor.isotropic for z in inside):
                extremes = np.array([contrasts[zone] for zone in inside])
                self.relaxation_times[face] = _relaxation_time(self._length(face), extremes)

    def face_at(self, points: Array, zones: Counts) -> Counts:
        """Return the face of each point. One in an unsealed face may get the last entry."""
        if self._medium.has_solids:
            cells = self._medium.faces.cell_at(self._medium.zoning.wrapped(points), zones)
            return np.where(cells < 0, len(self._medium.faces.cell_zones), cells)
        if self._faces is None:
            return zones
        return self._faces_at(points[:, :2], np.flatnonzero(self.sealed))

    def parts(self) -> tuple[Counts, Flags, Flags]:
        """Return each face's connected part, and each part's winding axes and touched walls."""
        medium, faces, passable = self._medium, self._beside, self._passable
        dimension, walls = medium.box.dimension, np.arange(len(medium.box.walls))
        if dimension == 2:
            edges, middles = medium.edges, np.zeros((len(medium.edges), 2))
            ends = [edges.on_side(np.arange(len(edges)), side, middles) for side in range(2)]
            laps, zones = np.sign(ends[0] - ends[1]).astype(np.int64), medium.sides
        elif medium.has_solids:
            outward = np.round(medium.faces.normals).astype(np.int64)
            laps, zones = outward * (medium.faces.seam >= 0)[:, None], medium.sides
        else:  # each wall lists the background beside it, which goes on through a periodic one
            periodic = np.isin(walls // 2, medium.box.periodic_axes)
            laps = np.zeros((len(faces), 3), dtype=np.int64)
            laps[walls[periodic], walls[periodic] // 2] = 1
            zones = np.vstack([np.c_[walls, faces[walls, 1]], medium.sides])
            faces, passable = faces.copy(), passable | laps.any(axis=1)
            faces[walls[periodic], 0] = faces[walls[periodic], 1]
        part, winds = winding_parts(len(self.sealed), faces[passable], laps[passable])
        touches = np.zeros((len(winds), len(walls)), dtype=bool)
        edge, side = np.nonzero((zones[:, ::-1] < len(walls)) & (faces < len(self.sealed) - 1))
        touches[part[faces[edge, side]], zones[edge, 1 - side]] = True
        return part, winds, touches

    def _decaying_faces(self) -> Counts:
        faces = [np.empty(0, dtype=np.int64)]
        for zone, material in self._medium.materials.items():
            if material.decays:
                points = np.vstack(
                    [self._medium.probes(zone)[0], self._medium.feature_points(zone)]
                )
                points = points[
                    (material.decay_rate(points) > 0) & (self._medium.zone_at(points) == zone)
                ]
                faces.append(self._clear_faces(zone, points))
        return np.concatenate(faces)

    def _clear_faces(self, zone: int, points: Array) -> Counts:
        """Return the faces that hold these points of a zone, but none that is another zone's."""
        if self._medium.has_solids and self._medium.materials[zone].decay.constant:
            return np.flatnonzero(self._medium.faces.cell_zones == zone)
        if self._medium.has_solids:
            return np.unique(self.face_at(points, np.full(len(points), zone)))
        if self._faces is None:
            return np.full(min(len(points), 1), zone)
        own = np.unique(self._beside[self._medium.sides == zone])
        own = own[own < len(self._faces)]
        if self._medium.materials[zone].decay.constant:
            return own
        return np.intersect1d(self._faces_at(points, own), own)

    def _faces_at(self, points: Array, candidates: Counts) -> Counts:
        import shapely

        found = np.full(len(points), len(self._faces))
        if len(candidates):
            with self._turn:  # threads may not share a geometry
                tree = shapely.STRtree(shapely.points(points))
                face, point = tree.query(self._faces[candidates], predicate="intersects")
            found[point] = candidates[face]
        return found

    def _zone_at_walls(self) -> int:
        return int(self._medium.zone_at(self._medium.half_sides[None] * (1 - 1e-9))[0])

    def _faces_beside_edges(self) -> Counts:
        """Return the face on either side of each edge, as [edge][left, right]."""
        import shapely

        edges = self._medium.edges
        lines = edges.curves.polylines(_ANGLE)
        start, end = (shapely.get_coordinates(shapely.get_point(lines, k)) for k in (0, 1))
        aside = _ASIDE * to_the_left(unit(end - start))
        beside = np.stack([(start + end) / 2 + sign * aside for sign in (1, -1)], axis=1)
        points = self._medium.zoning.wrapped(beside.reshape(-1, 2))
        return self._faces_at(points, np.arange(len(self._faces))).reshape(-1, 2)

    def _length(self, face: int) -> float:
        """Return the length of a straight channel that relaxes at least as slowly as the face.

        For a convex face it is the diameter (Payne and Weinberger). Any other is no slower than
        a channel with its area that is as narrow as its narrowest neck throughout.
        """
        if self._medium.has_solids:
            return _diameter_if_convex(self._medium.faces, face)
        if self._faces is None:
            around = [ball.radius for ball in self._medium.balls if ball.sides[0] == face]
            is_hollow = any(ball.sides[1] == face for ball in self._medium.balls)
            diameter = 2 * (around[0] if around else math.hypot(*self._medium.half_sides))
            return math.inf if is_hollow else diameter
        import shapely

        shape = self._faces[face]
        diameter = 2 * shapely.minimum_bounding_radius(shape)
        if shape.convex_hull.area < shape.area * (1 + 1e-9):
            return float(diameter)
        return float(max(diameter, shape.area / shapely.minimum_clearance(shape.simplify(0))))

    def _extremes(self, zone: int) -> Array:
        """Return the largest ln w, −ln wD and |c|/D in a zone."""
        material, points = self._medium.materials[zone], self._medium.probes(zone)[0]
        if material.in_cloak:  # its tensor may be singular, and visits to its core are timed
            return np.full(3, math.inf)
        points = points[:1] if material.uniform else points
        least = np.linalg.eigvalsh(material.diffusivity(points))[:, 0]
        log_weight = material.log_weight(points)
        speed = np.linalg.norm(material.residual_velocity(points), axis=1)
        return np.array([log_weight, -log_weight - np.log(least), speed / least]).max(axis=1)


def _diameter_if_convex(faces: Faces, cell: int) -> float:
    """Return a bound on the diameter of a cell, or infinity if one of its edges is re-entrant."""
    wedges = faces.wedges
    is_own = faces.cells.ravel()[wedges.half_faces[:, 0]] == cell
    if (wedges.angles[is_own] > math.pi + 1e-5).any():
        return math.inf
    corners = faces.vertices[wedges.ends[is_own].ravel()]
    return 2.02 * float(np.linalg.norm(corners - corners.mean(axis=0), axis=1).max())


def _relaxation_time(length: float, extremes: Array) -> float:
    """Return a bound on the relaxation time of a channel of this length.

    It is slowed by the range of the weight (Holley and Stroock) and by the drift.
    """
    capacity, resistance, peclet = extremes.max(axis=0)
    if not math.isfinite(length + capacity):
        return math.inf
    return (length / math.pi) ** 2 * math.exp(min(capacity + resistance + peclet * length, 500))


def _faces_of(medium: GeneralMedium) -> Any:
    """Return the polygons into which holes and membranes cut a box in 2D, as an array."""
    import shapely

    edges = medium.edges
    is_hole, on_seam = ~np.isnan(medium.reactivities)[edges.sides], edges.seam != NO_SEAM
    borders = edges.curves[(is_hole.any(axis=1) | edges.is_membrane) & ~on_seam].polylines(_ANGLE)
    outline = shapely.box(*-medium.half_sides, *medium.half_sides).exterior
    noded = shapely.union_all([outline, *borders], grid_size=_GRID)
    return shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))
