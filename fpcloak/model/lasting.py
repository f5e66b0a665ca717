"""Find what is left of a case's states and stages at long times, for ``transport``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import DEFAULT, RESET
from fpcloak.model.fields.coefficients import spread_points

_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Lasting:
    """This is what lasts of a ``given`` case: its last stage or its period, and some states.

    It refuses a case that has no one limit at long times.
    """

    given: Case

    @cached_property
    def case(self) -> Case:
        """The case without the stages that pass. It starts in a mobile state that lasts."""
        case = self._last_stage
        if case.is_static:
            return case
        if case.timetable.has_moving_bounds:
            raise InputError("transport needs a box that stands still. Take t out of box.bounds.")
        if case.is_driven and not case.period:
            raise InputError(
                "A medium with a formula or a function of t has no transport at long times unless "
                "it repeats. Give dynamics.period, or give the value that it tends to."
            )
        resets = (case.timetable.reset(*key) for key in case.timetable.sample_keys)
        if any(rate is not None and rate.constant != 0 for rate in resets):
            raise InputError(
                f"With {RESET} particles keep returning to the source, so they have no velocity "
                "or diffusivity at long times. Remove it."
            )
        if not case.states or case.timetable.start_state in self.mobile_states:
            return case
        start = case.state_names[self.mobile_states[0]]
        return replace(case, source=replace(case.source, state=start))

    @cached_property
    def _last_stage(self) -> Case:
        case = self.given
        if not case.stages or self.repeats:
            return case
        changes = max(case.stages, key=lambda stage: stage.start).changes
        restored = {
            k: None if isinstance(v, str) and v == DEFAULT else v for k, v in changes.items()
        }
        return replace(case, stages=()).updated(restored)

    @property
    def repeats(self) -> bool:
        """Whether the medium keeps changing, and does so in the same way in every period."""
        case = self.given
        return bool(case.period) and case.changes_in_time and case.timetable.settles_at is None

    @cached_property
    def states(self) -> Flags:
        """Whether particles are in each state at long times."""
        timetable = self.given.timetable
        reached = _closure(_links(self.given))[timetable.start_state]
        leads_to = _closure(_links(self._last_stage))
        lasts = reached & (leads_to <= leads_to.T).all(axis=1)
        if not leads_to[np.ix_(lasts, lasts)].all():
            raise InputError(
                f"Particles end up in the states {self._named(lasts)}, and do not switch between "
                "all of those. Then no one velocity and diffusivity hold for all. Join them by "
                "state.rates, or ask for one at a time."
            )
        if not (lasts & ~np.array(timetable.immobile)).any():
            raise InputError(
                f"All particles end up immobile, in {self._named(lasts)}, so nothing is carried at "
                "long times. Give state.rates a way to a mobile state, or use solve."
            )
        return lasts

    @property
    def mobile_states(self) -> list[int]:
        """The numbers of the states that last, and in which particles move."""
        return np.flatnonzero(self.states & ~np.array(self.given.timetable.immobile)).tolist()

    def between_reservoirs(self) -> Case:
        """Return the static case that has the same steady flux, or refuse if there is none.

        An immobile state gives back at each place what it takes there, so it changes no flux.
        """
        if (case := self.case).is_static:
            return case
        remedy = (
            "Leave out across, or give the two walls a concentration and use solve for their flux."
        )
        if self.repeats:
            raise InputError(
                "A sample with dynamics.period has no conductance, since it can pump particles "
                f"between equal reservoirs. {remedy}"
            )
        if len(self.mobile_states) > 1:
            raise InputError(
                "A sample with more than one mobile [[state]] has no conductance, since its flux "
                f"depends on which of them the reservoirs hold, even if the two are equal. {remedy}"
            )
        mobile, local = self.mobile_states[0], _closure(sampled_rates(case)[0] > 0)
        if (is_kept := (local[:, mobile] & ~local[:, :, mobile]).any(axis=0)).any():
            raise InputError(
                f"In transport nothing may absorb, and in some places {self._named(is_kept)} keeps "
                "particles for good. Give it a rate back there, in state.rates."
            )
        return case.timetable.at(0.0, mobile)

    def warnings(self, is_across: bool) -> list[str]:
        """Name the stages and the states that play no part."""
        case, warnings = self.given, []
        if case.stages and not case.period:
            start = max(stage.start for stage in case.stages)
            warnings.append(
                f"This is the transport of the last stage, from t = {start:g} on. What comes "
                "before it plays no part at long times. To repeat the stages, give dynamics.period."
            )
        if case.states and not self.states.all():
            warnings.append(
                f"No particle is in {self._named(~self.states)} at long times, so that plays no "
                "part. Check state.rates."
            )
        if case.states and is_across and self.states.sum() > 1:
            name = case.state_names[self.mobile_states[0]]
            warnings.append(
                f"The conductance is that of the state '{name}'. Immobile states and their rates "
                "delay the steady flux, but do not change it."
            )
        return warnings

    def _named(self, marked: Flags) -> str:
        return " and ".join(f"'{self.given.state_names[n]}'" for n in np.flatnonzero(marked))


def sampled_rates(case: Case) -> Array:
    """Return the rates [1/time] at points of the medium, as [time][point][from][to].

    The times are those of the timetable's samples.
    """
    box, timetable, medium = case.box, case.timetable, case.zoned
    points = spread_points(box.bounds, _POINTS)
    points = points[np.isnan(medium.reactivities)[medium.zone_at(box.to_scaled(points))]]
    times = list(dict.fromkeys((time, stage) for time, _, stage in timetable.sample_keys))
    rates = np.zeros((len(times), len(points), timetable.state_count, timetable.state_count))
    for time, state, stage in timetable.sample_keys:
        for other, rate in timetable.rates(time, state, stage).items():
            rates[times.index((time, stage)), :, state, other] = rate(points)
    return np.maximum(np.nan_to_num(rates), 0)


def _links(case: Case) -> Flags:
    """Return [from][to] whether a case has a rate between two states at any time."""
    timetable = case.timetable
    links = np.zeros((timetable.state_count,) * 2, dtype=bool)
    for time, state, stage in timetable.sample_keys:
        for other, rate in timetable.rates(time, state, stage).items():
            links[state, other] |= rate.constant != 0
    return links


def _closure(links: Flags) -> Flags:
    """Return […][from][to] whether any chain of these links, even of none, joins two states."""
    leads_to = links | np.eye(links.shape[-1], dtype=bool)
    for _ in range(links.shape[-1].bit_length()):
        leads_to = leads_to @ leads_to
    return leads_to
