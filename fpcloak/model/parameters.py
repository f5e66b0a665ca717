"""The named numbers of a case, and the other numbers that are formulas of them.

Such a number is worked out as the tables are read. Its formula is kept, so that it follows a later
change of a parameter. Fields keep their own formulas, and get the values when they are resolved.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import RESERVED, TIME, Formula, parameters_in, with_values
from fpcloak.model.box import WALL_KINDS, WALLS
from fpcloak.model.forms import NAMES
from fpcloak.model.maps.labels import checked_pixel
from fpcloak.model.maps.map import NOTES, Map
from fpcloak.model.maps.sources import READING_KEYS
from fpcloak.model.terms import TERMS

# From the top of the tables to one key.
type Path = tuple[str | int, ...]

# The words that some keys take in place of a number, and those keys.
_WORDS = {*WALL_KINDS, *NAMES, "matched"}
_TAKE_WORDS = {*WALLS, "boundary", "form", "gain"}
# Their text is never a number.
_TEXTS = {
    *("parameters", "name", "shape", "kind", "wall", "mesh", "outline", "clock", "solver"),
    *("scheme", "petsc_options", "python", "values", "points", "interpolation", "origin"),
    *("fingerprint", "digest", "symmetry", "within", NOTES, *READING_KEYS),
}
_FIELDS = {*TERMS, "density", "value", "reset"}
_NAMES = {("source", "region"), ("source", "state")}
# Their formulas are worked out for each state and stage.
_LATER = {"changes", "rates"}


def checked_parameters(given: Any) -> dict[str, float | str]:
    if not isinstance(given, Mapping):
        raise checks.refuse("parameters", given, "a table of names and numbers")
    for name in given:
        if not isinstance(name, str) or not name.isidentifier():
            raise checks.refuse("The name of a parameter", name, "one word, such as rate or k_1")
        if name in RESERVED or checks.plain(name) in _WORDS:
            raise InputError(f"parameters.{name} has a name with a meaning of its own. Rename it.")
    return {
        name: value if isinstance(value, str) else checks.number(f"parameters.{name}", value)
        for name, value in given.items()
    }


def parameter_values(parameters: Mapping[str, float | str]) -> dict[str, float]:
    """Return the number of each parameter. One may be a formula of the others, in any order.

    One that is a formula of the time has its value at t = 0.
    """
    values = {name: value for name, value in parameters.items() if not isinstance(value, str)}
    waiting = {name: text for name, text in parameters.items() if isinstance(text, str)}
    if TIME not in parameters and any(TIME in parameters_in(text) for text in waiting.values()):
        values[TIME] = 0.0
    while waiting:
        ready = [name for name in waiting if not waiting.keys() & parameters_in(waiting[name])]
        if not ready:
            raise InputError(
                f"The parameters {', '.join(waiting)} depend on each other in a circle. "
                "Give one of them a number."
            )
        for name in ready:
            values[name] = _number(f"parameters.{name}", waiting.pop(name), values)
    return values


def timed_parameters(parameters: Mapping[str, float | str]) -> set[str]:
    """Return the name of the time, and those of the parameters that depend on it."""
    timed = {TIME}
    texts = {name: text for name, text in parameters.items() if isinstance(text, str)}
    while more := {name for name in texts.keys() - timed if timed & {*parameters_in(texts[name])}}:
        timed |= more
    return timed


def formulas_in(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each text of a case's tables that may be a formula, and each function, by its path."""
    if isinstance(value, Map):
        value = {"labels": {pixel: label.fields for pixel, label in value.labels.items()}}
    if isinstance(value, Mapping):
        has_any_names = path[-1:] in (("probes",), ("rates",))
        for key, own in value.items():
            if has_any_names or (key not in _TEXTS and (*path, key) not in _NAMES):
                yield from formulas_in(own, (*path, key))
    elif isinstance(value, list | tuple):
        for index, own in enumerate(value):
            yield from formulas_in(own, (*path, index))
    elif isinstance(value, str) or callable(value):
        yield path, value


def uses_time(tables: Mapping[str, Any]) -> bool:
    """Return whether a formula in a case's tables has t, which is not one of its parameters."""
    parameters = tables.get("parameters", {})
    if TIME in parameters:
        return False
    texts = [*parameters.values(), *(value for _, value in formulas_in(tables))]
    return any(isinstance(text, str) and TIME in parameters_in(text) for text in texts)


def _number(key: str, text: str, values: Mapping[str, float]) -> float:
    constant = Formula(key, with_values(key, text, values)).constant
    if constant is None:
        raise InputError(f"{key} is one number, so its formula cannot have x, y or z. Remove it.")
    return constant


