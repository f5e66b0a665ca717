"""What changes in a case, in words: its states, its resetting, its stages and its formulas of t."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import State
from fpcloak.model.general.parts import region_key
from fpcloak.model.maps.map import Map

_MOST_LISTED, _LONGEST_VALUE = 8, 60


def variants_of(case: Case) -> list[Case]:
    """Return a static case itself, and of any other its variants in which particles move."""
    return [case] if case.is_static else case.timetable.mobile_samples


def terms_of(case: Case) -> list[str]:
    """Return the terms that act in some state or at some time, such as ``"drift"``."""
    if case.is_static:
        return list(case.terms)
    variants = [case, *case.timetable.samples]
    terms = dict.fromkeys(name for variant in variants for name in variant.terms)
    # A region that only a change acts on is given a potential of 0, to keep its outline.
    holders = [holder for variant in variants for holder in (variant.medium, *variant.regions)]
    has_labels = any(isinstance(holder.diffusivity, Map) for holder in holders)
    if not has_labels and all(holder.potential in (None, 0.0) for holder in holders):
        terms.pop("potential", None)
    return list(terms)


def has_moving_bounds(case: Case) -> bool:
    return case.is_driven and case.timetable.has_moving_bounds


def resets(case: Case) -> bool:
    """Return whether the case gives a rate of resetting, in any state or stage."""
    keys = case.timetable.sample_keys if case.switches else ()
    return any(case.timetable.reset(*key) is not None for key in keys)


def timed_keys(case: Case) -> list[str]:
    """Return the keys whose formulas or functions depend on t, without the entries of lists."""
    drives = case.timetable._drives.values() if case.is_driven else ()
    keys = (with_region_name(case, drive.key) for of_stage in drives for drive in of_stage)
    return list(dict.fromkeys(_without_entry(key) for key in keys))


def with_region_name(case: Case, key: str) -> str:
    """Return a key that has the number of a region with its name instead, if it has one."""
    table, _, rest = key.partition(".")
    number, _, own_key = rest.partition(".")
    if table != "region" or not number.isdigit():
        return key
    return f"{region_key(int(number) - 1, case.regions[int(number) - 1])}.{own_key}"


def _without_entry(key: str) -> str:
    whole, _, last = key.rpartition(".")
    return _without_entry(whole) if last.isdigit() else key


def change_titles(case: Case) -> list[str]:
    """Return the few words that a title has for each way in which the case changes."""
    if case.is_static:
        return []
    numbers = {"state": len(case.states), "stage": len(case.stages)}
    words = [f"{n} {noun}{'s' * (n != 1)}" for noun, n in numbers.items() if n]
    words += ["resetting"] * resets(case) + ["moving bounds"] * has_moving_bounds(case)
    words += ["formulas of t"] * (case.is_driven and timed_keys(case) != ["box.bounds"])
    return words + [f"period {case.period:g}" for period in (case.period,) if period]


def change_sentences(case: Case) -> list[str]:
    """Return a sentence for each state and stage, and for whatever else changes."""
    if case.is_static:
        return []
    start = case.timetable.start_state if case.source.kind != "none" else None
    states = [_state_sentence(state, n == start) for n, state in enumerate(case.states)]
    sentences = _first_few(states, "states")
    if (rate := case.source.reset) is not None:
        sentences.append(f"Particles are reset to the source at {_rate_words(rate)}.")
    stages = [
        f"Stage {n}, from t = {stage.start:g}, is the case "
        + (f"with {_changes_words(stage.changes)}." if stage.changes else "itself.")
        for n, stage in enumerate(case.stages, 1)
    ]
    sentences += _first_few(stages, "stages")
    if keys := [key for key in timed_keys(case) if key != "box.bounds"]:
        sentences.append(f"{_listed(keys)} depend{'s' * (len(keys) == 1)} on the time t.")
    if has_moving_bounds(case):
        sentences.append(_bounds_sentence(case))
    if case.period and case.timetable.settles_at is None:
        sentences.append(f"This starts again after each period of {case.period:g}.")
    return sentences


def _first_few(sentences: list[str], kind: str) -> list[str]:
    more = len(sentences) - _MOST_LISTED
    return sentences[:_MOST_LISTED] + [f"There are {more:,} more {kind}."] * (more > 0)


def _listed(texts: list[str], before_the_last: str = " and ") -> str:
    if len(texts) > _MOST_LISTED:
        texts = [*texts[:_MOST_LISTED], f"{len(texts) - _MOST_LISTED:,} more"]
    return before_the_last.join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _state_sentence(state: State, is_first: bool) -> str:
    rates = [f"to '{to}' at {_rate_words(rate)}" for to, rate in state.rates.items()]
    clauses = ["is immobile"] * state.immobile
    clauses += [f"has {_changes_words(state.changes)}"] if state.changes else []
    clauses.append(f"switches {_listed(rates)}" if rates else "has no rate of switching")
    start = ", in which particles start," * is_first
    return f"The state '{state.name}'{start} {_listed(clauses, ', and ')}."


def _rate_words(rate: Any) -> str:
    is_written = isinstance(rate, str | float)
    return f"{'the rate' if is_written else 'a rate given by'} {value_words(rate)}"


def _changes_words(changes: Mapping[str, Any]) -> str:
    return _listed([f"{key} = {value_words(value)}" for key, value in changes.items()])


def _bounds_sentence(case: Case) -> str:
    ((low, high),) = case._formulas.written.get(("box", "bounds"), [["?", "?"]])
    closing = case.timetable.closing_time
    meeting = f" They meet at t = {closing:g}." * math.isfinite(closing)
    return f"The bounds move: x is from {value_words(low)} to {value_words(high)}.{meeting}"


def value_words(value: Any) -> str:
    """Return the value of a key as a case file has it, or the kind of one that is too large."""
    if isinstance(value, Map) or (isinstance(value, Mapping) and {"values", "file"} & {*value}):
        file = value.file if isinstance(value, Map) else value.get("file")
        return f"a map ({Path(str(file)).name})" if file else "a map"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {value_words(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple):
        return (
            value_words(value[0]) if len(value) == 1 else f"[{', '.join(map(value_words, value))}]"
        )
    if isinstance(value, str):
        words = " ".join(value.split())
        return words if len(words) <= _LONGEST_VALUE else words[: _LONGEST_VALUE - 1] + "…"
    return f"{value:g}" if isinstance(value, int | float) else "a function"
