"""This is interval arithmetic on arrays, for the operations of a formula and their derivatives.

An operand is cut to the domain of its operation. Rounding is not directed: the bounds guide a
search, and need not hold to the last digit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf


@dataclass(frozen=True, eq=False)
class ValueRange:
    """The lowest and the highest value that a quantity may have, as numbers or arrays."""

    low: Any
    high: Any

    @classmethod
    def around(cls, *values: Any) -> "ValueRange":
        """Return the smallest range that holds all these values."""
        low = high = values[0]
        for value in values[1:]:
            low, high = np.fmin(low, value), np.fmax(high, value)
        return cls(low, high)

    def __add__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "ValueRange":
        return ValueRange(-self.high, -self.low)

    def __sub__(self, other: "ValueRange") -> "ValueRange":
        return self + -other

    def __mul__(self, other: "ValueRange") -> "ValueRange":
        """Return the range of the product of two ranges, in which 0·∞ counts as 0."""
        ends = ValueRange.around(*(a * b for a in self._ends for b in other._ends))
        undefined = np.isnan(ends.low)
        return ends.unless(undefined, exactly(0.0)) if undefined.any() else ends

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def __truediv__(self, other: "ValueRange") -> "ValueRange":
        return self * other**-1

    def __abs__(self) -> "ValueRange":
        nearest = np.maximum(np.maximum(self.low, -self.high), 0.0)
        return ValueRange(nearest, np.maximum(np.abs(self.low), np.abs(self.high)))

    def __pow__(self, power: float) -> "ValueRange":
        if power % 2 != 1:
            base = self.cut(0, np.inf) if power % 1 else abs(self)
            return base.mapped(lambda x: np.power(x, power))
        # An end at 0 takes the sign of the inside.
        ends = ValueRange.around(np.power(self.low + 0.0, power), -np.power(0.0 - self.high, power))
        return ends if power > 0 else ends.unless((self.low < 0) & (self.high > 0), _EVERYTHING)

    def mapped(self, monotonic: Callable[[Any], Any]) -> "ValueRange":
        """Return the range of a monotonic function over this range."""
        return ValueRange.around(monotonic(self.low), monotonic(self.high))

    def cut(self, low: Any, high: Any) -> "ValueRange":
        """Return the range with both of its ends clipped to [low, high]."""
        return self.mapped(lambda x: np.fmin(np.fmax(x, low), high))

    def unless(self, condition: Any, other: "ValueRange") -> "ValueRange":
        """Return the ``other`` range where the condition holds, and this one elsewhere."""
        return ValueRange(
            np.where(condition, other.low, self.low), np.where(condition, other.high, self.high)
        )

    def holds(self, value: float, period: float | None = None) -> Any:
        """Return whether the range holds a value, or that value plus any multiple of ``period``."""
        if period is not None:
            value = value + period * np.ceil((self.low - value) / period)
        return (self.low <= value) & (value <= self.high)


def exactly(value: Any) -> ValueRange:
    """Return the range that holds only this value."""
    return ValueRange(value, value)


_ONE, _EVERYTHING = exactly(1.0), ValueRange(-np.inf, np.inf)


def _sin(a: ValueRange, phase: float = 0.0) -> ValueRange:
    a = a + exactly(phase)
    ends = a.mapped(np.sin)
    trough, crest = (a.holds(sign * math.pi / 2, math.tau) for sign in (-1, 1))
    return ValueRange(np.where(trough, -1.0, ends.low), np.where(crest, 1.0, ends.high))


def _log(a: ValueRange) -> ValueRange:
    return a.cut(0, np.inf).mapped(np.log)


# An operation's range, and that of its derivative with respect to each operand.
type Ranges = tuple[ValueRange, list[ValueRange]]


def _power(base: ValueRange, power: ValueRange) -> Ranges:
    if np.ndim(power.low) == 0:
        return base**power.low, [power * base ** (power.low - 1), _EVERYTHING]
    value = (power * _log(base)).mapped(np.exp)
    return value, [value * power / base, value * _log(base)]


def _tan(a: ValueRange) -> Ranges:
    value = a.mapped(np.tan).unless(a.holds(math.pi / 2, math.pi), _EVERYTHING)
    return value, [_ONE + value**2]


def _atan2(y: ValueRange, x: ValueRange) -> Ranges:
    """Return the ranges of atan2(y, x) and of its two derivatives.

    Across its cut the angle runs on past ±π, so that cos(3·atan2(y, x)) is smooth there.
    """
    middle = np.arctan2(y.low + y.high, x.low + x.high)
    corners = (np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high))
    turns = ValueRange.around(*((c - middle + math.pi) % math.tau - math.pi for c in corners))
    value = (exactly(middle) + turns).unless(x.holds(0) & y.holds(0), ValueRange(-math.pi, math.pi))
    squared = x**2 + y**2
    return value, [x / squared, -y / squared]


def _hypot(a: ValueRange, b: ValueRange) -> Ranges:
    value = (a**2 + b**2) ** 0.5
    return value, [(side / value).cut(-1, 1) for side in (a, b)]


def _max(a: ValueRange, b: ValueRange) -> Ranges:
    share = ValueRange(1.0 * (a.low > b.high), 1.0 * (a.high >= b.low))
    return ValueRange(np.maximum(a.low, b.low), np.maximum(a.high, b.high)), [share, _ONE - share]


def _min(a: ValueRange, b: ValueRange) -> Ranges:
    value, slopes = _max(-a, -b)
    return -value, slopes


RANGES: dict[str, Callable[..., Ranges]] = {
    "+": lambda a, b: (a + b, [_ONE, _ONE]),
    "-": lambda a, b: (a - b, [_ONE, -_ONE]),
    "*": lambda a, b: (a * b, [b, a]),
    "/": lambda a, b: (a / b, [b**-1, -a / b**2]),
    "^": _power,
    "abs": lambda a: (abs(a), [a.mapped(np.sign)]),
    "sqrt": lambda a: (a**0.5, [exactly(0.5) * a**-0.5]),
    "exp": lambda a: (a.mapped(np.exp), [a.mapped(np.exp)]),
    "log": lambda a: (_log(a), [a**-1]),
    "log10": lambda a: (_log(a) / exactly(math.log(10)), [(a * exactly(math.log(10))) ** -1]),
    "sin": lambda a: (_sin(a), [_sin(a, math.pi / 2)]),
    "cos": lambda a: (_sin(a, math.pi / 2), [-_sin(a)]),
    "tan": _tan,
    "asin": lambda a: (a.cut(-1, 1).mapped(np.arcsin), [(_ONE - a**2) ** -0.5]),
    "acos": lambda a: (a.cut(-1, 1).mapped(np.arccos), [-((_ONE - a**2) ** -0.5)]),
    "atan": lambda a: (a.mapped(np.arctan), [(_ONE + a**2) ** -1]),
    "atan2": _atan2,
    "sinh": lambda a: (a.mapped(np.sinh), [abs(a).mapped(np.cosh)]),
    "cosh": lambda a: (abs(a).mapped(np.cosh), [a.mapped(np.sinh)]),
    "tanh": lambda a: (a.mapped(np.tanh), [abs(a).mapped(np.cosh) ** -2]),
    "erf": lambda a: (a.mapped(erf), [(-(a**2)).mapped(np.exp) * exactly(2 / math.sqrt(math.pi))]),
    "hypot": _hypot,
    "min": _min,
    "max": _max,
}


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on a function over boxes: it is within ``remainder`` of a plane, and in ``range``.

    The plane has the function's value at the ``centre``, and ``rises`` [axis][box] from there to
    the faces. With it, x − x is 0, and a smooth function's remainder falls as the box's size².
    """

    centre: Any
    rises: Any
    remainder: Any
    range: ValueRange

    @classmethod
    def of(cls, name: str, centre: Any, operands: list["Enclosure"]) -> "Enclosure":
        """Return bounds on the operation ``name`` of these operands, by the mean value theorem."""
        whole, slopes = RANGES[name](*(operand.range for operand in operands))
        rises, remainder = 0.0, 0.0
        for operand, slope in zip(operands, slopes, strict=True):
            if np.ndim(operand.centre):
                middle, half_width = (slope.high + slope.low) / 2, (slope.high - slope.low) / 2
                rises = rises + middle * operand.rises
                remainder = remainder + abs(slope).high * operand.remainder
                remainder = remainder + half_width * np.abs(operand.rises).sum(axis=0)
        spread = np.abs(rises).sum(axis=0) + remainder
        whole = ValueRange(
            np.fmax(whole.low, centre - spread), np.fmin(whole.high, centre + spread)
        )
        # Where the slopes are too uncertain, a level plane is the closer one.
        level = np.fmin(np.maximum(whole.high - centre, centre - whole.low), np.inf)
        tilted = (remainder < level) & np.isfinite(spread)
        return cls(centre, np.where(tilted, rises, 0.0), np.where(tilted, remainder, level), whole)
