"""Read the amplitude and the offset of each curve or movie, which are given or solved for."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.search.measurement import OF_AMPLITUDE, OF_OFFSET

DEFAULTS = {OF_AMPLITUDE: 1.0, OF_OFFSET: 0.0}
_KEY = re.compile(r"(amplitude|offset)(\..*)?")


@dataclass(frozen=True)
class LinearKey:
    """This is the factor of one ``layer`` of a model. It is given if its limits are equal."""

    key: str
    layer: str
    low: float
    high: float

    @property
    def is_free(self) -> bool:
        return self.low < self.high


def is_linear(key: Any) -> bool:
    return bool(_KEY.fullmatch(str(key)))


def linear_keys(
    free: Mapping[str, Any], given: Mapping[str, Any], numbers: list[int], count: int
) -> list[list[LinearKey]]:
    """Return the amplitude and the offset of each of the data sets with these ``numbers``.

    The numbers count from 1 among all ``count`` data sets. ``given`` has the arguments of ``fit``.
    """
    if not numbers:
        changed = [name for name, value in given.items() if not _is_default(name, value)]
        if unused := [*filter(is_linear, free), *changed]:
            raise InputError(
                f"{unused[0]} belongs to a Curve or a Movie, and these data have none."
            )
        return []
    found: list[list[LinearKey]] = [[] for _ in numbers]
    known = list(DEFAULTS)
    for name in DEFAULTS:
        values = _for_each_set(name, given[name], count)
        for own, number in zip(found, numbers, strict=True):
            known.append(numbered := f"{name}.{number}")
            value = checks.number(name, values[number - 1])
            key = LinearKey(numbered if len(numbers) > 1 else name, name, value, value)
            if numbered in free and name in free:
                raise InputError(f"{name} frees {numbered} as well. Keep one of the two.")
            if numbered in free:
                key = _freed(replace(key, key=numbered), free[numbered])
            elif name in free:
                key = _freed(key, free[name])
            elif name == OF_AMPLITUDE and value == 0:
                raise checks.refuse(name, value, "a number other than 0")
            own.append(key)
    for name in filter(is_linear, free):
        if name not in known:
            raise InputError(f"{name} names no curve or movie. There are {', '.join(known)}.")
    return found


def _is_default(name: str, value: Any) -> bool:
    return not checks.is_list(value) and value == DEFAULTS[name]


def _for_each_set(name: str, given: Any, count: int) -> list[Any]:
    if checks.is_list(given) and len(given) != count:
        raise checks.refuse(name, given, f"one number, or one for each of the {count} data sets")
    return list(given) if checks.is_list(given) else [given] * count


def _freed(key: LinearKey, limits: Any) -> LinearKey:
    """Return the key with its limits, of which either or both may be None or infinite."""
    name, ends = f"The limits of {key.key}", (None, None) if limits is None else limits
    if not checks.is_list(ends) or len(ends) != 2:
        raise checks.refuse(name, limits, "None, or the lowest and the highest value")
    low, high = (
        unlimited if end is None or end == unlimited else checks.number(name, end)
        for end, unlimited in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise checks.refuse(name, limits, "in ascending order, and not equal")
    return replace(key, low=low, high=high)
