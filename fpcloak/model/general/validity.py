"""Refusing a general medium that cannot be computed, with the place where it fails."""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
import shapely

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.box import WALLS
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.fields.scalars import place
from fpcloak.model.fields.tensors import ComponentTensor, components, determinants, is_positive
from fpcloak.model.general.jump_law import carries_current, current, have_one_shape
from fpcloak.model.general.narrow_features.resolution import narrow_features
from fpcloak.model.general.pockets import Pockets
from fpcloak.model.general.solid_checks import check_joined, check_solids
from fpcloak.model.general.source_curve import check_source_curve, triangles_on_wall
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.arrangement import REACH
from fpcloak.model.geometry.contacts import too_close
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.terms import LOSSES, TERMS, Support

# The eigenvalues of D/D0 stay within this factor of 1, and of each other.
MAX_CONTRAST = TERMS["diffusivity"].limits[1]
# The shells' cells and hops take a drift to vary, and any other of these to be uniform.
_IN_A_RADIAL_CLOAK = Support(
    {"diffusivity", "drift", "potential", *LOSSES},
    "A radial cloak cannot be combined with {key}. Remove it, or give the cloak as a [[region]] "
    "with a formula.",
)
# What is left of a change when it is magnified 10⁹ times is a jump.
_JUMP = 1e-4


_upper_triangle = cache(np.triu_indices)


def survey(medium: GeneralMedium) -> None:
    if not medium.materials:
        raise InputError("The holes leave no medium in the box. Shrink them, or raise box.size.")
    for zone, material in medium.materials.items():
        if material.radial:
            _check_radial_cloak(medium, material)
        if material.uniform:
            check_values(material, medium.outline_points(zone, 1.0)[:1])
            continue
        points, bounds = medium.probes(zone)
        check_values(material, points)
        if isinstance(material.tensor, ComponentTensor) and not material.tensor.uniform:
            check_values(material, _towards_the_slowest(medium, zone, points))
            _check_continuous(medium, zone, bounds, material.key_of("diffusivity"), _log_entries)
        if material.energy.constant is None:
            _check_continuous(medium, zone, bounds, material.key_of("potential"), _potential)
    if medium.box.dimension == 3:
        _check_solid(medium)
    elif medium.box.dimension == 2:
        _check_closed_gaps(medium)
        _check_membranes(medium)
    medium.features = narrow_features(medium)
    for zone, material in medium.materials.items() if medium.features else ():
        check_values(material, medium.feature_points(zone), is_narrow=True)
    _check_source(medium)


def check_values(material: Material, points: Array, is_narrow: bool = False) -> None:
    """Refuse a value beyond its term's limits. In a narrow feature, a vector may exceed them."""

    def refuse(key: str, good: np.ndarray, values: Array, wanted: str) -> None:
        if not good.all():
            first = good.argmin()
            shown = ", ".join(f"{value:.4g}" for value in np.ravel(values[first]))
            shown = f"[{shown}]" if values[first].size > 1 else shown
            where = place(material.box.to_case(points[first]))
            raise InputError(f"{key} is {shown} at {where}. {wanted}")

    box, tensor = material.box, material.diffusivity(points)
    rows, columns = _upper_triangle(1 if material.tensor.isotropic else box.dimension)
    key, entries = material.key_of("diffusivity"), tensor[:, rows, columns] * box.diffusivity
    wanted = "It must be finite and positive" + " definite" * (len(rows) > 1) + " everywhere."
    refuse(key, is_positive(tensor), entries, wanted)
    largest = np.trace(tensor, axis1=1, axis2=2)
    moderate = (largest < box.dimension * MAX_CONTRAST) & (_slowest(tensor) > 1 / MAX_CONTRAST)
    moderate &= largest < MAX_CONTRAST * _slowest(tensor)
    wanted = (
        f"It must stay positive, with eigenvalues within a factor of {MAX_CONTRAST:.0e} of each "
        f"other and of box.diffusivity = {box.diffusivity:g}. {TERMS['diffusivity'].advice}"
    )
    refuse(key, moderate, entries, wanted)
    for name, key in material.terms.items():
        term, field = TERMS[name], material.fields[name]
        if term.rank == 2:
            continue
        low, high = np.divide(term.limits, term.scale(box))
        values = np.column_stack([each(box.to_case(points)) for each in components(field)])
        if isinstance(field, SmoothField) and low == 0:  # between zeros it may dip a little
            field.grid.require(key, field.grid.values >= 0, "It must not be negative.")
            values = np.maximum(values, 0)
        good = (
            np.isfinite(values) if is_narrow and term.rank else (low <= values) & (values <= high)
        )
        refuse(key, good.all(axis=1), values, term.range_in(box))


