"""Define cells whose sides lie on the round outlines and surfaces of a general medium."""

from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.general.bulges import Bulges, lattice
from fpcloak.fem.meshes.simplices import OUTSIDE, barycentric, fold_probes, reference_by_newton
from fpcloak.fem.radial.polar_cells import Cells
from fpcloak.model.fields.tensors import adjugates, determinants

NONE = -1
_MOST_STEPS = 20


def swelling(sag: Array) -> Array:
    """Return the s for which x·(1 + s) is on the unit sphere, given that |x|² = 1 − sag."""
    return np.expm1(-0.5 * np.log1p(-sag))


@dataclass(frozen=True, eq=False)
class GeneralCells(Rows):
    """Each cell is a simplex, inflated about the centre of each round edge that it has a side on.

    That is exact on circles, ellipses and lone balls. Among other solids a cell has a bulge.
    Offsets from an anchor keep the digits of the tiny cells at a corner. Facet k is the one
    opposite corner k. The cells of a radial cloak are given by ``radial`` instead.
    """

    anchor: Array  # [cell][axis], from the cloak's centre
    offsets: Array  # [cell][corner][axis]
    centres: Array  # [cell][round edge][axis], from the anchor
    bends: Array  # [cell][round edge][corner][corner]: squared chords of the unit sphere
    bulges: Bulges
    zone: Counts
    beyond: Counts  # [cell][facet]: the zone across an edge, or NONE
    edge: Counts  # [cell][facet]: that edge, junction, ball or face
    side: Counts  # [cell][facet]: the side of it that the cell is on
    resistance: Array  # [cell][facet]: that side's of a membrane, or NaN
    uncut: Counts  # [cell][corner]: its vertex, which both sides of a membrane share
    corner_scales: Array  # [cell][corner]: ln(P/wu) there
    pocket: Counts  # its number if no sink can be reached from the cell, or NONE
    parent: Counts  # the cell of the mesh before grading
    corner: Counts  # the corner that it is a layer of, or NONE
    tip: Counts  # [cell][corner]: the corner of the medium there, or NONE
    radial: Cells

    @classmethod
    def straight(cls, corners: Array, zone: Counts) -> "GeneralCells":
        """Return cells with no round side and no edge, to be filled in with ``replace``."""
        count, size, dimension = corners.shape
        none, zeros = np.full((count, size), NONE), np.zeros((count, size))
        flat, no_shell = np.zeros((count, size, size)), np.full(count, OUTSIDE)
        outside = Cells(corners, no_shell, zeros[:, 0], zeros, zeros[:, 0], flat)
        slots = (0, 3, 2)[dimension - 1]
        return cls(
            anchor=corners[:, 0],
            offsets=corners - corners[:, :1],
            centres=np.zeros((count, slots, dimension)),
            bends=np.zeros((count, slots, size, size)),
            bulges=Bulges.of(np.zeros(count, dtype=bool)),
            zone=zone,
            beyond=none,
            edge=none,
            side=none,
            resistance=zeros + np.nan,
            uncut=none,
            corner_scales=zeros,
            pocket=none[:, 0],
            parent=np.arange(count),
            corner=none[:, 0],
            tip=none,
            radial=outside,
        )

    @property
    def corners(self) -> Array:
        return self.anchor[:, None] + self.offsets

    @property
    def in_shells(self) -> Flags:
        """Return which cells lie in the shells of a radial cloak."""
        return self.radial.shell != OUTSIDE

    def mapped(self, reference: Array) -> tuple[Array, Array]:
        """Return the offsets from the anchor, and the Jacobians, at reference points of each cell.

        The points are [point][axis] or [cell][point][axis].
        """
        weights = barycentric(reference)
        straight = weights @ self.offsets
        weights = np.broadcast_to(weights, (*straight.shape[:2], weights.shape[-1]))
        spans = (self.offsets[:, 1:] - self.offsets[:, :1]).transpose(0, 2, 1)[:, None]
        offsets, jacobians = straight.copy(), np.repeat(spans, straight.shape[1], axis=1)
        for slot in range(self.bends.shape[1]):
            bent = np.flatnonzero(self.bends[:, slot].any(axis=(1, 2)))
            pull = weights[bent] @ self.bends[bent, slot]
            swell = swelling((pull * weights[bent]).sum(axis=-1, keepdims=True) / 2)
            growth = (pull[..., 1:] - pull[..., :1]) * (1 + swell) ** 3 / 2
            radius = straight[bent] - self.centres[bent, slot, None]
            offsets[bent] += swell * radius
            jacobians[bent] += (
                swell[..., None] * spans[bent] + radius[..., None] * growth[..., None, :]
            )
        if (curved := self.bulges.curved).any():
            shifts = self.bulges.at(reference, slopes=True)
            offsets[curved] += shifts[..., 0]
            jacobians[curved] += shifts[..., 1:]
        return offsets, jacobians

    def _offsets_at(self, reference: Array) -> Array:
        offsets, bent = barycentric(reference) @ self.offsets, self.bends.any(axis=(1, 2, 3))
        if (curved := self.bulges.curved).any():
            offsets[curved] += self.bulges.at(reference, slopes=False)[..., 0]
        if bent.any():
            offsets[bent] = self[bent].mapped(
                reference[bent] if reference.ndim == 3 else reference
            )[0]
        return offsets

    def pieces(self, cell: Counts, weights: Array) -> "GeneralCells":
        """Return parts of some tetrahedra, which keep the curving and the tags of their ``cell``.

        ``weights`` are their barycentric coordinates, as [piece][corner][corner of the cell].
        """
        whole, corners = self[cell], weights[..., 1:]
        offsets = whole._offsets_at(corners)
        curved = whole.bulges.curved | whole.bends.any(axis=(1, 2, 3))
        nodes, chosen = barycentric(lattice()), np.flatnonzero(curved)
        shifts = [
            whole[block]._offsets_at(nodes @ corners[block]) - nodes @ offsets[block]
            for block in np.array_split(chosen, len(chosen) // 2000 + 1)
        ]
        return replace(
            whole,
            anchor=whole.anchor + offsets[:, 0],
            offsets=offsets - offsets[:, :1],
            bends=np.zeros_like(whole.bends),
            bulges=Bulges.of(curved, np.concatenate(shifts)),
        )

    def positions(self, reference: Array) -> Array:
        """Return reference points' positions from the cloak's centre, as [cell][point][axis]."""
        positions, polar = self.anchor[:, None] + self._offsets_at(reference), self.in_shells
        if polar.any():
            positions[polar] = self.radial[polar].positions(
                reference[polar] if reference.ndim == 3 else reference
            )
        return positions

    def volume_factors(self, reference: Array) -> Array:
        """Return |det J| of each cell's map at reference points, as [cell][point]."""
        factors, polar = np.abs(determinants(self.mapped(reference)[1])), self.in_shells
        if polar.any():
            factors[polar] = self.radial[polar].volume_factors(reference)
        return factors

    def reference_of(self, points: Array) -> Array:
        """Return the reference coordinates of one point for each cell. They may lie outside it."""
        if (curved := self.bulges.curved).any():
            found = np.empty_like(points)
            found[~curved] = self[~curved].reference_of(points[~curved])
            found[curved] = self[curved]._reference_in_bulges(points[curved])
            return found

        def step_from(reference: Array) -> Array:
            offsets, jacobians = self.mapped(reference)
            miss = (points - self.anchor)[:, None] - offsets
            step = (adjugates(jacobians) @ miss[..., None])[..., 0]
            return step / determinants(jacobians)[..., None]

        with np.errstate(all="ignore"):
            found = reference_by_newton(step_from, points, 10 if self.bends.any() else 2)
        found = np.nan_to_num(found, nan=-9.0)
        if (polar := self.in_shells).any():
            found[polar] = self.radial[polar].reference_of(points[polar])
        return found

    def _reference_in_bulges(self, points: Array) -> Array:
        """Return reference coordinates in cells with bulges, or −9 for a point far outside."""
        targets, spans = points - self.anchor, self.offsets[:, 1:] - self.offsets[:, :1]
        normals = adjugates(spans.transpose(0, 2, 1)) * np.sign(determinants(spans))[:, None, None]
        normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
        depths = (normals * (targets[:, None] - self.offsets[:, [1, 0, 0, 0]])).sum(axis=2)
        leeway = self.bulges.reach[self.bulges.row] + 1e-6 * np.abs(spans).max(axis=(1, 2))
        is_near = depths >= -leeway[:, None] * np.linalg.norm(normals, axis=2)
        found, left = np.full(points.shape, -9.0), np.flatnonzero(is_near.all(axis=1))
        reference = np.full((len(left), 3), 0.25)
        for _ in range(_MOST_STEPS):
            offsets, jacobians = self[left].mapped(reference[:, None])
            miss, jacobian = targets[left] - offsets[:, 0], jacobians[:, 0]
            # Damped by the miss, since a full step would leave a thin, curved cell far behind.
            damping = np.linalg.norm(miss, axis=1)[:, None, None] * np.eye(3) / 2
            orthogonal, triangular = np.linalg.qr(np.concatenate([jacobian, damping], axis=1))
            with np.errstate(all="ignore"):
                step = adjugates(triangular) @ (miss[:, None] @ orthogonal[:, :3]).mT
                step = step[..., 0] / determinants(triangular)[:, None]
            reference += step
            close = np.linalg.norm(miss, axis=1) < 1e-7 * np.abs(spans[left]).max(axis=(1, 2))
            done = close & (np.abs(step).max(axis=1) < 1e-6)
            found[left[done]] = reference[done]
            going = ~done & (np.abs(reference - 0.5).max(axis=1) < 2.5)
            left, reference = left[going], reference[going]
            if not len(left):
                break
        return found

    def folded(self) -> Flags:
        """Return which cells are turned inside out by their curving.

        Cells between curves that touch taper to 0, and do not count.
        """
        dimension = self.offsets.shape[2]
        curved = determinants(self.mapped(fold_probes(dimension))[1])
        upright = curved * np.sign(curved.sum(axis=1, keepdims=True)) if dimension == 3 else curved
        return ~(upright.min(axis=1) > 0.01 * upright.max(axis=1)) & ~self.in_shells


@dataclass(frozen=True, eq=False)
class GeneralMesh:
    """A general mesh holds curved cells, and the vertices that connect them."""

    cells: GeneralCells
    glued: Counts  # each cell's vertices, with periodic images identified
    misplaced: float = 0.0  # the relative change of a surface by cells that had to stay flat
