"""Scalar fields: a number, a formula, a Python function or a map, behind one small interface."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.inputs.formula import Formula
from fpcloak.inputs.intervals import Enclosure
from fpcloak.model.fields.functions import CheckedFunction

_OF_TIME = "(t)"


def place(point: Array) -> str:
    """Return a position as the text that messages show."""
    rounded = np.where(np.abs(point) < 1e-6 * np.abs(point).max(), 0.0, point)
    return "(" + ", ".join(f"{x + 0.0:.5g}" for x in rounded) + ")"


class Field(ABC):
    """A scalar function of points [point][axis] in the case's units, which may be ``constant``.

    A region carries its fields through a periodic wall, along the axes that are ``carried``.
    ``shift`` is how far this one has been moved from where it was given.
    """

    constant: float | None = None
    carried: Flags | bool = True
    shift: Array | float = 0.0

    @abstractmethod
    def __call__(self, points: Array) -> Array: ...

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """Return the field's gradient at each point, as [point][axis]."""

    def moved(self, shift: Array) -> Self:
        """Return the field carried along by ``shift``, or this one if that changes nothing."""
        shift = shift * self.carried
        if self.constant is not None or not shift.any():
            return self
        moved = copy(self)
        moved._move(shift)
        return moved

    def _move(self, shift: Array) -> None:
        self.shift = self.shift + shift


class Constant(Field):
    def __init__(self, value: float) -> None:
        self.constant = value

    def __call__(self, points: Array) -> Array:
        return np.full(len(points), self.constant, dtype=float)

    def gradient(self, points: Array) -> Array:
        return np.zeros_like(points)


class Sum(Field):
    def __init__(self, terms: Sequence[Field]) -> None:
        self._terms = terms

    def __call__(self, points: Array) -> Array:
        return np.sum([term(points) for term in self._terms], axis=0)

    def gradient(self, points: Array) -> Array:
        return np.sum([term.gradient(points) for term in self._terms], axis=0)


def summed(terms: Sequence[Field]) -> Field:
    constants = [term.constant for term in terms if term.constant is not None]
    if len(constants) == len(terms):
        return Constant(float(sum(constants)))
    return terms[0] if len(terms) == 1 else Sum(terms)


class FormulaField(Field):
    def __init__(self, formula: Formula) -> None:
        self.formula, self.constant = formula, formula.constant

    def __call__(self, points: Array) -> Array:
        return self.formula(points - self.shift)

    def gradient(self, points: Array) -> Array:
        return self.formula.gradient(points - self.shift)

    def enclosure(self, centres: Array, half_sides: Array) -> Enclosure:
        """Return bounds on the formula within each of these boxes."""
        return self.formula.enclosure(centres - self.shift, half_sides)


def differences(function: Callable[[Array], Array], points: Array, step: float) -> Array:
    """Return the gradient by central differences, or by one-sided ones at a domain's edge.

    The axis of the derivative comes last.
    """
    slopes, here = [], function(points)
    for shift in step * np.eye(points.shape[1]):
        ahead, behind = function(points + shift) - here, here - function(points - shift)
        ahead = np.where(np.isfinite(ahead), ahead, behind)
        behind = np.where(np.isfinite(behind), behind, ahead)
        slopes.append((ahead + behind) / (2 * step))
    return np.stack(slopes, axis=-1)


class FunctionField(Field):
    """A field that a Python function gives, as its result or as one entry of that."""

    def __init__(self, function: CheckedFunction, length: float, entry: int = 0) -> None:
        self._function, self._entry, self._step = function, entry, 2e-6 * length

    def __call__(self, points: Array) -> Array:
        return self._function(points - self.shift, self._entry)

    def gradient(self, points: Array) -> Array:
        return differences(self, points, self._step)


@dataclass(frozen=True)
class RecordedFunction:
    """What a stored result keeps of a Python function: a digest of its values, never its code."""

    python: str

    @property
    def takes_time(self) -> bool:
        return self.python.endswith(_OF_TIME)

    def at_one_time(self) -> "RecordedFunction":
        return RecordedFunction(self.python.removesuffix(_OF_TIME))

    @classmethod
    def of(cls, fields: list[Field], points: Array, takes_time: bool = False) -> "RecordedFunction":
        values = np.array([field(points) for field in fields])
        # Eight digits, so that another processor's rounding rarely shows.
        mantissas, exponents = np.frexp(np.nan_to_num(values))
        rounded = np.ldexp(np.round(mantissas * 2.0**27), exponents) + 0.0
        return cls(
            hashlib.sha256(rounded.tobytes()).hexdigest()[:16] + (_OF_TIME if takes_time else "")
        )
