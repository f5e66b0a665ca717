"""In 2D and 3D a reservoir's particles start a short way along the conormal from its face.

Their rate is c·D_nn over the depth that the backward solution has there, in units of its slope at
the face. That depth is right to second order in the drift, the curvature and the decay.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles import hooks
from fpcloak.particles.supply import (
    Supply,
    equilibrium_level,
    longest_delay,
    resampled,
    shares_of_spans,
)
from fpcloak.particles.tables.faces import DEEPEST, Face, face_of
from fpcloak.particles.tables.solid_faces import SolidFace, gaps_ahead

# Behind a weak transfer coefficient there is no skin, and particles start this far [L] inside.
_NO_DEPTH = 1e-9
# A channel this narrow [L] along a reservoir, whose other side reflects, supplies nothing.
_DEAD_END = 1e-5
# Along a singular rim among solids, none start in this share of the face's width.
_MARGIN_IN_TOLERANCES, _WIDEST_MARGIN = 10, 0.01
_POINTS_IN_A_SKIN = 65_536
_GOLDEN = (math.sqrt(5) - 1) / 2


def general_supplies(scaled: ScaledCase) -> Iterator[Supply]:
    """Yield the supply of each reservoir that the medium touches."""
    case = scaled.case
    margin = min(_MARGIN_IN_TOLERANCES * case.particles.tolerance, _WIDEST_MARGIN)
    for name, reservoir in case.reservoirs.items():
        if face := _face_of(case.general, name, margin):
            yield _supply(scaled, name, case.box.reactivity(reservoir), face)


def sink_areas(case: Case) -> dict[str, float]:
    """Return the true area of each sink that the medium touches, in units of L."""
    faces = {name: _face_of(case.general, name, margin=0) for name in case.sinks}
    return {n: float(f.areas @ case.box.volume_factor(f.points)) for n, f in faces.items() if f}


def _face_of(medium: GeneralMedium, name: str, margin: float) -> Face | None:
    if not medium.has_solids:
        return face_of(medium, name)
    is_named = np.array([isinstance(zone, Hole) and zone.name == name for zone in medium.zones])
    return SolidFace(medium, is_named).pieces(margin)


def _on_face(
    medium: GeneralMedium, face: Face, field: Callable[[Material, Array], Array], offsets: Array
) -> Array:
    """Return a field of each piece's own material, at an offset from that piece."""
    points, order = (
        medium.zoning.wrapped(face.points + offsets),
        np.argsort(face.zones, stable=True),
    )
    parts = [field(medium.materials[n], points[face.zones == n]) for n in np.unique(face.zones)]
    return np.concatenate(parts)[np.argsort(order)]


def _inverse_length(material: Material, points: Array) -> Array:
    slowest = np.linalg.eigvalsh(material.diffusivity(points))[:, 0]
    return hooks.inverse_length(material, points, slowest)


def _supply(scaled: ScaledCase, name: str, transfer: float, face: Face) -> Supply:
    """Return the supply through a reservoir's face, behind the coefficient ``transfer``."""
    medium, box = scaled.case.general, scaled.case.box
    if medium.has_solids:
        face = _with_gaps(scaled, face)
    face = _without_dead_ends(medium, face)
    tensors = _on_face(medium, face, Material.diffusivity, 0 * face.points)
    pushes = np.einsum("pij,pj->pi", tensors, face.normals)
    across = (pushes * face.normals).sum(axis=1)
    conormals = pushes / across[:, None]
    # The drift off the face, over D_nn, that stands for its curving and that of the body.
    turning = np.trace(tensors, axis1=1, axis2=2) / across - (conormals**2).sum(axis=1)
    bends = face.curvatures * turning
    of_body = conormals[:, 0] / box.radii(face.points) if box.symmetry else 0 * bends
    depths = _depths(scaled, face, conormals, across, np.abs(bends) + np.abs(of_body))
    depths[transfer * depths < across] = _NO_DEPTH

    steps = depths[:, None] * conormals
    drifts, decay, within = (
        _on_face(medium, face, field, steps / 3)
        for field in (hooks.drift, hooks.loss_rate, Material.diffusivity)
    )
    inner = np.einsum("pi,pij,pj->p", face.normals, within, face.normals)
    tilts = depths * ((drifts * face.normals).sum(axis=1) / inner + bends + of_body)
    resistances = 1 / transfer + depths * exprel(-tilts) / across
    areas = face.areas * box.volume_factor(face.points)
    flows = scaled.case.scaled_concentration(name) * areas / resistances
    stays = depths**2 / (2 * inner) * (1 - tilts / 3)
    delays = stays * (1 + 2 / (transfer * resistances)) / 3
    is_uneven = np.ptp(depths) > 0.01 * depths.max() > _NO_DEPTH
    skin_points, skin_amounts, skin_zones = _skin(medium, face, steps, flows * stays)
    return Supply(
        name,
        medium.zoning.wrapped(face.points + steps),
        face.spans * (face.gaps > 4 * np.abs(face.spans).sum(axis=(1, 2)))[:, None, None],
        face.zones,
        flows * np.exp(-decay * delays),
        skin_points,
        skin_amounts,
        float(flows * stays @ decay),
        delays,
        face.points,
        is_uneven * _slope(scaled) * float(flows @ depths / face.areas.sum()),
        equilibrium_level(scaled.case, name, face.points, face.zones),
        skin_zones,
        is_triangular=medium.has_solids,
    )


