"""The states, stages and changes of a case that cannot act."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.case_tables import updated_tables
from fpcloak.model.changes.states_and_stages import DEFAULT, RESET, Stage, State
from fpcloak.model.changes.variants import Setting
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.general.parts import region_key
from fpcloak.model.maps.map import Map
from fpcloak.model.terms import LOSSES, TERMS

# A key, and why it does not act.
type Idle = Iterator[tuple[str, str]]
# By the number of a state and that of a stage.
type Settings = dict[tuple[int, int], Setting]

_STANDS_STILL = "particles in an immobile state only decay, switch and are reset"


def idle_changes(case: Case) -> Idle:
    """Yield each key of a state, a stage or the period that does not act, with the cause."""
    if case.period and (case.is_static or case.timetable.settles_at == 0):
        yield "dynamics.period", "nothing changes within it. Add a stage, or a formula of t"
    if case.is_static:
        return
    stages = dict.fromkeys(stage for _, _, stage in case.timetable.sample_keys)
    states = range(case.timetable.state_count)
    settings = {key: Setting(case, *key) for key in product(states, stages)}
    yield from _of_immobile_states(case)
    yield from _overridden(case, settings)
    if not case.is_record:
        yield from _never_reached(case)
        yield from _changing_nothing(case, settings)


def late_stage_warnings(case: Case) -> list[str]:
    """Return a warning if some stages start too late to act on anything at an output time."""
    late = [n for n, stage in enumerate(case.stages, 1) if stage.start >= case.times[-1]]
    if not late:
        return []
    first = min(late, key=lambda n: case.stages[n - 1].start)
    others = f", and so {'do' if late[2:] else 'does'} {len(late) - 1} more" * (len(late) > 1)
    return [
        f"stage.{first}.start = {case.stages[first - 1].start:g} is not before the last output "
        f"time, {case.times[-1]:g}{others}. Only the elements' final values, such as shares and "
        "mean times, see it, and no particle checks them. Add a later time to output.times."
    ]


def _acts_at_rest(path: str, value: Any) -> bool:
    """Return whether a change may act on particles that do not move."""
    has_labels = isinstance(value, Map) and any(
        loss in label.fields for label in value.labels.values() for loss in LOSSES
    )
    is_a_label = ".labels." in path and isinstance(value, Mapping) and bool({*LOSSES} & {*value})
    is_a_rate = path == RESET or bool({*LOSSES} & {*path.split(".")[1:]})
    return is_a_rate or has_labels or is_a_label or path.startswith("parameters.")


def _of_immobile_states(case: Case) -> Idle:
    for state in (state for state in case.states if state.immobile):
        for path, value in state.changes.items():
            if not _acts_at_rest(path, value):
                yield f"state.{state.name}.changes.{path}", _STANDS_STILL
    if all(case.timetable.immobile):
        keys = [f"medium.{name}" for name in fields_of(case.medium) if name not in LOSSES]
        keys += [f"box.{wall}" for wall in case.box.sinks]
        yield from ((key, "every state is immobile") for key in keys)


def _overridden(case: Case, settings: Settings) -> Idle:
    """Yield the keys of the case and of its stages that every state or stage replaces."""
    given = {f"medium.{name}": value for name, value in fields_of(case.medium).items()}
    for index, region in enumerate(case.regions):
        given |= {f"{region_key(index, region)}.{k}": v for k, v in fields_of(region).items()}

    def is_replaced(path: str, value: Any, by: Mapping[tuple[int, int], Mapping[str, Any]]) -> bool:
        """Return whether all in which the key would act have a value of their own."""
        own = [
            changes
            for (state, _), changes in by.items()
            if not case.timetable.immobile[state] or _acts_at_rest(path, value)
        ]
        return bool(own) and all(path in each and each[path] != value for each in own)

    in_all = {key: setting.changes for key, setting in settings.items()}
    for path, value in given.items():
        if not isinstance(value, Map) and is_replaced(path, value, in_all):  # a map sets the grid
            yield path, "every state or stage that it would act in replaces it"
    for number, stage in enumerate(case.stages, 1):
        of_states = {key: each.state.changes for key, each in settings.items() if key[1] == number}
        for path, value in stage.changes.items():
            if is_replaced(path, value, of_states):
                cause = "each state has a value of its own, which wins. Change state.NAME.changes"
                yield f"stage.{number}.changes.{path}", cause


def _never_reached(case: Case) -> Idle:
    timetable = case.timetable
    reached = set() if case.source.kind == "none" else {timetable.start_state}
    links = set()
    for key, variant in zip(timetable.sample_keys, timetable.samples, strict=True):
        if variant.is_fed and not timetable.immobile[key[1]]:
            reached.add(key[1])
        links |= {(key[1], to) for to, rate in timetable.rates(*key).items() if rate.constant != 0}
    while more := {to for origin, to in links if origin in reached} - reached:
        reached |= more
    for number, state in enumerate(case.states):
        if number not in reached:
            yield f"state.{state.name}", "no rate above 0 leads there from where particles start"


def _changing_nothing(case: Case, settings: Settings) -> Idle:
    """Yield each key that has one value throughout, and each stage that is like the one before.

    A change back to the case's own value is not idle, if another state or stage departs from it.
    """
    own = updated_tables(vars(case), {})
    owners: dict[str, State | Stage] = {f"state.{state.name}": state for state in case.states}
    owners |= {f"stage.{n}": stage for n, stage in enumerate(case.stages, 1)}
    differing = {
        owner: {k: v for k, v in each.changes.items() if not _is_as_in(case, own, k, v)}
        for owner, each in owners.items()
    }
    varied = {path for changes in differing.values() for path in changes}
    for owner, each in owners.items():
        for path in each.changes:
            if not any(f"{path}.".startswith(f"{v}.") or v.startswith(f"{path}.") for v in varied):
                yield f"{owner}.changes.{path}", "the case itself has that value"
    before: dict[str, Any] | None = {}
    for number, stage in sorted(enumerate(case.stages, 1), key=lambda pair: pair[1].start):
        changes = differing[f"stage.{number}"]
        is_named = bool(stage.changes) and not varied & stage.changes.keys()
        if changes == before and not is_named and (stage.start > 0 or not case.period):
            cause = "it is the same as what holds before it. Each stage starts from the case itself"
            yield f"stage.{number}", cause
        before = changes


def _is_as_in(case: Case, tables: dict[str, Any], path: str, value: Any) -> bool:
    """Return whether a change leaves the case's tables as they are, or only states a default."""
    owner, _, key = path.partition(".")
    if owner == "medium" and key in TERMS and getattr(case.medium, key) is None:
        default = TERMS[key].default_in(case.box)
        if _comparable(value) == _comparable(default):
            return True
    value = None if isinstance(value, str) and value == DEFAULT else value
    return _comparable(updated_tables(vars(case), {path: value})) == _comparable(tables)


def _comparable(value: Any) -> Any:
    """Return tables in which a list and a tuple are alike, and so are a value and a list of it."""
    if isinstance(value, Mapping):
        return {key: _comparable(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return _comparable(value[0]) if len(value) == 1 else [_comparable(own) for own in value]
    return value
