"""A number of a box or a region may be a formula of t, which the case takes over from there."""

from collections.abc import Mapping
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs.formula import TIME, Formula, parameters_in, with_values


class TimedNumber(float):
    """The value at t = 0 of a formula, whose ``text`` it keeps."""

    text: str

    def __repr__(self) -> str:
        return repr(self.text)


def with_timed_numbers(key: str, value: Any) -> Any:
    """Return a value, a list or a table with a ``TimedNumber`` for each formula of t in it."""
    if isinstance(value, Mapping):
        return {name: with_timed_numbers(f"{key}.{name}", own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return [with_timed_numbers(key, own) for own in value]
    if not isinstance(value, str) or TIME not in (names := set(parameters_in(value))):
        return value
    if names != {TIME}:
        raise InputError(
            f"{key} has parameters, which only a case knows. Give this formula to Case.from_dict "
            "or to case.updated."
        )
    if (at_start := Formula(key, with_values(key, value, {TIME: 0.0})).constant) is None:
        raise InputError(f"{key} is one number, so its formula cannot have x, y or z. Remove it.")
    number = TimedNumber(at_start)
    number.text = value
    return number


def has_timed_number(value: Any) -> bool:
    """Return whether a value is a ``TimedNumber``, or a tuple or a record that holds one."""
    if isinstance(value, tuple):
        return any(map(has_timed_number, value))
    if hasattr(value, "__dataclass_fields__"):
        return any(map(has_timed_number, vars(value).values()))
    return isinstance(value, TimedNumber)
