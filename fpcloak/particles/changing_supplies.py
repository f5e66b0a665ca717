"""Build the supplies of a case that has states or resets, or that changes in time.

The density is that of each variant's steady skins, plus that of particles. Wherever the skins miss
the true equation, particles start to make up for it. So what switches within a skin starts in its
new state, and as much starts in the old one with a negative weight. What changes in time is in
``timed_supply``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.changes.timetable import Span
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.supply import Supply, resampled
from fpcloak.particles.switching.driver import Driver
from fpcloak.particles.timed_supply import Skin, SkinCourse, curve_times, timed_supplies

# A skin's delay is at most so many roots of the tolerance, of the time to switch within it.
_OF_A_STAY = 1.0
# Beyond this many spans' lengths, a later first output time no longer deepens a skin.
_OF_A_SPAN = 4.0
_STARTS_OF_A_SWITCH, _FIRST_OF_THE_RESETS = 16_384, 2**42
_FIRST_WINDOWS, _MOST_HALVINGS = 8, 12
# A node is looked at this share of its span aside, so that no two values are equal by chance.
_ASIDE = 1e-7 * math.e


def with_supplies(scheme: Scheme) -> Scheme:
    """Return the scheme of a fed case that is not static, with its supplies and their warnings."""
    case = scheme.scaled.case
    if case.timetable.has_moving_bounds:
        raise InputError(
            "The particles cannot follow a reservoir while box.bounds moves. Use the finite "
            "elements alone (solve)."
        )
    skins = _Skins(scheme)
    if case.changes_in_time:
        scheme = replace(
            scheme, timed_supplies=tuple(timed_supplies(case, _courses(scheme, skins)))
        )
    else:
        scheme = replace(scheme, supplies=tuple(_steady_supplies(case, skins)))
    warnings = tuple(dict.fromkeys([*scheme.warnings, *skins.warnings]))
    return replace(scheme, areas=skins.areas, warnings=warnings)


def _mobile_states(case: Case) -> list[int]:
    return [state for state, immobile in enumerate(case.timetable.immobile) if not immobile]


def _steady_supplies(case: Case, skins: "_Skins") -> Iterator[Supply]:
    """Yield the supplies of each mobile state, in a case that is the same at all times."""
    states = _mobile_states(case)
    # Immobile states leave paths reversible, but several mobile ones and resets may not.
    resets = any(case.timetable.reset(0.0, state) for state in range(case.timetable.state_count))
    is_reversible = len(states) == 1 and not resets
    for state in states:
        for skin in skins.at(0.0, state, None).values():
            level = skin.supply.level if is_reversible else None
            yield from (replace(each, level=level) for each in (skin.supply, *skin.switches))


@dataclass(eq=False)
class _Skins:
    """The skins of the variants. Those that differ in their concentrations alone share them."""

    scheme: Scheme
    areas: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    onset: float = math.inf  # as in ``ScaledCase``, which thins the skins
    _known: list[tuple[Any, list[tuple[Supply, Supply, float]]]] = field(default_factory=list)

    def at(self, time: float, state: int, stage: int | None) -> dict[str, Skin]:
        """Return the skin of each reservoir of a state, at a time within the period."""
        timetable = self.scheme.scaled.case.timetable
        variant, ways = timetable.at(time, state, stage), timetable.rates(time, state, stage)
        if not variant.is_fed:
            return {}
        rates: dict[int | None, Any] = dict(ways.items())
        if reset := timetable.reset(time, state, stage):
            rates[None] = reset
        key = state, _without_concentrations(variant)
        found = next((built for known, built in reversed(self._known) if known == key), None)
        if found is None:
            self._known.append((key, found := self._built(variant, state, list(rates.values()))))
        return {
            supply.reservoir: Skin(supply, content, self._switches(supply, rates), concentration)
            for supply, content, concentration in found
        }

    def _built(
        self, variant: Case, state: int, rates: list[Any]
    ) -> list[tuple[Supply, Supply, float]]:
        """Return each supply of a variant, with its skin as starts, and its concentration."""
        scaled = replace(ScaledCase.of(variant), onset=self.onset)
        supplies, areas, warnings = _static_supplies(scaled)
        fastest = max((_mean_rate(variant, each, rates) for each in supplies), default=0.0)
        longest = max((each.delay for each in supplies), default=0.0)
        if fastest * longest > 1.5 * _OF_A_STAY * math.sqrt(variant.particles.tolerance):
            onset = min(self.onset, 2 * _OF_A_STAY / fastest)
            supplies, areas, warnings = _static_supplies(replace(scaled, onset=onset))
        self.areas |= areas
        self.warnings += warnings
        supplies = [replace(each, states=np.full(len(each.rates), state)) for each in supplies]
        return [
            (each, _within(each, each.skin_amounts), variant.scaled_concentration(each.reservoir))
            for each in supplies
        ]

    def _switches(self, supply: Supply, rates: dict[int | None, Any]) -> tuple[Supply, ...]:
        """Return the supplies of what leaves its state within a skin, and of where that goes.

        Among the ``rates``, that of resetting has no number.
        """
        case = self.scheme.scaled.case
        lost, gained = list[Supply](), list[Supply]()
        for target, rate in rates.items():
            flows = supply.skin_amounts * _rates_in(case, supply, rate)
            if not flows.sum() > 1e-9 * supply.rate:
                continue
            lost.append(starts := _within(supply, flows))
            count = len(starts.rates)
            if target is None:
                assert self.scheme.starts
                points, zones = self.scheme.starts(_FIRST_OF_THE_RESETS, _STARTS_OF_A_SWITCH)
                points, target = points[:, : case.box.dimension], case.timetable.start_state
                starts = replace(starts, points=points[:count], zones=zones[:count])
            gained.append(replace(starts, states=np.full(count, target)))
        return (_joined(gained), replace(_joined(lost), sign=-1)) if lost else ()


def _static_supplies(scaled: ScaledCase) -> tuple[list[Supply], dict[str, float], list[str]]:
    """Return the supplies of a static variant, the areas of its sinks, and any warnings."""
    case = scaled.case
    if case.voxels:
        from fpcloak.particles.image.voxel_supply import voxel_supplies

        return voxel_supplies(scaled)
    if scaled.dimension > 1:
        from fpcloak.particles.tables.skins import general_supplies, sink_areas

        return list(general_supplies(scaled)), sink_areas(case), []
    from fpcloak.particles.line.cells import cells_of
    from fpcloak.particles.line.skins import line_areas, line_supplies
    from fpcloak.particles.tables.starts import Starts

    cells, warnings = cells_of(scaled, Starts(scaled), case.particles.tolerance)
    return list(line_supplies(scaled, cells)), line_areas(case), warnings


def _without_concentrations(variant: Case) -> Any:
    """Return all that decides a variant's skins, but for their concentrations."""
    levels = [0.0, *(each.concentration for each in variant.reservoirs.values())]

    def plain(kind: Any) -> Any:
        is_reservoir = isinstance(kind, Reservoir)
        return (levels.index(kind.concentration), kind.transfer) if is_reservoir else kind

    box, _, medium, regions, cloak, _ = variant._contents
    holders = [{key: plain(value) for key, value in vars(each).items()} for each in regions]
    return [plain(kind) for kind in box.walls.values()], medium, holders, cloak


