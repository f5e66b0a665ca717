"""Where a case changes in time, each supplied particle starts at a time of its own.

The skins then hold Σ a(t)·χ, where each χ is steady in the medium of some time. Particles start on
its far side at a(t) times its rate, and within it at the rate −a′(t)·χ. The latter fills the skin
at first, and hands its content over when a stage ends. Those of a negative rate count negatively.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.case import Case
from fpcloak.particles.look_times import changing_times
from fpcloak.particles.supply import Supply, chances_of
from fpcloak.particles.time_bins import time_edges

# Later particles stand for more. Each group starts so many times the amount of all before it.
_GROWTH, _MOST_GROUPS = 4.0, 6
_ONE_EDGE_IN = 4

RELEASE = np.dtype(
    [
        ("law", np.int64),  # the supply that says where its particles start
        ("times", float, 2),  # from and until when, which may be the same
        ("rates", float, 2),  # at those times, up to a factor
        ("amount", float),  # which may be negative
        ("is_past", bool),  # its particles start in the later of the two nodes about their time
    ]
)


class Skin(NamedTuple):
    """One variant's skin along one reservoir, as the supplies that start particles for it."""

    supply: Supply  # on its far side
    content: Supply  # within it, with its amounts for rates
    switches: tuple[Supply, ...]
    concentration: float  # in the solvers' units


class SkinCourse(NamedTuple):
    """The share a of a skin, which is linear between ``times`` [L²/D0] and 0 beyond them."""

    skin: Skin
    node: float  # the time of its medium
    times: Array
    shares: Array


class Released(NamedTuple):
    """Where, when and in which state some particles start, with their sign and their reservoir."""

    points: Array
    zones: Counts
    states: Counts
    times: Array
    is_past: Flags
    signs: Counts
    reservoirs: Counts  # among the case's sinks
    origins: Array


class SkinHistory(NamedTuple):
    """The share of each skin at the ``curve_times``, and its integral up to them, [skin][time]."""

    times: Array
    supplies: list[Supply]
    shares: Array
    integrals: Array


@dataclass(frozen=True, eq=False)
class TimedSupply:
    """The particles that all reservoirs start within one stretch of time. All weigh the same."""

    laws: list[Supply]
    sinks: tuple[str, ...]
    releases: np.ndarray  # of RELEASE
    history: SkinHistory  # of all times

    @cached_property
    def amount(self) -> float:
        """The amount that its particles stand for, whatever their signs."""
        return float(np.abs(self.releases["amount"]).sum())

    @cached_property
    def window(self) -> tuple[float, float]:
        """The first and the last time [L²/D0] at which a particle may start."""
        return float(self.releases["times"].min()), float(self.releases["times"].max())

    @cached_property
    def _cumulative(self) -> Array:
        return np.abs(self.releases["amount"][:-1]).cumsum() / self.amount

    def draw(self, seed: int, first: int, count: int) -> Released:
        """Draw ``count`` particles. Each depends on the seed and on its own number alone."""
        chances = chances_of(seed, first, count, 5)
        drawn = self.releases[np.searchsorted(self._cumulative, chances[:, 0])]
        (start, end), (low, high), chance = drawn["times"].T, drawn["rates"].T, chances[:, 1]
        along = (
            chance * (low + high) / (low + np.sqrt(low**2 + chance * (high**2 - low**2)) + 1e-300)
        )
        times = np.minimum(start + along * (end - start), np.maximum(np.nextafter(end, 0), start))
        points, origins = np.empty((2, count, self.laws[0].points.shape[1]))
        zones, states, reservoirs = np.empty((3, count), dtype=np.int64)
        order = np.argsort(drawn["law"], kind="stable")
        numbers, firsts = np.unique(drawn["law"][order], return_index=True)
        for number, own in zip(numbers, np.split(order, firsts)[1:], strict=True):
            law = self.laws[number]
            assert law.states is not None
            chosen, aside = law.starts_at(chances[own, 2:])
            points[own], origins[own] = law.points[chosen] + aside, law.left_from[chosen] + aside
            zones[own], states[own] = law.zones[chosen], law.states[chosen]
            reservoirs[own] = self.sinks.index(law.reservoir)
        signs = np.sign(drawn["amount"]).astype(np.int64)
        return Released(points, zones, states, times, drawn["is_past"], signs, reservoirs, origins)


