"""Each check here returns one value in its normal form, or raises an error that names the key."""

import difflib
import math
import numbers
import reprlib
import unicodedata
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from fpcloak.errors import InputError

# Cubes of lengths and ratios such as L²/D0 must stay within double precision.
LARGEST = 1e60


def settle(frozen: object, **values: object) -> None:
    """Store normalised values on a frozen dataclass, from its ``__post_init__``."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def refuse(key: str, value: object, wanted: str) -> InputError:
    """Return the error that says what ``key`` must be, and what was given instead."""
    shown = value.item() if isinstance(value, np.generic) else value
    return InputError(f"{key} must be {wanted}, not {reprlib.repr(shown)}.")


def number(key: str, value: object, low: float = -LARGEST, high: float = LARGEST) -> float:
    """Return a value as a float, and refuse it unless it is a number from ``low`` to ``high``.

    One that stands for a formula keeps its text.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise refuse(key, value, "a number")
    value = value.item() if isinstance(value, np.generic) else value  # single precision overflows
    if not isinstance(value, numbers.Integral) and not math.isfinite(value):
        raise refuse(key, value, "a finite number")
    if value < low:
        raise refuse(key, value, f"at least {low:g}")
    if not value <= high:
        raise refuse(key, value, f"at most {high:g}")
    return value if hasattr(value, "text") else float(value)  # type: ignore[return-value]


def positive(key: str, value: object, high: float = LARGEST) -> float:
    """Return a value as a float, and refuse it unless it is above 0 and at most ``high``."""
    if number(key, value) <= 0:
        raise refuse(key, value, "above 0")
    return number(key, value, 1 / LARGEST, high)


def whole(key: str, value: object, low: int, high: int) -> int:
    """Return an integer from ``low`` to ``high``, which may be written as a float such as 1e6."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise refuse(key, value, "a whole number")
    if not low <= int(value) <= high:
        raise refuse(key, value, f"from {low:,} to {high:,}")
    return int(value)


def flag(key: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(key, value, "true or false")
    return bool(value)


def is_list(value: object) -> bool:
    """Return whether a value is a list, a tuple, a range or an array with at least one axis."""
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0  # type: ignore[arg-type]


def vector(key: str, value: object) -> tuple[float, ...]:
    """Return a list of finite numbers as a tuple of floats, and refuse anything else."""
    if not is_list(value):
        raise refuse(key, value, "a list of numbers")
    return tuple(number(key, item) for item in value)  # type: ignore[attr-defined]


@lru_cache(maxsize=1024)  # a fit builds hundreds of cases from the same words
def plain(text: str) -> str:
    """Return text in lower case, without accents, and with hyphens for spaces and underscores.

    So Itô and ITO both read as ito.
    """
    letters = unicodedata.normalize("NFKD", text.strip().casefold())
    unaccented = "".join(c for c in letters if not unicodedata.combining(c))
    return unaccented.translate(str.maketrans("_ –", "---"))


def suggestion(word: str, known: Collection[str]) -> str:
    """Return advice that lists the ``known`` words, and first the nearest one if any is near."""
    nearest = difflib.get_close_matches(word.casefold(), known, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Valid: {', '.join(known)}."


def choice(key: str, value: object, options: Collection[str]) -> str:
    """Return the one of the ``options`` that a value spells, and refuse any other value."""
    if not isinstance(value, str):
        raise refuse(key, value, "one of " + ", ".join(options))
    if plain(value) not in options:
        raise InputError(f"{key} = {reprlib.repr(value)} is unknown. {suggestion(value, options)}")
    return plain(value)