def _rates_in(case: Case, supply: Supply, rate: Any) -> Array:
    """Return a field of rates [D0/L²] at the points of a skin."""
    if not len(supply.skin_points):
        return np.zeros(0)
    return np.fmax(rate(case.box.to_case(supply.skin_points)), 0) * case.box.time_scale


def _mean_rate(case: Case, supply: Supply, rates: list[Any]) -> float:
    """Return the mean rate [D0/L²] at which what is in a skin leaves its state."""
    flows = sum(float(supply.skin_amounts @ _rates_in(case, supply, rate)) for rate in rates)
    return flows and flows / float(supply.skin_amounts.sum())


def _within(supply: Supply, rates: Array) -> Supply:
    """Return a supply whose particles start within another's skin, at these rates by point."""
    assert supply.skin_zones is not None
    chosen: Counts = resampled(rates, _STARTS_OF_A_SWITCH)
    count, points = len(chosen), supply.skin_points[chosen]
    return Supply(
        supply.reservoir,
        points,
        np.zeros((count, 0, points.shape[1])),
        supply.skin_zones[chosen],
        np.full(count, rates.sum() / max(count, 1)),
        points[:0],
        np.zeros(0),
        0.0,
        np.full(count, supply.delay / 2),  # the mean age of what a skin holds
        origins=points,
        states=np.full(count, supply.state),
    )


def _joined(parts: list[Supply]) -> Supply:
    names = ("points", "spans", "zones", "rates", "delays", "origins", "states")
    joined: Any = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
    return replace(parts[0], **joined)


