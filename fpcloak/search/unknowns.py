"""Map the keys that a search may change to a point in the unit cube."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError, InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import TIME, parameters_in
from fpcloak.inputs.maps.samples import Samples
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import DEFAULT
from fpcloak.model.forms import NAMES, alpha_of
from fpcloak.model.general.parts import region_key
from fpcloak.model.keys import LISTS, addressed, check_name
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.maps.map import Map
from fpcloak.model.parameters import evaluated

MAX_MAP_VALUES = 32**2
_NOT_PHYSICS = ("fem.", "particles.", "output.", "dynamics.mass")
_AXES = {"x": 0, "y": 1, "z": 2}
# Limits that are above 0, and further apart than this factor, are searched in the logarithm.
_WIDE = 5.0


@dataclass(frozen=True, eq=False)
class Unknown:
    """An unknown is one free number, or the values of a ``map``, with its limits.

    If its key holds a list, ``entries`` says which of them it stands for.
    """

    key: str
    low: float
    high: float
    guess: Array
    path: str = ""  # the key of the case, if it belongs to that
    entries: list[int] | None = None
    map: Map | None = None

    @property
    def is_logarithmic(self) -> bool:
        """Return whether it is searched in its logarithm, as wide positive limits are."""
        if self.map:
            return self.path.endswith("diffusivity")
        return 0 < _WIDE * self.low < self.high

    @property
    def span(self) -> float:
        """Return the width of the limits, in the logarithm if the search uses that."""
        return math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low

    def value(self, coordinates: Any) -> Any:
        """Return the values at these coordinates of the unit cube."""
        moved = np.clip(coordinates, 0, 1) * self.span
        value = self.low * np.exp(moved) if self.is_logarithmic else self.low + moved
        return np.minimum(value, self.high)

    def coordinates(self, values: Any) -> Any:
        """Return the coordinates in the unit cube of values, clipped to the limits."""
        values = np.clip(values, self.low, self.high)
        return (np.log(values / self.low) if self.is_logarithmic else values - self.low) / self.span

    def slope(self, coordinate: float) -> float:
        """Return the derivative of the unknown's value in its coordinate in the unit cube."""
        return self.span * (float(self.value(coordinate)) if self.is_logarithmic else 1.0)

    def table(self, values: Array) -> dict[str, Any]:
        """Return what ``Case.updated`` takes to lay other values where the map's own lie."""
        assert self.map
        bare = replace(self.map, samples=Samples(values), reading={}, scale=1.0, matrix=None)
        return bare.to_table()


