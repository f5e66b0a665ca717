"""The parts of an experiment that cannot act: an amount, a reservoir or a probe."""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.parts import is_only_a_probe
from fpcloak.model.probes import Probe, probes_of
from fpcloak.report.change_wording import has_moving_bounds
from fpcloak.report.cut import Cut

# A probe is looked for at few points first, and at many only before it is called idle.
_SAMPLES = (2**10, 2**20)


def idle_experiment(case: Case) -> Iterator[tuple[str, str]]:
    """Yield each such key, and why it does not act."""
    if case.source.kind == "none" and is_given(case.source.amount):
        yield "source.amount", 'source.kind is "none". Give a source, such as kind = "uniform"'
    if case.is_record:
        return
    regions = {region.name for region in case.regions}
    for name in (name for name in case.reservoirs if not _touches_the_medium(case, name)):
        key = f"box.{name}" if name in case.box.walls else f"region.{name}"
        is_known = name in case.box.walls or name in regions
        yield key if is_known else f"The reservoir '{name}'", "holes cover all of its boundary"
    markers = [region for region in case.regions if is_only_a_probe(region, case.source)]
    if not (case.probes or markers):
        return
    probes = probes_of(case)
    for name in case.probes:
        if not _sees_the_medium(case, probes[name], case.box.bounds):
            yield f"probes.{name}", "the weight is 0 wherever there is medium"
    for region in markers:
        bounds = region.geometry().bounds
        if not _sees_the_medium(case, probes[str(region.name)], bounds):
            yield f"region.{region.name}", "a probe that lies in a hole has no mass to measure"


def _touches_the_medium(case: Case, name: str) -> bool:
    medium = case.zoned
    is_named = np.array([zone.name == name for zone in medium.zones])
    if voxels := case.voxels:
        own, filled = is_named[voxels.zone_of][voxels.grid], voxels.filled[voxels.grid]
        steps = ((step, axis) for axis in range(own.ndim) for step in (-1, 1))
        return any((np.roll(own, step, axis) & filled).any() for step, axis in steps)
    if case.box.dimension == 3 and name in case.box.walls:  # balls keep clear of the walls
        return True
    sides, filled = case.general.sides, np.isnan(medium.reactivities)
    return bool((is_named[sides] & filled[sides[:, ::-1]]).any())


def _sees_the_medium(case: Case, probe: Probe, bounds: Array) -> bool:
    """Return whether a weight that lies within ``bounds`` is not 0 somewhere in the medium."""
    if has_moving_bounds(case):  # the medium may come to lie anywhere
        return True
    cut, landmarks = Cut(case), probe.landmarks.reshape(-1, case.box.dimension)
    for count in _SAMPLES:
        points = np.vstack([case.box.to_scaled(spread_points(bounds, count)), landmarks])
        if probe.weight(points[cut.has_medium(points)]).any():
            return True
    return False