def _courses(scheme: Scheme, skins: _Skins) -> Iterator[SkinCourse]:
    """Yield how much of each skin there is against time, span by span."""
    case, unit = scheme.scaled.case, scheme.scaled.case.box.time_scale
    (nodes, horizon), times = _nodes(scheme), curve_times(case)
    spans = list(case.timetable.spans(horizon))
    whole = [span.end - span.start for span in spans[:-1]]
    skins.onset = _OF_A_SPAN * min(whole, default=math.inf) / unit
    ends = np.array([0, *(span.end for span in spans[:-1]), case.times[-1]]) / unit
    by_phase: dict[float, list[SkinCourse]] = {}
    for span, start, end in zip(spans, ends[:-1], ends[1:], strict=True):
        if span.phase not in by_phase:  # the first of a phase is the longest
            by_phase[span.phase] = list(_within_span(case, skins, span, nodes))
        for skin, node, ages, shares in by_phase[span.phase]:
            own = start + ages / unit
            own[np.abs(own - end) < 1e-12 * end] = end
            grid = np.union1d(own, [*times, end])
            grid = grid[(grid >= own[0]) & (grid <= min(own[-1], end))]
            if len(grid) > 1:
                yield SkinCourse(skin, start + node / unit, grid, np.interp(grid, own, shares))


def _nodes(scheme: Scheme) -> tuple[Array, float]:
    """Return the driver's nodes within the first period, and a time up to which to follow them.

    That is the last output time, or else the next node. Both are in the case's units.
    """
    case, unit, nodes = scheme.scaled.case, scheme.scaled.case.box.time_scale, []
    last = min(case.period or math.inf, case.times[-1]) / unit
    for piece in cast("Driver", scheme.kernel).slicing.slices():
        nodes.append(piece.node * unit)
        if piece.ends[1] >= last * (1 - _ASIDE):
            break
    low, high = piece.ends
    is_beyond = low < high and high * unit > case.times[-1] * (1 + _ASIDE)
    return np.array(nodes), high * unit if is_beyond else case.times[-1]


def _within_span(case: Case, skins: _Skins, span: Span, nodes: Array) -> Iterator[SkinCourse]:
    """Yield the courses of one span, against the time since its start in the case's units.

    Each of the driver's ``nodes`` has skins of its own. Their share falls linearly to 0 at the
    next nodes, and is multiplied by the concentration, which is followed more closely.
    """
    length, nodes = span.end - span.start, nodes - span.start
    nodes = nodes[(nodes > _ASIDE * length) & (nodes < (1 - _ASIDE) * length)]
    nodes = np.r_[0, nodes, length] if span.is_driven else np.zeros(1)
    for state in _mobile_states(case):
        ages, levels = _concentrations(case, span, state, nodes)
        for node, age in enumerate(nodes):
            hat = np.interp(ages, nodes, np.arange(len(nodes)) == node)
            near = np.flatnonzero(np.convolve(hat, np.ones(3))[1:-1])
            for name, level in levels.items():
                if not (hat * level).any():
                    continue
                fed = ages[near][level[near] > 1e-9 * level[near].max()]
                seen = fed[np.abs(fed - age).argmin()] * (1 - 2 * _ASIDE) + _ASIDE * length
                if skin := skins.at(span.phase + seen, state, span.stage).get(name):
                    yield SkinCourse(
                        skin, age, ages[near], (hat * level)[near] / skin.concentration
                    )


def _concentrations(
    case: Case, span: Span, state: int, nodes: Array
) -> tuple[Array, dict[str, Array]]:
    """Return times since a span's start, and each reservoir's concentration at them.

    They include the ``nodes``, and are so close that straight lines between them will do.
    """

    def read(ages: Array) -> Array:
        variants = (case.timetable.at(span.phase + age, state, span.stage) for age in ages.tolist())
        found = [[each.scaled_concentration(name) for name in case.reservoirs] for each in variants]
        return np.reshape(found, (len(ages), len(case.reservoirs)))

    length = span.end - span.start
    ages = np.union1d(nodes, np.linspace(0, length, 1 + (_FIRST_WINDOWS if span.is_driven else 1)))
    levels, is_open = read(ages), np.full(len(ages) - 1, span.is_driven)
    for _ in range(_MOST_HALVINGS):
        if not len(windows := np.flatnonzero(is_open)):
            break
        middles = (ages[windows] + ages[windows + 1]) / 2
        found = read(middles)
        errors = np.abs(found - (levels[windows] + levels[windows + 1]) / 2)
        # With its middle, a window errs a quarter as much.
        is_open[windows] = (errors > case.particles.tolerance * levels.max(axis=0)).any(axis=1)
        ages, levels = (
            np.insert(ages, windows + 1, middles),
            np.insert(levels, windows + 1, found, 0),
        )
        is_open = np.insert(is_open, windows + 1, is_open[windows])
    return ages, dict(zip(case.reservoirs, levels.T, strict=True))
