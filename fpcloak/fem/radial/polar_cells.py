"""Define exactly curved cells, so that interfaces are true circles and spheres at every degree.

A *polar* cell is straight in the direction from the centre and in s = ln(1 + depth/offset). Its
polynomials therefore follow the tensor's axes, and resolve the power laws at a singular ring.
Any other cell is a straight one, inflated about the centre until its sides lie on the interface.
"""

from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.errors import UnfitMesh
from fpcloak.fem.meshes.simplices import (
    OUTSIDE,
    SimplexMesh,
    barycentric,
    facets_of,
    fold_probes,
    glued_cells,
    on_any_wall,
    reference_by_newton,
    shares_edges,
)
from fpcloak.fem.radial.layer_sizes import chart_offset
from fpcloak.model.scaled import ScaledCase


@dataclass(frozen=True, eq=False)
class PolarFrame:
    """A polar frame holds the cells' maps at some points. Arrays are [component…][cell][point].

    Its Jacobian is ``shape`` stretched by ``radial_stretch`` along ``direction`` and by
    ``tangential_stretch`` across it. Keeping them apart avoids cancellation in thin layers.
    """

    direction: Array
    radius: Array
    depth: Array
    shape: Array
    radial_stretch: Array
    tangential_stretch: Array

    def adjugate(self) -> tuple[Array, Array]:
        """Return the adjugate and the determinant of ``shape``."""
        j = self.shape
        if len(j) == 2:
            rows = np.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]])
        else:
            rows = np.array([np.cross(j[:, k - 2], j[:, k - 1], axis=0) for k in range(3)])
        return rows, (rows[0] * j[:, 0]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Cells(Rows):
    """These arrays define the map from the reference simplex to each cell of a radial mesh."""

    corners: Array  # [cell][corner][axis], from the cloak's centre
    shell: Counts
    inner: Array  # the shell's inner radius
    depths: Array  # [cell][corner]
    offset: Array  # 0 unless the cell is polar
    bends: Array  # [cell][corner][corner]: (length/radius)² of each edge on an interface

    def within(self, radius: float) -> Flags:
        """Return which cells are in a shell that starts inside this radius."""
        return (self.shell != OUTSIDE) & (self.inner < radius)

    def frame(self, reference: Array) -> PolarFrame:
        """Evaluate each cell's map at reference points [point][axis], or [cell][point][axis]."""
        weights = barycentric(reference)
        weights = np.broadcast_to(weights, (len(self), *weights.shape[-2:]))
        dimension, points = reference.shape[-1], weights.shape[:2]
        shapes = [(dimension,), (), (), (dimension, dimension), (), ()]
        arrays = [np.empty(shape + points) for shape in shapes]
        polar = self.offset > 0
        for chosen, method in ((polar, Cells._polar), (~polar, Cells._inflated)):
            for array, part in zip(arrays, method(self[chosen], weights[chosen]), strict=True):
                array[..., chosen, :] = part
        return PolarFrame(*arrays)

    def positions(self, reference: Array) -> Array:
        """Return reference points' positions from the cloak's centre, as [cell][point][axis]."""
        frame = self.frame(reference)
        return np.moveaxis(frame.radius * frame.direction, 0, -1)

    def volume_factors(self, reference: Array) -> Array:
        """Return |det J| of each cell's map at reference points, as [cell][point]."""
        frame = self.frame(reference)
        stretch = frame.radial_stretch * frame.tangential_stretch ** (reference.shape[-1] - 1)
        return stretch * np.abs(frame.adjugate()[1])

    @property
    def _units(self) -> Array:
        return self.corners / np.linalg.norm(self.corners, axis=2, keepdims=True)

    @property
    def _levels(self) -> Array:
        return np.log1p(self.depths / self.offset[:, None])

    def _polar(self, weights: Array) -> tuple[Array, ...]:
        """Return the arrays of a ``PolarFrame`` for polar cells, at barycentric ``weights``."""
        units, levels, offset = self._units, self._levels, self.offset[:, None]
        chord = np.moveaxis(weights @ units, -1, 0)
        length = np.sqrt((chord**2).sum(axis=0))
        direction = chord / length
        depth = offset * np.expm1((weights @ levels[..., None])[..., 0])
        turn = _edge_vectors(units) / length
        rise = (levels[:, 1:] - levels[:, :1]).T[..., None]
        shape = turn + direction[:, None] * (rise - (direction[:, None] * turn).sum(axis=0))
        radius = self.inner[:, None] + depth
        return direction, radius, depth, shape, depth + offset, radius

    def _inflated(self, weights: Array) -> tuple[Array, ...]:
        """Return the arrays of a ``PolarFrame`` for inflated cells, at barycentric ``weights``."""
        # On a chord facet |x|² = R²·(1 − sag), so dividing by √(1 − sag) lands on the sphere.
        straight = np.moveaxis(weights @ self.corners, -1, 0)
        pull = weights @ self.bends
        inflation = (1 - (pull * weights).sum(axis=-1) / 2) ** -0.5
        growth = np.moveaxis(pull[..., 1:] - pull[..., :1], -1, 0) * inflation**3 / 2
        shape = inflation * _edge_vectors(self.corners) + straight[:, None] * growth
        length = np.sqrt((straight**2).sum(axis=0))
        radius, one = length * inflation, np.ones_like(length)
        direction = straight / np.maximum(length, 1e-300)
        return direction, radius, radius - self.inner[:, None], shape, one, one

    def reference_of(self, points: Array) -> Array:
        """Return the reference coordinates of one point for each cell. They may lie outside it."""
        reference = np.empty_like(points)
        polar = self.offset > 0
        with np.errstate(all="ignore"):
            reference[polar] = self[polar]._invert_polar(points[polar])
            reference[~polar] = self[~polar]._invert_inflated(points[~polar])
        return np.nan_to_num(reference, nan=-9.0, posinf=-9.0, neginf=-9.0)

    def _invert_polar(self, points: Array) -> Array:
        """Return the reference coordinates of a point in each polar cell, by a linear solve."""
        # Σλ·unit = c·direction, Σλ·level = level and Σλ = 1 are linear in λ and c.
        dimension, radius = points.shape[1], np.linalg.norm(points, axis=1)
        system = np.zeros((len(self), dimension + 2, dimension + 2))
        system[:, :dimension, :-1] = self._units.transpose(0, 2, 1)
        system[:, :dimension, -1] = -points / np.maximum(radius, 1e-300)[:, None]
        system[:, -2, :-1], system[:, -1, :-1] = self._levels, 1
        level = np.log1p(np.maximum(radius - self.inner, 0) / self.offset)
        wanted = np.column_stack([np.zeros_like(points), level, np.ones_like(level)])
        solvable = (np.abs(np.linalg.det(system)) > 1e-14) & (radius > self.inner - 1e-9)
        system[~solvable] = np.eye(dimension + 2)
        solution = np.linalg.solve(system, wanted[..., None])[..., 0]
        return np.where(solution[:, -1:] > 0, solution[:, 1:-1], np.nan) / solvable[:, None]

    def _invert_inflated(self, points: Array) -> Array:
        """Return a point's reference coordinates in each inflated cell, by Newton's method."""

        def step_from(reference: Array) -> Array:
            frame = self.frame(reference)
            adjugate, determinant = frame.adjugate()
            miss = points.T[..., None] - frame.radius * frame.direction
            return np.moveaxis((adjugate * miss).sum(axis=1) / determinant, 0, -1)

        return reference_by_newton(step_from, points, 8)

    def folded(self) -> Flags:
        """Return which cells the curving turns inside out, or flattens."""
        with np.errstate(all="ignore"):
            _, curved = self.frame(fold_probes(self.corners.shape[2])).adjugate()
        straight = np.linalg.det(self.corners[:, 1:] - self.corners[:, :1])
        upright = curved * np.sign(straight)[:, None]
        return ~(upright.min(axis=1) > 0.02 * upright.max(axis=1))


def _edge_vectors(corners: Array) -> Array:
    """Return the vectors from corner 0 to the other corners, as [axis][edge][cell][1]."""
    return (corners[:, 1:] - corners[:, :1]).T[..., None]


@dataclass(frozen=True, eq=False)
class CurvedMesh:
    """A curved mesh holds straight simplices, their curved cells, and their connectivity."""

    simplices: SimplexMesh
    cells: Cells
    glued: Counts  # each cell's vertices, with periodic images identified


def curved_mesh(mesh: SimplexMesh, scaled: ScaledCase) -> CurvedMesh:
    cells = curved_cells(mesh, scaled)
    return CurvedMesh(mesh, cells, glued_cells(mesh.points, mesh.cells, scaled))


def curved_cells(mesh: SimplexMesh, scaled: ScaledCase) -> Cells:
    """Return a straight mesh's cells curved onto the interfaces, or raise ``UnfitMesh``."""
    inner = np.where(mesh.shell == OUTSIDE, 0.0, scaled.radial.edges[mesh.shell])
    corners = mesh.points[mesh.cells] - scaled.centre
    flat = np.zeros(mesh.cells.shape + mesh.cells.shape[1:])
    cells = Cells(corners, mesh.shell, inner, mesh.depths, np.zeros(len(inner)), flat)
    cells = replace(cells, offset=_offsets(cells, scaled))
    cells = replace(cells, bends=_bends(mesh, cells, scaled))
    if (folded := cells.folded()).any():
        place = scaled.case.box.to_case(corners[folded][0].mean(axis=0) + scaled.centre)
        raise UnfitMesh(
            f"a cell near {np.array2string(place, precision=3)} is flat, or folds when its side "
            "is curved onto the interface. Refine it there"
        )
    return cells


def _offsets(cells: Cells, scaled: ScaledCase) -> Array:
    """Return each cell's polar offset: the strongest grading that folds no cell of its shell."""
    medium, offset = scaled.radial, np.zeros(len(cells))
    for index, shell in enumerate(medium.shells):
        chosen = cells.shell == index
        if shell.inner == 0:
            chosen &= cells.depths.min(axis=1) >= _innermost_sphere(cells.depths[chosen])
        if not chosen.any():
            continue
        part = cells[chosen]
        shallowest = part.depths[part.depths > 0].min()
        unbounded = shell.inner == 0 or (index == 0 and medium.singular)
        natural = 0.0 if unbounded else chart_offset(shell)
        for candidate in (natural if shallowest < 10 * natural else shallowest, shell.outer):
            if not replace(part, offset=np.full(len(part), candidate)).folded().any():
                offset[chosen] = candidate
                break
    return offset


def _innermost_sphere(radii: Array) -> float:
    """Return a radius just inside the smallest sphere about the centre that cuts no cell."""
    low, high = radii.min(axis=1), radii.max(axis=1)
    order = np.argsort(low)
    reached = np.maximum.accumulate(high[order])[:-1] * (1 - 1e-9)
    clear = low[order][1:] >= reached
    return float(reached[clear][0]) if clear.any() else np.inf


def _bends(mesh: SimplexMesh, cells: Cells, scaled: ScaledCase) -> Array:
    """Return (length/radius)² of each edge on an interface, as [cell][corner][corner]."""
    facets, first, second = facets_of(mesh.cells)
    zone = 2 * cells.shell + (cells.offset > 0)
    off_walls = ~on_any_wall(scaled, mesh.points[facets])
    curved = facets[np.where(second < 0, off_walls, zone[first] != zone[second])]
    lengths = ((cells.corners[:, :, None] - cells.corners[:, None]) ** 2).sum(axis=3)
    radii = np.maximum((cells.corners**2).sum(axis=2), 1e-300)
    return np.where(shares_edges(mesh.cells, curved), lengths, 0.0) / radii[:, :, None]