def _with_gaps(scaled: ScaledCase, face: Face) -> Face:
    """Return a face among solids with those gaps that are narrow enough to limit its skin."""
    medium = scaled.case.general
    tensors = _on_face(medium, face, Material.diffusivity, 0 * face.points)
    pushes = np.einsum("pij,pj->pi", tensors, face.normals)
    across = (pushes * face.normals).sum(axis=1)
    conormals = pushes / across[:, None]
    reach = 2 * _depths(scaled, face, conormals, across, 2 * np.abs(face.curvatures))
    return replace(face, gaps=reach * gaps_ahead(medium, face, reach[:, None] * conormals))


def _without_dead_ends(medium: GeneralMedium, face: Face) -> Face:
    """Return a face without the pieces that a reflecting hole all but touches."""
    behind = medium.zone_at(medium.zoning.wrapped(face.points + 2 * _DEAD_END * face.normals))
    return face[(face.gaps > _DEAD_END) | (medium.reactivities[behind] != 0)]


def _slope(scaled: ScaledCase) -> float:
    """Return the share of any length that a skin's depth may be. A sixth of its square is bias."""
    return min(2 * math.sqrt(scaled.case.particles.tolerance), 0.3)


def _depths(scaled: ScaledCase, face: Face, conormals: Array, across: Array, bends: Array) -> Array:
    """Return the depth [L] of the skin at each piece, which changes slowly along the face."""
    medium, slope = scaled.case.general, _slope(scaled)
    in_time = np.sqrt(6 * across * longest_delay(scaled))
    depths = np.minimum(np.minimum(in_time, DEEPEST), face.gaps / 2)
    depths = np.minimum(depths, slope / np.maximum(1 / face.sizes, bends))
    for share in (0, 0.5, 1):
        rates = _on_face(medium, face, _inverse_length, share * depths[:, None] * conormals)
        depths = np.minimum(depths, slope / np.maximum(rates, 1))
    if scaled.dimension == 2:  # towards a corner it may be steeper
        free, steps = (
            depths < slope * face.sizes,
            np.linalg.norm(np.diff(face.points, axis=0), axis=1),
        )
        rise, lows = slope * np.r_[0, steps.cumsum()], np.where(free, depths, DEEPEST)
        ahead = np.minimum.accumulate(lows - rise) + rise
        behind = np.minimum.accumulate((lows + rise)[::-1])[::-1] - rise
        depths = np.min([depths, ahead, behind], axis=0)
    return np.maximum(depths, _NO_DEPTH)


def _skin(
    medium: GeneralMedium, face: Face, steps: Array, amounts: Array
) -> tuple[Array, Array, Counts]:
    """Return points that fill the skin, their amounts and zones. Its density falls linearly."""
    piece = resampled(amounts, _POINTS_IN_A_SKIN)
    depth = 1 - np.sqrt(np.arange(0.5, _POINTS_IN_A_SKIN) * _GOLDEN % 1)
    chances = (
        np.arange(float(_POINTS_IN_A_SKIN))[:, None] * np.sqrt([2, 3][: face.spans.shape[1]]) % 1
    )
    aside = shares_of_spans(chances, medium.has_solids)
    offsets = depth[:, None] * steps[piece] + np.einsum("pd,pda->pa", aside, face.spans[piece])
    points = medium.zoning.wrapped(face.points[piece] + offsets)
    return points, np.full(len(points), amounts.sum() / len(points)), face.zones[piece]