def curve_times(case: Case) -> Array:
    """Return the times [L²/D0] of the curves of a fed case that changes in time."""
    return changing_times(case, time_edges(case)[::-_ONE_EDGE_IN])


def timed_supplies(case: Case, courses: Iterable[SkinCourse]) -> list[TimedSupply]:
    """Return the supplies that these courses call for, one for each stretch of time."""
    laws: dict[Supply, int] = {}
    by_skin, releases = defaultdict[Supply, list[SkinCourse]](list), [np.empty(0, RELEASE)]
    for course in courses:
        by_skin[course.skin.supply].append(course)
        windows, shares = (np.column_stack([v[:-1], v[1:]]) for v in (course.times, course.shares))
        durations = np.diff(course.times) * shares.mean(axis=1)
        for law in (course.skin.supply, *course.skin.switches):
            number, amounts = laws.setdefault(law, len(laws)), law.sign * law.rate * durations
            # Particles move on in the medium of their own skin.
            is_past = windows.mean(axis=1) < course.node
            releases.append(_releases(number, windows, shares, amounts, is_past))
    for own in by_skin.values():
        if (content := own[0].skin.content).rate:
            windows, changes = _changes(own)
            number, amounts = laws.setdefault(content, len(laws)), -content.rate * changes
            is_past = (changes > 0) & (windows[:, 0] < windows[:, 1])
            releases.append(_releases(number, windows, 1 + 0 * windows, amounts, is_past))
    times, found = curve_times(case), np.concatenate(releases)
    found = found[found["times"][:, 0] < times[-1]]
    history = _history(by_skin, times)
    outputs = np.array(case.times) / case.box.time_scale
    return [TimedSupply([*laws], case.sinks, each, history) for each in _groups(found, outputs)]


def _releases(law: int, windows: Array, rates: Array, amounts: Array, is_past: Flags) -> np.ndarray:
    rows = np.zeros(len(amounts), RELEASE)
    rows["law"], rows["times"], rows["rates"], rows["amount"] = law, windows, rates, amounts
    rows["is_past"] = is_past
    return rows[amounts != 0]


def _changes(courses: list[SkinCourse]) -> tuple[Array, Array]:
    """Return the windows [window][from, until] in which a skin's share changes, and by how much.

    Where one course takes over from another, their changes cancel.
    """
    times = [np.r_[each.times[0], each.times, each.times[-1]] for each in courses]
    windows = np.vstack([np.column_stack([each[:-1], each[1:]]) for each in times])
    changes = np.concatenate([np.diff(each.shares, prepend=0, append=0) for each in courses])
    windows, same = np.unique(windows, axis=0, return_inverse=True)
    sums = np.bincount(same, changes)
    return windows, np.where(np.abs(sums) > 1e-12 * np.abs(changes).max(), sums, 0)


def _history(by_skin: dict[Supply, list[SkinCourse]], times: Array) -> SkinHistory:
    shares, integrals = np.zeros((2, len(by_skin), len(times)))
    for row, courses in enumerate(by_skin.values()):
        for _, _, own, values in courses:
            # At the very start of a stage, the skin is still that of the stage before.
            shares[row] += np.interp(times, own, values) * ((times > own[0]) & (times <= own[-1]))
            areas = np.diff(own) * (values[1:] + values[:-1]) / 2
            integrals[row] += np.interp(times, own, np.r_[0, areas.cumsum()])
    return SkinHistory(times, list(by_skin), shares, integrals)


def _groups(releases: np.ndarray, outputs: Array) -> Iterator[np.ndarray]:
    """Split the releases by time, so that early output times get their share of the particles."""
    if not len(releases):
        return
    releases = releases[np.lexsort(releases["times"].T)]
    so_far = np.abs(releases["amount"]).cumsum()
    by_outputs = np.r_[0, so_far][np.searchsorted(releases["times"][:, 0], outputs)]
    spread = np.log(so_far[-1] / by_outputs[by_outputs > 0][0])
    count = int(min(np.round(spread / np.log(_GROWTH)), _MOST_GROUPS - 1))
    ends = so_far[-1] * np.exp(-spread * np.arange(count, 0, -1) / max(count, 1))
    firsts = np.searchsorted(so_far, ends * (1 + 1e-9), "right")
    yield from (each for each in np.split(releases, firsts) if len(each))