def _slowest(tensor: Array) -> Array:
    """Return the smallest eigenvalue of each tensor, to within a factor of the dimension."""
    if tensor.shape[1] == 1:
        return tensor[:, 0, 0]
    if tensor.shape[1] == 2:
        return 2 * determinants(tensor) / np.trace(tensor, axis1=1, axis2=2)
    squares = np.trace(tensor, axis1=1, axis2=2) ** 2 - (tensor**2).sum(axis=(1, 2))
    return 6 * determinants(tensor) / squares


def _towards_the_slowest(medium: GeneralMedium, zone: int, points: Array) -> Array:
    """Return a path downhill in D from the slowest probe, which finds a zero between probes."""
    material, path = medium.materials[zone], []
    moves = np.array(list(product((0, -1, 1), repeat=points.shape[1])))
    for step in 0.02 * 0.6 ** np.arange(36):
        with np.errstate(all="ignore"):
            path.append(
                points[np.nan_to_num(_slowest(material.diffusivity(points)), nan=-1).argmin()]
            )
        points = np.clip(path[-1] + step * moves, -medium.half_sides, medium.half_sides)
        points = points[(medium.zone_at(points) == zone) | ~moves.any(axis=1)]
    return np.array(path[::-1])


def _log_entries(material: Material, points: Array) -> Array:
    tensor = material.diffusivity(points)
    diagonal = np.einsum("pii->pi", tensor)
    correlations = tensor / np.sqrt(diagonal[:, :, None] * diagonal[:, None])
    return np.hstack([np.log(diagonal), correlations[:, *np.triu_indices(points.shape[1], 1)]])


def _potential(material: Material, points: Array) -> Array:
    return material.potential(points)[:, None]


def _check_continuous(
    medium: GeneralMedium,
    zone: int,
    bounds: Array,
    key: str,
    quantity: Callable[[Material, Array], Array],
) -> None:
    """Refuse a field that jumps within a zone.

    The roughest step along each of many lines is magnified, and a jump does not shrink with it.
    """
    material, dimension = medium.materials[zone], bounds.shape[1]
    starts, ends = np.tile(spread_points(bounds, 48), (2, dimension, 1, 1))
    for axis in range(dimension):
        starts[axis, :, axis], ends[axis, :, axis] = bounds[:, axis]
    starts, ends = starts.reshape(-1, dimension), ends.reshape(-1, dimension)
    lines = np.arange(len(starts))
    for steps in (301, *[9] * 7):
        points = np.linspace(starts, ends, steps + 1, axis=1)
        flat = points.reshape(-1, dimension)
        with np.errstate(all="ignore"):
            values = np.where(
                (medium.zone_at(flat) == zone)[:, None], quantity(material, flat), np.nan
            )
            changes = np.diff(values.reshape(len(lines), steps + 1, -1), axis=1)
        beside = np.pad(changes, ((0, 0), (1, 1), (0, 0)), mode="reflect")
        roughness = np.abs(changes - (beside[:, :-2] + beside[:, 2:]) / 2).max(axis=2)
        roughest = np.nan_to_num(roughness).argmax(axis=1)
        starts, ends = points[lines, roughest], points[lines, roughest + 1]
    left = np.nan_to_num(np.abs(changes[lines, roughest])).max(axis=1)
    if left.max() > _JUMP:
        where = place(medium.box.to_case(starts[left.argmax()]))
        raise InputError(
            f"{key} jumps or is singular at {where}. "
            "It must be continuous: give each side of a jump as a [[region]], or smooth it."
        )