class Unknowns:
    """The unknowns are all the free keys of a search, as coordinates of the unit cube.

    ``extra`` has the first guesses of keys that are not the case's, such as a fit's delay. A
    search that ``allows_gaps`` can free a map with missing values.
    """

    def __init__(
        self,
        case: Case,
        free: Mapping[str, Any],
        extra: Mapping[str, float] | None = None,
        allows_gaps: bool = False,
    ) -> None:
        self.case, self._extra, self._allows_gaps = case, dict(extra or {}), allows_gaps
        self._written = case.to_dict()
        self._tables = evaluated(self._written)[0]
        self.each = [self._unknown(str(key), limits) for key, limits in free.items()]
        ends = np.cumsum([unknown.guess.size for unknown in self.each]).tolist()
        self.slices = list(map(slice, [0, *ends], ends))
        self.guess = np.concatenate([[], *(u.coordinates(u.guess).ravel() for u in self.each)])
        self._refuse_overlaps()
        self.case_at(self.guess)

    @property
    def keys(self) -> list[str]:
        return [unknown.key for unknown in self.each]

    @property
    def has_maps(self) -> bool:
        return any(unknown.map for unknown in self.each)

    def values(self, point: Array) -> dict[str, Any]:
        """Return the value of each free key at a point of the unit cube."""
        values = {}
        for unknown, part in zip(self.each, self.slices, strict=True):
            value = unknown.value(point[part]).reshape(unknown.guess.shape)
            values[unknown.key] = value if unknown.map else float(value)
        return values

    def described(self, point: Array) -> str:
        """Return the values at a point in words. A map is given by its mean."""
        return ", ".join(f"{k} = {np.mean(value):.4g}" for k, value in self.values(point).items())

    def changes(self, point: Array) -> dict[str, Any]:
        return self.changes_to(self.values(point))

    def changes_to(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return what ``Case.updated`` takes to give the keys these values."""
        changes: dict[str, Any] = {}
        for unknown, value in zip(self.each, values.values(), strict=True):
            if unknown.map:
                value = unknown.table(value)
            elif unknown.entries is not None:
                whole = changes.get(unknown.path) or self._as_written(unknown)
                value = [value if n in unknown.entries else own for n, own in enumerate(whole)]
            if unknown.path:
                changes[unknown.path] = value
        return changes

    def _as_written(self, unknown: Unknown) -> Any:
        """Return what the case has under an unknown's key, with its formulas."""
        written, numbers = self._given(unknown.path, self._written), self._given(unknown.path)
        is_one_for_all = isinstance(numbers, list) and not isinstance(written, list)
        return [written] * len(numbers) if is_one_for_all else written

    @property
    def warnings(self) -> list[str]:
        """Return a warning for each free key that takes the place of a formula of parameters."""
        found = []
        for unknown in self.each:
            if not unknown.path or unknown.map:
                continue
            written = self._as_written(unknown)
            own = [written[n] for n in unknown.entries] if unknown.entries else [written]
            names = {*self.case.parameters, TIME}
            if isinstance(own[0], str) and names.intersection(parameters_in(own[0])):
                found.append(
                    f'{unknown.key} is free, so its formula "{own[0]}" does not act. To keep that, '
                    "free its parameters instead."
                )
        return found

    def case_at(self, point: Array, more: Mapping[str, Any] | None = None) -> Case:
        """Return the case with the free keys' values at a point, and with ``more`` changes."""
        return self.case.updated(self.changes(point) | dict(more or {}))

    def starts(self, count: int) -> list[Array]:
        """Return the first guess, and then points that fill the middle of the limits evenly."""
        if count == 1 or not self.each:
            return [self.guess]
        from scipy.stats import qmc

        spread = 0.1 + 0.8 * qmc.Halton(len(self.each), seed=0).random(count - 1)
        sizes = [unknown.guess.size for unknown in self.each]
        return [self.guess, *np.repeat(spread, sizes, axis=1)]

    def _unknown(self, key: str, limits: Any) -> Unknown:
        """Check a free key and its limits, and return it with its first guess from the case."""
        name = f"The limits of {key}"
        if not checks.is_list(limits) or len(limits) != 2:
            raise checks.refuse(name, limits, "two numbers, the lowest and the highest")
        low, high = checks.vector(name, limits)
        if not low < high:
            raise checks.refuse(name, limits, "in ascending order, and not equal")
        if key in self._extra:
            return Unknown(key, low, high, np.array(self._extra[key]))
        if key.startswith(_NOT_PHYSICS):
            raise InputError(f"{key} cannot be free, since it is no part of the equation.")
        path, _, last = key.rpartition(".")
        is_entry = "." in path and last in _AXES and isinstance(self._given(path), list)
        path = self._usual_spelling(path if is_entry or last == "values" else key)
        unknown = Unknown(key, low, high, np.array(np.nan), path)
        given = self._given(path)
        if isinstance(given, dict) and "values" in given:
            return self._of_map(unknown, self._holder(path))
        if isinstance(given, list):
            unknown, given = _of_list(unknown, given, _AXES[last] if is_entry else None)
        return replace(unknown, guess=np.array(self._first_guess(unknown, given)))

    def names_a_map(self, key: str) -> bool:
        """Return whether a key stands for the values of one of the case's maps."""
        given = unless_impossible(lambda: self._given(key.removesuffix(".values")))
        return isinstance(given, dict) and "values" in given

    def _usual_spelling(self, path: str) -> str:
        if (table := path.partition(".")[0]) not in ("region", "state"):
            return path
        index, rest = self._entry_of(path)
        if table == "state":
            return f"state.{self.case.state_names[index]}.{rest}"
        return f"{region_key(index, self.case.regions[index])}.{rest}"

    def _entry_of(self, path: str) -> tuple[int, str]:
        """Return the number of the region, state or stage that a key names, and its other parts."""
        name, _, keys = path.partition(".")
        entries = self._tables.get(name, [])
        table, rest = addressed(name, entries, keys)
        return next(n for n, each in enumerate(entries) if each is table), rest

    def _holder(self, path: str) -> Any:
        table, _, rest = path.partition(".")
        if table == "region":
            index, rest = self._entry_of(path)
            return getattr(self.case.regions[index], rest, None)
        return getattr(getattr(self.case, table, None), rest, None)

    def _given(self, path: str, tables: Mapping[str, Any] | None = None) -> Any:
        """Return what the case has under a key, or None. By default its formulas are numbers."""
        table, _, rest = path.partition(".")
        check_name(table)
        value = (tables or self._tables).get(table, {})
        if table in LISTS:
            index, rest = self._entry_of(path)
            value = value[index]
        check_name(table, rest.partition(".")[0])
        steps = rest.split(".")
        if steps[0] == "changes" and steps[1:]:
            changed, changes = ".".join(steps[1:]), value.get("changes", {})
            keys = [key for key in changes if f"{changed}.".startswith(f"{key}.")]
            if not keys:  # the state or the stage has the case's own value so far
                return self._given(changed, tables)
            value, steps = changes[keys[-1]], steps[keys[-1].count(".") + 2 :]
        for step in steps:
            if isinstance(value, dict):
                value = value.get(step, value.get("value") if step == "diffusivity" else None)
            elif step not in ("value", "diffusivity"):  # a label may be a bare number
                value = None
        is_bare_label = isinstance(value, dict) and len(value) == 1 and ".labels." in path
        return value.get("diffusivity", value.get("value", value)) if is_bare_label else value

    def _first_guess(self, unknown: Unknown, given: Any) -> float:
        """Return a key's number in the case, or its default, or the middle of its limits."""
        path = unknown.path
        if path.startswith("parameters."):
            given = self.case.parameter_values.get(path.partition(".")[2])
        elif path == "dynamics.form":
            given = 1.0 if self.case.alpha is None else self.case.alpha
        elif path.endswith(".dynamics.form") and given in NAMES:
            given = 1.0 if (alpha := alpha_of(given)) is None else alpha
        elif given is None and path.endswith((".potential", ".drift")):
            given = 0.0
        elif given is None and path.endswith(".diffusivity"):
            given = self.case.box.diffusivity
        if given is None or given in ("reflecting", "absorbing", "matched", DEFAULT):
            return float(unknown.value(0.5))
        if isinstance(given, bool) or not isinstance(given, int | float):
            raise InputError(
                f"{unknown.key} is not one number in this case, so it cannot be free. Write it as "
                'a formula of [parameters], and free those, as in "parameters.rate".'
            )
        return float(given)

    def _of_map(self, unknown: Unknown, given: Any) -> Unknown:
        """Return the unknown with a map's values as its guess, or refuse a map that is unfit."""
        is_field = unknown.path.endswith((".diffusivity", ".potential")) and isinstance(given, Map)
        is_plain = is_field and given.interpolation == "smooth" and given.samples.points is None
        if is_plain and self._allows_gaps:
            is_plain = len(given.holes) == len(given.labels)
        elif is_plain:
            is_plain = not (given.labels or np.isnan(given.samples.values).any())
        if not is_plain:
            gaps = ", with any gaps as holes," if self._allows_gaps else " without gaps"
            raise InputError(
                f"The values of {unknown.path} cannot be free. Only a diffusivity or a potential "
                f"that is a smooth matrix{gaps} can. Free its scale, or one of its labels."
            )
        if (size := given.samples.values.size) > MAX_MAP_VALUES:
            raise InputError(
                f"{unknown.path} has {size:,} values, and at most {MAX_MAP_VALUES:,} can be free. "
                "Coarsen it."
            )
        if unknown.path.endswith("diffusivity"):
            checks.positive(f"The lower limit of {unknown.key}", unknown.low)
        return replace(unknown, guess=given.samples.values * given.scale, map=given)

    def _refuse_overlaps(self) -> None:
        seen: dict[tuple[str, int], str] = {}
        for unknown in (each for each in self.each if each.path):
            for place in ((unknown.path, entry) for entry in unknown.entries or [-1]):
                if (other := seen.setdefault(place, unknown.key)) != unknown.key:
                    raise InputError(f"{other} and {unknown.key} are the same. Free only one.")

    def grid_order(self, unknown: Unknown) -> Counts:
        """Return which of a map's values lies at each node of its grid."""
        numbers = np.arange(unknown.guess.size, dtype=float).reshape(unknown.guess.shape)
        return self.grid(unknown, numbers).values.astype(np.int64)

    def grid(self, unknown: Unknown, values: Array) -> Grid:
        """Return the grid of a free map, with these values in place of its own."""
        assert unknown.map
        changed = replace(unknown.map, samples=replace(unknown.map.samples, values=values), scale=1)
        return changed.grid(unknown.path, self.case.box, None)

    def fields_at(self, point: Array) -> dict[str, SmoothField]:
        """Return the smooth field of each free map at a point, by its key in the case."""
        pairs = zip(self.each, self.values(point).values(), strict=True)
        return {
            unknown.path: SmoothField(
                self.grid(unknown, values),
                self.case.box,
                unknown.is_logarithmic,
                unknown.map.limited,
            )
            for unknown, values in pairs
            if unknown.map
        }


def map_keys(case: Case, free: Mapping[str, Any]) -> list[str]:
    """Return those of the free keys that stand for the values of a map."""
    of_case = Unknowns(case, {})
    return [key for key in free if of_case.names_a_map(str(key))]


def checked_free(free: Any) -> Mapping[str, Any]:
    if not isinstance(free, Mapping) or not free:
        example = '{"medium.diffusivity": (0.1, 10)}'
        raise checks.refuse("free", free, f"keys with their limits, such as {example}")
    return free


def unless_impossible[T](task: Callable[[], T]) -> T | None:
    """Return the task's result, or None if its case is refused or cannot be solved.

    The limits of free keys may well include such cases.
    """
    try:
        return task()
    except (InputError, ComputationError):
        return None


def _of_list(unknown: Unknown, given: list[Any], entry: int | None) -> tuple[Unknown, Any]:
    """Return the unknown with the ``entries`` of a list that it frees, and their value."""
    if entry is None and all(each == given[0] for each in given):
        is_one_number = len(given) == 1 or unknown.path.endswith(".size")
        if is_one_number:
            return replace(unknown, entries=list(range(len(given)))), given[0]
    if entry is None or entry >= len(given):
        raise InputError(
            f"{unknown.path} has {len(given)} entries. Free one at a time, as in "
            f"{unknown.path}.x, or write them as formulas of [parameters]."
        )
    return replace(unknown, entries=[entry]), given[entry]
