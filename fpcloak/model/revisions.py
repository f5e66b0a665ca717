"""Which stored work is out of date, because the same case now has another medium or other steps.

Results and checkpoints record the ``REVISION`` that made them. A change that corrects the answers
of some cases raises it, and adds a line to ``_CORRECTIONS`` that says which cases those may be.
So does a change after which a kernel draws other numbers, though that outdates only checkpoints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES, Formula
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import fields_of, with_parameters
from fpcloak.model.general.given_maps import given_maps
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.maps.map import Map

if TYPE_CHECKING:
    from fpcloak.model.general.corners import Corner

REVISION = 4
# Earlier kernels left biased snapshots beside edges, and did not count sealed particles.
FIRST_WITH_TRUE_SNAPSHOTS = 2


@dataclass(frozen=True)
class _Correction:
    """What came with a ``revision``. ``may_change`` takes a case, and the axis of any transport."""

    revision: int
    what: str
    may_change: Callable[[Case, str | None], bool]
    is_of_steps: bool = False  # then it changes the adaptive particles alone
    is_of_draws: bool = False  # then finished particles stay valid, but no others can join them


def correction_since(
    revision: int, method: str, case: Case, across: str | None = None
) -> str | None:
    """Return in words what may have changed the case's work of that revision, if anything has.

    ``method`` is ``"fem"``, ``"particles"``, or ``"checkpoint"`` for particles that are unfinished.
    ``across`` is the axis of a transport.
    """
    if case.is_radial:
        return None
    is_adaptive = method != "fem" and case.particles.scheme == "adaptive" and case.mass == 0
    for correction in _CORRECTIONS:
        applies = correction.revision > revision and (is_adaptive or not correction.is_of_steps)
        applies &= method == "checkpoint" or not correction.is_of_draws
        if applies and correction.may_change(case, across):
            return correction.what
    return None


def _has_smooth_map(case: Case, _: str | None = None) -> bool:
    maps = given_maps(case.box, case.medium, case.regions, case.source)
    return any(given.map.interpolation == "smooth" for given in maps)


def _has_rough_map(case: Case, _: str | None) -> bool:
    """Return whether a smooth map's field depends on the order in which its axes are taken."""
    if case.voxels or not _has_smooth_map(case):
        return False
    origins = (material.origins.values() for material in case.general.materials.values())
    fields = {field for each in origins for components in each for field in components}
    unmasked = (getattr(field, "smooth", field) for field in (*fields, case.general.density))
    return any(isinstance(f, SmoothField) and f.depends_on_the_order_of_axes for f in unmasked)


def _axes_wrapped(region: Region, case: Case) -> set[str]:
    """Return the axes along which the region goes through a periodic wall."""
    (low, high), box = region.geometry().bounds, case.box
    beyond = (low < box.bounds[0]) | (high > box.bounds[1])
    return {AXES[axis] for axis in box.periodic_axes if beyond[axis]}


def _scalars_of(region: Region, case: Case) -> Iterator[Any]:
    for key, value in fields_of(region).items():
        filled = with_parameters(key, value, case.parameter_values)
        yield from filled if isinstance(filled, tuple) else (filled,)


def _varies(scalar: Any) -> bool:
    if isinstance(scalar, str):
        return Formula("region", scalar).constant is None
    return isinstance(scalar, Map) or callable(scalar)


def _wraps_a_field(case: Case, _: str | None) -> bool:
    wrapping = (region for region in case.regions if _axes_wrapped(region, case))
    return any(_varies(scalar) for region in wrapping for scalar in _scalars_of(region, case))


def _opens_a_periodic_wall(case: Case, across: str | None) -> bool:
    if across is None or AXES.index(across) not in case.box.periodic_axes:
        return False
    return _has_smooth_map(case) or any(across in _axes_wrapped(r, case) for r in case.regions)


def _reach(region: Region, case: Case) -> Array:
    """Return a region's bounds, which are the box's along an axis through which it wraps."""
    wraps = np.isin(list(AXES[: case.box.dimension]), list(_axes_wrapped(region, case)))
    return np.where(wraps, case.box.bounds, region.geometry().bounds)


def _may_cover_a_membrane(case: Case, _: str | None) -> bool:
    if not any(region.membrane is not None for region in case.regions):
        return False
    if case.cloak.kind != "none":
        return True
    placed = [(region, _reach(region, case)) for region in case.regions]
    return any(
        region.membrane is not None and ((below[0] <= above[1]) & (above[0] <= below[1])).all()
        for (region, below), (_, above) in combinations(placed, 2)
    )


def _has_necks(case: Case, _: str | None) -> bool:
    return not case.voxels and any(map(_may_be_a_neck, case.general.corners))


def _may_be_a_neck(corner: "Corner") -> bool:
    """Return whether fast parts or sinks may meet there. Tensors can make a neck of any corner."""
    parts = len(corner.zones) + sum(hole.absorbs for hole in corner.holes)
    has_tensors = not all(material.tensor.isotropic for material in corner.materials)
    return len(set(corner.zones)) > 1 and (parts > 2 or has_tensors)


def _has_sharp_voxels(case: Case, _: str | None) -> bool:
    from fpcloak.model.voxels.narrow_places import has_sharp_edges  # it loads much of SciPy

    return case.voxels is not None and has_sharp_edges(case.voxels)


def _has_measured_fields(case: Case, _: str | None) -> bool:
    """Return whether a smooth map, or a field that varies at corners, is in the medium."""
    if case.voxels:
        return False
    varies = not all(material.uniform for material in case.general.materials.values())
    return _has_smooth_map(case) or (varies and bool(case.general.corners))


def _is_a_line(case: Case, _: str | None) -> bool:
    return case.box.dimension == 1


_CORRECTIONS = (
    _Correction(2, "how a smooth map is interpolated", _has_smooth_map),
    _Correction(3, "how a rough map is interpolated", _has_rough_map),
    _Correction(3, "the fields of a region that wraps through a periodic wall", _wraps_a_field),
    _Correction(3, "the medium at a periodic wall that faces a reservoir", _opens_a_periodic_wall),
    _Correction(3, "a membrane that another region covers", _may_cover_a_membrane),
    _Correction(3, "the particles' steps at the edges of voxels", _has_sharp_voxels, True),
    _Correction(3, "the particles' steps where regions touch", _has_necks, True),
    _Correction(4, "the particles' steps in 1D", _is_a_line, is_of_draws=True),
    _Correction(4, "the particles' tables of fields", _has_measured_fields, True, True),
)