def _check_radial_cloak(medium: GeneralMedium, cloak: Material) -> None:
    parts = medium.zoning.parts
    if medium.box.dimension == 3:
        raise InputError(
            "In 3D a cloak cannot be combined with [medium], [[region]], reactive walls, "
            "reservoirs, states, resetting, stages, t, or a source that is a region or a density. "
            'Remove them, or set cloak.kind = "none".'
        )
    plain = np.allclose(cloak.diffusivity(np.zeros((1, 2))), np.eye(2), rtol=1e-12, atol=0)
    _IN_A_RADIAL_CLOAK.require(cloak.terms)
    for key, allowed in (
        ("medium.diffusivity", cloak.tensor.uniform and plain),
        ("medium.potential", cloak.energy.constant is not None),
        *((f"a medium.{name} that varies", not cloak.varies(name)) for name in LOSSES),
        ("a map of pixels", not medium.zoning.pixels[len(parts) - 1]),
    ):
        if not allowed:
            raise InputError(_IN_A_RADIAL_CLOAK.refusal.format(key=key))
    disc = parts[-1].shape
    assert isinstance(disc, Round)
    for part in parts[1:-1]:
        for _, shape, _ in part.limits:
            centres = shapely.points(disc.centre - medium.zoning.shifts(shape))
            gap = shapely.distance(shape.outline().polylines(0.005)[:, None], centres).min()
            if gap < 1.001 * disc.axes[0, 0] or medium.zoning.keeps(part.limits, disc.centre[None]):
                raise InputError(
                    f"{part.key} touches the radial cloak, which cannot be computed. Move it "
                    "beyond cloak.outer_radius, or give the cloak as a [[region]] with a formula."
                )


def _check_closed_gaps(medium: GeneralMedium) -> None:
    """Refuse a closed gap that may have been the only way out, or a part of a line source."""
    gaps = medium.edges.closed_gaps
    if (
        len(gaps)
        and ((medium.reactivities > 0).any() or medium.decays)
        and Pockets(medium).sealed.any()
    ):
        raise too_close(medium.zoning, gaps[0])
    if wall := medium.source.wall_in(medium.box):
        axis, end = divmod(WALLS.index(wall), 2)
        if len(on_wall := gaps[(2 * end - 1) * gaps[:, axis] > medium.half_sides[axis] - REACH]):
            raise too_close(medium.zoning, on_wall[0])


def _check_membranes(medium: GeneralMedium) -> None:
    """Refuse a membrane along which a current runs, since its share on each side is undefined."""
    edges, along = medium.edges, np.linspace(0.03, 0.97, 7)
    for edge in np.flatnonzero(edges.is_membrane):
        left, right = (medium.materials[zone] for zone in edges.sides[edge])
        if not carries_current(left, right):
            continue
        chosen = np.full(len(along), edge)
        points, normals = edges.curves[chosen].at(along), edges.curves[chosen].normal(along)
        faces = edges.on_side(chosen, 1, points), edges.on_side(chosen, 0, points)
        sizes = np.abs(current((right, left), faces, normals)).max(axis=1)
        if sizes.max() > 1e-9 * right.diffusivity(faces[0]).max():
            raise InputError(
                f"The membrane between {left.key} and {right.key} lies where a current runs along "
                f"the interface, at {place(medium.box.to_case(points[sizes.argmax()]))}, since a "
                "tensor is oblique to it. Make both sides isotropic, or use dynamics.form = "
                '"fick".'
            )


