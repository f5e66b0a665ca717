"""The parts of an experiment that cannot act: an amount, a reservoir, a sink or a probe."""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.boundaries_met import never_met, touches_the_medium
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.parts import is_only_a_probe, region_key, region_name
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
    for name in (name for name in case.reservoirs if not touches_the_medium(case, name)):
        key = f"box.{name}" if name in case.box.walls else f"region.{name}"
        is_known = name in case.box.walls or name in regions
        yield key if is_known else f"The reservoir '{name}'", "holes cover all of its boundary"
    yield from _sinks_out_of_reach(case)
    markers = [region for region in case.regions if is_only_a_probe(region, case.source)]
    if not (case.probes or markers):
        return
    probes = probes_of(case)
    for name in case.probes:
        if not _sees_the_medium(case, probes[name], case.box.bounds):
            yield f"probes.{name}", "the weight is 0 wherever there is medium"
    for region in markers:
        bounds = case.box.bounds if region.outside else region.geometry().bounds
        if not _sees_the_medium(case, probes[str(region.name)], bounds):
            yield f"region.{region.name}", "a probe that lies in a hole has no mass to measure"


def _sinks_out_of_reach(case: Case) -> Iterator[tuple[str, str]]:
    """Yield the walls and the holes that would take particles, if any could get to them."""
    usual = Box(dimension=case.box.dimension).walls  # one of them absorbs without being asked to
    walls = [wall for wall, kind in case.box.walls.items() if kind != usual[wall]]
    keys = {wall: f"box.{wall}" for wall in walls}
    keys |= {region_name(*each): region_key(*each) for each in enumerate(case.regions)}
    sinks = [name for name in case.sinks if name in keys and name not in case.reservoirs]
    for name in never_met(case, sinks):
        yield keys[name], "the medium does not touch it, so it takes nothing"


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
