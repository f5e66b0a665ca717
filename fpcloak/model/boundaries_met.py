"""Which walls and holes the medium of a case borders on. A body in the box may meet few of them."""

import numpy as np

from fpcloak.model.case import Case


def may_miss_boundaries(case: Case) -> bool:
    """Return whether a case has solids, or a region that is outside a shape or within another."""
    if case.is_record or not case.regions or case.voxels:
        return False
    return case.general.has_solids or any(r.outside or r.within for r in case.regions)


def touches_the_medium(case: Case, name: str) -> bool:
    """Return whether the wall or the hole of this name has medium beside it."""
    medium = case.zoned
    is_named = np.array([zone.name == name for zone in medium.zones])
    if voxels := case.voxels:
        own, filled = is_named[voxels.zone_of][voxels.grid], voxels.filled[voxels.grid]
        steps = ((step, axis) for axis in range(own.ndim) for step in (-1, 1))
        return any((np.roll(own, step, axis) & filled).any() for step, axis in steps)
    general, walls = case.general, list(case.box.walls)
    if case.box.dimension == 3 and name in walls and not general.has_solids:
        return True  # lone balls keep clear of the walls
    if case.box.walls.get(name) == "periodic":
        return _meets_the_seam(case, walls.index(name) // 2)
    sides, filled = general.sides, np.isnan(medium.reactivities)
    return bool((is_named[sides] & filled[sides[:, ::-1]]).any())


def _meets_the_seam(case: Case, axis: int) -> bool:
    general = case.general
    if case.box.dimension == 1:
        return bool(np.isnan(general.reactivities[general.sides[[0, -1]]]).any())
    seam = (general.faces if general.has_solids else general.edges).seam
    return bool(np.isnan(general.reactivities[general.sides[seam == axis]]).any())


def never_met(case: Case, names: list[str]) -> list[str]:
    """Return those of these walls and holes that the medium meets in no state and at no time."""
    variants = [case] if case.is_static else case.timetable.samples
    if not all(map(may_miss_boundaries, variants)):
        return []
    return [n for n in names if not any(touches_the_medium(each, n) for each in variants)]


def sinks_to_show(case: Case) -> list[str]:
    """Return the sinks without the walls that a body keeps clear of, such as the default bottom."""
    missed = never_met(case, [sink for sink in case.sinks if sink in case.box.walls])
    return [sink for sink in case.sinks if sink not in missed]