def _check_solid(medium: GeneralMedium) -> None:
    for pair in np.unique(medium.sides[medium.sides[:, 0] != medium.sides[:, 1]], axis=0).tolist():
        inside, outside = (medium.zones[side] for side in pair)
        if isinstance(inside, Material) and isinstance(outside, Material):
            if not inside.tensor.isotropic and not have_one_shape(inside, outside):
                raise InputError(
                    f"In 3D, {inside.key}.diffusivity must be isotropic, or a multiple of a "
                    "uniform tensor around it. Give one value."
                )
            if carries_current(inside, outside):
                raise InputError(
                    f"In 3D, {inside.key} cannot lie in an anisotropic medium under a noise "
                    'convention. Make medium.diffusivity one value, or use form = "fick".'
                )
    if medium.has_solids:
        check_solids(medium)
        return
    half = medium.half_sides
    background = medium.materials[int(medium.zone_at(half[None] * (1 - 1e-9))[0])]
    for axis in medium.box.periodic_axes:
        low, high = np.tile(spread_points(np.array([-half, half]), 2000), (2, 1, 1))
        low[:, axis], high[:, axis] = -half[axis], half[axis]
        check_joined(background, axis, low, high)


def _check_source(medium: GeneralMedium) -> None:
    source, box = medium.source, medium.box
    if source.position is not None:
        # A point on the edge of a hole that does not absorb is in the medium.
        around = np.array(list(product((0, -1e-9, 1e-9), repeat=len(source.position))))
        near = medium.zone_at(box.to_scaled(np.array(source.position)) + around)
        holes = [medium.zones[zone] for zone in near if zone not in medium.materials]
        if len(holes) == len(near) or (medium.reactivities[near] == np.inf).any():
            raise InputError(
                f"source.position = {list(source.position)} is in or on '{holes[-1].name}', where "
                "there is no medium. Move it."
            )
        if medium.resistances.any():
            _check_off_membranes(medium, near)
    elif source.curve:
        check_source_curve(medium)
    elif wall := source.wall_in(box):
        axis, end = divmod(WALLS.index(wall), 2)
        beside = spread_points(np.outer([-1, 1], medium.half_sides), 100 ** min(box.dimension, 2))
        beside[:, axis] = (2 * end - 1) * (medium.half_sides[axis] - 1e-9)
        is_reached = np.isin(medium.zone_at(beside), list(medium.materials)).any()
        if not (len(triangles_on_wall(medium)) if medium.has_solids else is_reached):
            raise InputError(
                f"A line source lies on the {wall} wall, and no medium reaches it. "
                'Choose another source.kind, such as "uniform", or "point" with a position.'
            )
    elif not medium.start_zones:
        raise InputError(f"The {source.kind} source has no medium to start in. Uncover it.")
    elif source.kind == "density":
        _check_density(medium)


def _check_off_membranes(medium: GeneralMedium, zones_around: np.ndarray) -> None:
    between = np.isin(medium.sides, zones_around).all(axis=1)
    if medium.resistances[between].any():
        raise InputError(
            f"source.position = {list(medium.source.position or ())} is on a membrane. Move it to "
            "the side on which the particles start."
        )


def _check_density(medium: GeneralMedium) -> None:
    if isinstance(given := medium.density, SmoothField):
        given.grid.require("source.density", given.grid.values >= 0, "It must not be negative.")
    points = medium.start_probes
    density = medium.start_density(points)
    if not (good := np.isfinite(density) & (density >= 0)).all():
        where = place(medium.box.to_case(points[good.argmin()]))
        raise InputError(
            f"source.density is {density[good.argmin()]:.4g} at {where}. "
            "It must be finite and not negative."
        )
    if (density > 0.1 * density.max()).sum() < 4:
        raise InputError(
            "source.density is 0 in the medium, or too narrow to be found. Widen it, or use a "
            "point or a region as the source."
        )
