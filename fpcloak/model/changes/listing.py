"""Check the lists of a case's states and stages."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.changes.states_and_stages import Stage, State
from fpcloak.model.geometry.regions import Region

MAX_STATES, MAX_STAGES = 32, 200


def checked_states(states: Any, start: str | None) -> tuple[State, ...]:
    """Return the states, whose names must differ and include that of the ``start``."""
    names = [state.name for state in _listed("states", states, State, MAX_STATES)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"state.name = '{name}' is given twice. Give each state its own.")
    if start is not None and start not in names:
        advice = checks.suggestion(start, names) if names else "Add a [[state]] of that name."
        raise InputError(f"source.state = '{start}' is unknown. {advice}")
    return tuple(states)


def checked_stages(stages: Any, period: float | None) -> tuple[Stage, ...]:
    """Return the stages, whose starts must differ and lie within the ``period``."""
    starts = [stage.start for stage in _listed("stages", stages, Stage, MAX_STAGES)]
    for start, count in Counter(starts).items():
        if count > 1:
            raise InputError(f"stage.start = {start:g} is given twice. Join those two stages.")
        if period is not None and start >= period:
            raise InputError(
                f"stage.start = {start:g} is not within dynamics.period = {period:g}, so that "
                "stage would never begin. Lower it, or raise the period."
            )
    return tuple(stages)


def _listed[T](key: str, given: Any, kind: type[T], most: int) -> Sequence[T]:
    if not isinstance(given, list | tuple) or not all(isinstance(each, kind) for each in given):
        raise checks.refuse(key, given, f"a list of {kind.__name__}")
    if len(given) > most:
        raise InputError(f"There are {len(given):,} {key}, over the limit of {most}.")
    return given


def with_changed_regions(regions: Sequence[Region], changed: Collection[str]) -> tuple[Region, ...]:
    """Return the regions, with a potential of 0 in each whose contents all come and go.

    It would otherwise be a mere probe in some variants, whose outlines would then differ.
    """

    def may_be_empty(number: int, region: Region) -> bool:
        addresses = f"region.{number}.", f"region.{region.name}."
        keys = {path.rpartition(".")[2] for path in changed if path.startswith(addresses)}
        is_material = region.boundary is None and region.potential is None
        return is_material and bool(keys) and keys.issuperset(region.contents)

    return tuple(
        replace(region, potential=0.0) if may_be_empty(number, region) else region
        for number, region in enumerate(regions, 1)
    )