def check_new_parameters(before: Any, tables: Mapping[str, Any]) -> None:
    """Refuse a new parameter that nothing uses, since its name is probably misspelt."""
    known = before if isinstance(before, Mapping) else {}
    for name in tables.get("parameters", {}).keys() - {*known, TIME}:
        if not any(name in parameters_in(text) for text in _texts_in(tables)):
            advice = checks.suggestion(name, known) if known else "Use it in a formula."
            raise InputError(f"This case has no parameter '{name}'. {advice}")


def parameters_used(parameters: Mapping[str, float | str], values: Any) -> set[str]:
    """Return the parameters that the formulas in ``values`` use, directly or through others."""
    used: set[str] = set()
    waiting = list(_texts_in(values))
    while waiting:
        for name in (parameters.keys() & parameters_in(waiting.pop())) - used:
            used.add(name)
            waiting += _texts_in(parameters[name])
    return used


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, Map):
        value = [label.fields for label in value.labels.values()]
    if isinstance(value, Mapping):
        value = [item for key, item in value.items() if key not in ("values", "points")]
    if isinstance(value, str):
        yield value
    for item in value if isinstance(value, list | tuple) else ():
        yield from _texts_in(item)


@dataclass(frozen=True)
class Formulas:
    """The keys whose numbers are formulas: as they were ``written``, and what they ``came_to``."""

    written: dict[Path, Any] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    came_to: dict[Path, Any] | None = None

    @property
    def pending(self) -> bool:
        return bool(self.written) and self.came_to is None

    def settled(self, tables: Mapping[str, Any]) -> "Formulas":
        return replace(self, came_to={path: _entry(tables, path) for path in self.written})

    def without(self, path: Path) -> "Formulas":
        return replace(self, written={own: v for own, v in self.written.items() if own != path})

    def check_current(self, values: Mapping[str, float]) -> None:
        if self.written and {TIME: 0.0, **values} != {TIME: 0.0, **self.parameters}:
            raise InputError(
                "Some numbers of this case are formulas of its parameters, and would not follow "
                'them. Use case.updated({"parameters.NAME": value}).'
            )

    def restored(self, tables: dict[str, Any]) -> dict[str, Any]:
        """Return the tables with each formula back in its place, unless that key was replaced."""
        for path, value in (self.came_to or {}).items():
            if _entry(tables, path) == value:
                tables = _with(tables, path, self.written[path])
                if path == ("cloak", "core_diffusivity") and value is None:
                    tables["cloak"].pop("epsilon", None)  # which that key decides
        return tables


def evaluated(tables: dict[str, Any]) -> tuple[dict[str, Any], Formulas]:
    """Return the tables with a number for each formula that stands for one, and those formulas."""
    values = parameter_values(checked_parameters(tables.get("parameters", {})))
    if uses_time(tables):
        values[TIME] = 0.0
    written: dict[Path, Any] = {}

    def numbers(path: Path, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [numbers(path, entry) for entry in value]
        if not isinstance(value, str) or checks.plain(value) in _WORDS:
            return value
        if path[-1] in _TAKE_WORDS and not values.keys() & parameters_in(value):
            return value  # its own check lists the words
        return _number(key_of(path), value, values)

    def visited(path: Path, value: Any) -> Any:
        if isinstance(value, Mapping):
            if path[2:] and path[-1] == "labels":
                value = {checked_pixel(key_of(path), pixel): own for pixel, own in value.items()}
            return {
                key: visited((*path, key), own) if key not in _TEXTS and key not in _LATER else own
                for key, own in value.items()
            }
        if isinstance(value, list | tuple) and any(isinstance(own, Mapping) for own in value):
            return [visited((*path, index), own) for index, own in enumerate(value)]
        if _holds_no_number(path) or not any(_texts_in(value)):
            return value
        found = numbers(path, value)
        if not np.array_equal(list(_texts_in(found)), list(_texts_in(value))):
            written[path] = value
        return found

    return (visited((), tables) if values else tables), Formulas(written, values)


def _holds_no_number(path: Path) -> bool:
    """Return whether the text at this key is a field's formula, a label or a region's name."""
    *_, above, key = ("", *(step for step in path if isinstance(step, str)))
    if path == ("box", "diffusivity"):
        return False
    return key in _FIELDS or above in ("labels", "probes") or path in _NAMES


def key_of(path: Path) -> str:
    return ".".join(str(step + 1) if isinstance(step, int) else step for step in path)


def _entry(tables: Any, path: Path) -> Any:
    for step in path:
        tables = tables.to_table() if isinstance(tables, Map) else tables
        try:
            tables = tables[step]
        except (LookupError, TypeError):
            return None
    return tables


def _with(tables: Any, path: Path, value: Any) -> Any:
    if not path:
        return value
    copy: Any = tables.to_table() if isinstance(tables, Map) else tables.copy()
    copy[path[0]] = _with(_entry(copy, path[:1]), path[1:], value)
    return copy
