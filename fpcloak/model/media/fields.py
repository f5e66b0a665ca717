"""Scalar fields: a number, a formula, a Python function or a map, behind one small interface."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs.formula import Formula


def place(point: Array) -> str:
    """A position as messages show it."""
    rounded = np.where(np.abs(point) < 1e-6 * np.abs(point).max(), 0.0, point)
    return "(" + ", ".join(f"{x + 0.0:.5g}" for x in rounded) + ")"


class Field(ABC):
    """A function of points [point][axis], in the case's units. ``constant`` is its one value."""

    constant: float | None = None

    @abstractmethod
    def __call__(self, points: Array) -> Array: ...

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """[point][axis]."""


class Constant(Field):
    def __init__(self, value: float) -> None:
        self.constant = value

    def __call__(self, points: Array) -> Array:
        return np.full(len(points), self.constant, dtype=float)

    def gradient(self, points: Array) -> Array:
        return np.zeros_like(points)


class FormulaField(Field):
    def __init__(self, formula: Formula) -> None:
        self._formula, self.constant = formula, formula.constant

    def __call__(self, points: Array) -> Array:
        return self._formula(points)

    def gradient(self, points: Array) -> Array:
        return self._formula.gradient(points)


def differences(function: Callable[[Array], Array], points: Array, step: float) -> Array:
    """The gradient by central differences, or by one-sided ones at the edge of a domain.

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
    """``function(x, y)``, or one entry of the list that it returns.

    It may take arrays or only single numbers. Where it raises an arithmetic error it is NaN.
    """

    def __init__(
        self, key: str, function: Callable[..., Any], length: float, entry: tuple[int, ...] = ()
    ) -> None:
        self._key, self._function, self._entry = key, function, entry
        self._step = 2e-6 * length

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._picked(*points.T.copy()), dtype=float)
                # One number for many points is a constant, or a sum over them by mistake.
                if values.shape == (len(points),):
                    return values
            except (ArithmeticError, IndexError, TypeError, ValueError):
                pass
            return np.array([self._at(point) for point in points.tolist()], dtype=float)

    def _picked(self, *coordinates: Any) -> Any:
        value = self._function(*coordinates)
        for index in self._entry:
            value = value[index]
        return value

    def _at(self, point: list[float]) -> float:
        try:
            value = self._picked(*point)
            return np.nan if isinstance(value, complex) else float(value)
        except (ArithmeticError, ValueError):
            return np.nan
        except (IndexError, TypeError) as error:
            raise InputError(
                f"{self._key} failed at {place(np.array(point))}: {error}. It must take "
                f"{len(point)} coordinates and give a number."
            ) from error

    def gradient(self, points: Array) -> Array:
        return differences(self, points, self._step)


@dataclass(frozen=True)
class RecordedFunction:
    """What a stored result keeps of a Python function: a digest of its values, never its code."""

    python: str

    @classmethod
    def of(cls, fields: list[Field], points: Array) -> "RecordedFunction":
        values = np.array([field(points) for field in fields])
        # Eight digits, so that another processor's rounding rarely shows.
        mantissas, exponents = np.frexp(np.nan_to_num(values))
        rounded = np.ldexp(np.round(mantissas * 2.0**27), exponents) + 0.0
        return cls(hashlib.sha256(rounded.tobytes()).hexdigest()[:16])
