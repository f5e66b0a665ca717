"""Formulas in x, y, z and t are parsed against a short list of operations, and are never run."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import erf

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.intervals import Enclosure, ValueRange, exactly

MAX_CHARACTERS = 4000
MAX_DEPTH = 250
AXES = "xyz"
TIME = "t"  # unless a case has a parameter of that name

_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Any] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": erf,
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
}
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATIONS: dict[str, Any] = _FUNCTIONS | {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
# With respect to each operand.
_PARTIAL_DERIVATIVES: dict[str, Callable[..., list[Any]]] = {
    "+": lambda a, b: [1.0, 1.0],
    "-": lambda a, b: [1.0, -1.0],
    "*": lambda a, b: [b, a],
    "/": lambda a, b: [1 / b, -a / b**2],
    "^": lambda a, b: [b * a ** (b - 1), a**b * np.log(a)],
    "abs": lambda a: [np.sign(a)],
    "sqrt": lambda a: [0.5 / np.sqrt(a)],
    "exp": lambda a: [np.exp(a)],
    "log": lambda a: [1 / a],
    "log10": lambda a: [1 / (a * math.log(10))],
    "sin": lambda a: [np.cos(a)],
    "cos": lambda a: [-np.sin(a)],
    "tan": lambda a: [1 + np.tan(a) ** 2],
    "asin": lambda a: [1 / np.sqrt(1 - a**2)],
    "acos": lambda a: [-1 / np.sqrt(1 - a**2)],
    "atan": lambda a: [1 / (1 + a**2)],
    "atan2": lambda a, b: [b / (a**2 + b**2), -a / (a**2 + b**2)],
    "sinh": lambda a: [np.cosh(a)],
    "cosh": lambda a: [np.sinh(a)],
    "tanh": lambda a: [1 - np.tanh(a) ** 2],
    "erf": lambda a: [2 / math.sqrt(math.pi) * np.exp(-(a**2))],
    "hypot": lambda a, b: [a / np.hypot(a, b), b / np.hypot(a, b)],
    "min": lambda a, b: [(1 - np.sign(a - b)) / 2, (1 + np.sign(a - b)) / 2],
    "max": lambda a, b: [(1 + np.sign(a - b)) / 2, (1 - np.sign(a - b)) / 2],
}
_RESPELT = {"^": "**", "π": "pi", "−": "-", "×": "*", "·": "*", "\n": " ", "\r": " ", "\t": " "}
_ALLOWED = re.compile(r"[A-Za-z0-9_.+\-*/(), ]+")
RESERVED = frozenset({*AXES, *_CONSTANTS, *_FUNCTIONS, *_SYNONYMS, "π"})
# A name that is not called, and is not the exponent of a number.
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")


def parameters_in(text: str) -> list[str]:
    """Return the names in a formula that are not axes, constants or functions."""
    return [name for name in _VARIABLE.findall(text) if name not in RESERVED]


def with_values(key: str, text: str, values: Mapping[str, float], free: str = "") -> str:
    """Return a formula with a number in the place of each parameter but the ``free`` one.

    ``key`` names it in errors.
    """
    if not values:
        return text
    for name in parameters_in(text):
        if name not in values and name != free:
            advice = checks.suggestion(name, [*values, *AXES, *_CONSTANTS])
            raise InputError(f"In {key}, '{name}' is unknown. {advice}")
    return _VARIABLE.sub(lambda m: f"({values[m[0]]!r})" if m[0] in values else m[0], text)


def with_formulas(text: str, parameters: Mapping[str, Any], names: Collection[str]) -> str:
    """Return a formula in which those of the ``parameters`` that have these names are spelt out."""

    def spelt_out(found: re.Match[str]) -> str:
        if found[0] in names and found[0] in parameters:
            return f"({with_formulas(parameters[found[0]], parameters, names)})"
        return found[0]

    return _VARIABLE.sub(spelt_out, text)


@lru_cache(maxsize=256)
def check_syntax(key: str, text: str) -> None:
    """Refuse a formula for any mistake that shows before the case's parameters are known."""
    blanked = _VARIABLE.sub(lambda m: m[0] if m[0] in RESERVED else "x".ljust(len(m[0])), text)
    _FormulaParser(key, blanked, AXES, shown=text).parse()


def value_for_each_row(key: str, text: str, values: Mapping[str, Any]) -> Any:
    """Return the value of a formula of parameters, any of which may be an array."""
    aliases = {name: f"p{number}" for number, name in enumerate(parameters_in(text))}
    source = _VARIABLE.sub(lambda m: aliases.get(m[0], m[0]), text)
    by_alias = {alias: values[name] for name, alias in aliases.items()}

    def value(term: _Term) -> Any:
        if isinstance(term, _Operation):
            return _OPERATIONS[term.name](*map(value, term.operands))
        return by_alias[term] if isinstance(term, str) else term

    with np.errstate(all="ignore"):
        return value(_FormulaParser(key, source, list(by_alias)).parse())


@dataclass(frozen=True)
class _Operation:
    name: str
    operands: tuple["_Term", ...]


# A number, the name of an axis, or an operation on other terms.
type _Term = float | str | _Operation


class Formula:
    """A parsed formula, which is a function of position. ``key`` names it in errors.

    If it ``is_timed``, its points have the time as a last coordinate.
    """

    def __init__(self, key: str, text: str, dimension: int = 3, is_timed: bool = False) -> None:
        self._term = _FormulaParser(key, text, AXES[:dimension] + TIME * is_timed).parse()

    @property
    def has_a_place(self) -> bool:
        """Whether the formula depends on x, y or z."""
        return _has_a_place(self._term)

    def switches_in_time(self) -> Iterator["Formula"]:
        """Yield the formulas of t alone whose signs choose the branch of an abs, a min or a max."""
        for term in _parts(self._term):
            if isinstance(term, _Operation) and term.name in ("abs", "min", "max"):
                switch = copy(self)
                switch._term = _Operation("-", (*term.operands, 0.0)[:2])
                if not switch.has_a_place:
                    yield switch

    @property
    def constant(self) -> float | None:
        """Return the formula's value if it does not depend on position, and otherwise None."""
        return self._term if isinstance(self._term, float) else None

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(_value(self._term, points), len(points))

    def gradient(self, points: Array) -> Array:
        """Return the gradient as [point][axis]. At a kink, such as a cone's tip, it is 0."""
        with np.errstate(all="ignore"):
            slopes = _value_and_gradient(self._term, points)[1]
        return np.broadcast_to(np.where(np.isnan(slopes), 0.0, slopes), points.T.shape).T

    def enclosure(self, centres: Array, half_sides: Array) -> Enclosure:
        """Return bounds on the formula throughout each of these boxes, which are [box][axis]."""
        with np.errstate(all="ignore"):
            return _enclosure(self._term, centres.T.copy(), half_sides.T.copy())


def _parts(term: _Term) -> Iterator[_Term]:
    """Yield a term and all the terms within it."""
    yield term
    for operand in term.operands if isinstance(term, _Operation) else ():
        yield from _parts(operand)


def _has_a_place(term: _Term) -> bool:
    return any(isinstance(part, str) and part != TIME for part in _parts(term))


def _column(variable: str) -> int:
    return -1 if variable == TIME else AXES.index(variable)


def _enclosure(term: _Term, centres: Array, half_sides: Array) -> Enclosure:
    """Return bounds on a term over boxes, whose centres and half sides are [axis][box]."""
    if isinstance(term, _Operation):
        operands = [_enclosure(operand, centres, half_sides) for operand in term.operands]
        centre = _OPERATIONS[term.name](*(operand.centre for operand in operands))
        return Enclosure.of(term.name, centre, operands)
    if not isinstance(term, str):
        return Enclosure(term, 0.0, 0.0, exactly(term))
    axis = _column(term)
    centre, half = centres[axis], half_sides[axis]
    rises = np.eye(len(centres))[axis, :, None] * half
    return Enclosure(centre, rises, 0 * half, ValueRange(centre - half, centre + half))


def _value(term: _Term, points: Array) -> Any:
    if isinstance(term, _Operation):
        return _OPERATIONS[term.name](*(_value(operand, points) for operand in term.operands))
    return points[:, _column(term)] if isinstance(term, str) else term


def _value_and_gradient(term: _Term, points: Array) -> tuple[Any, Any]:
    """Return a term's value and gradient at the points, by the chain rule.

    Taking one operation at a time keeps the cost in proportion to the formula's length.
    """
    if isinstance(term, str):
        axis = _column(term)
        return points[:, axis], np.eye(points.shape[1])[axis, :, None]
    if not isinstance(term, _Operation):
        return term, 0.0
    values, gradients = zip(*(_value_and_gradient(o, points) for o in term.operands), strict=True)
    partials = _PARTIAL_DERIVATIVES[term.name](*map(np.asarray, values))
    parts = zip(term.operands, partials, gradients, strict=True)
    gradient = sum(
        _chained(partial, inner)
        for operand, partial, inner in parts
        if not isinstance(operand, float)
    )
    return _OPERATIONS[term.name](*values), gradient


def _chained(outer: Any, inner: Any) -> Any:
    """Return the product of an outer and an inner derivative, which is 0 wherever either is.

    That holds even if the other is infinite, as on the flat part of sqrt(max(x, 0)).
    """
    return np.where((outer == 0) | (inner == 0), 0.0, outer * inner)


class _FormulaParser:
    """A parser of formulas, which accepts only the arithmetic in the tree that Python gives."""

    def __init__(self, key: str, text: str, axes: Sequence[str], shown: str | None = None) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(
                f"{key} is over the limit of {MAX_CHARACTERS:,} characters. Use a map instead."
            )
        self.key, self.text, self.axes = key, shown or text, axes
        first = len(text) - len(text.lstrip())
        pieces = [
            (place, _RESPELT.get(text[place], text[place])) for place in range(first, len(text))
        ]
        self.source = "".join(piece for _, piece in pieces)
        # Where each character of the source stood in the text.
        self.origins = [place for place, piece in pieces for _ in piece] + [len(text)]

    def parse(self) -> _Term:
        """Return the formula as a tree of terms, or refuse it and show where it is wrong."""
        for offset, character in enumerate(self.source):
            if not _ALLOWED.fullmatch(character):
                advice = "For a jump, use a [[region]]." if character in "<>=?" else self._usage
                raise self._mistake(offset, f"'{character}' is not allowed. {advice}")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.source, mode="eval")
        except SyntaxError as error:
            offset = error.offset - 1 if error.offset else len(self.source)
            advice = "Check the brackets, and write every product with *."
            raise self._mistake(offset, f"it cannot be read from here. {advice}") from error
        except (RecursionError, MemoryError) as error:
            raise self._mistake(0, self._too_deep) from error
        return self._term(tree.body, 0)

    @property
    def _usage(self) -> str:
        return f"Use numbers, {', '.join(self.axes)}, pi, + - * / ^ and {', '.join(_FUNCTIONS)}."

    @property
    def _too_deep(self) -> str:
        return f"it nests or chains over {MAX_DEPTH} operations. Use a map instead."

    def _term(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise self._mistake(node.col_offset, self._too_deep)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self._finite(node, float(value) if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.Name(id=name) if name in tuple(self.axes):
                return name
            case ast.Name(id=name):
                advice = checks.suggestion(name, [*self.axes, *_CONSTANTS])
                if name not in RESERVED:
                    advice += " A number of your own goes in [parameters]."
                raise self._mistake(node.col_offset, f"'{name}' is unknown. {advice}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                factor = -1.0 if isinstance(sign, ast.USub) else 1.0
                return self._applied(node, "*", [factor, self._term(operand, depth + 1)])
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
                operands = [self._term(side, depth + 1) for side in (left, right)]
                return self._applied(node, _SIGNS[type(sign)], operands)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(node, name, [self._term(each, depth + 1) for each in arguments])
        raise self._mistake(node.col_offset, f"this is not arithmetic. {self._usage}")

    def _call(self, node: ast.expr, name: str, operands: list[_Term]) -> _Term:
        name = _SYNONYMS.get(name, name)
        if name not in _FUNCTIONS:
            advice = checks.suggestion(name, _FUNCTIONS)
            raise self._mistake(node.col_offset, f"'{name}' is not a function. {advice}")
        wanted = _FUNCTIONS[name].nin
        if len(operands) != wanted:
            noun = "arguments" if wanted > 1 else "argument"
            reason = f"{name} takes {wanted} {noun}, not {len(operands)}."
            raise self._mistake(node.col_offset, reason)
        return self._applied(node, name, operands)

    def _applied(self, node: ast.expr, name: str, operands: Sequence[_Term]) -> _Term:
        """Return an operation on these operands, or its value if all are numbers."""
        if not all(isinstance(operand, float) for operand in operands):
            return _Operation(name, tuple(operands))
        with np.errstate(all="ignore"):
            return self._finite(node, float(_OPERATIONS[name](*operands)))

    def _finite(self, node: ast.expr, value: float) -> float:
        if not math.isfinite(value):
            raise self._mistake(node.col_offset, f"this part is {value}. It must be finite.")
        return value

    def _mistake(self, offset: int, reason: str) -> InputError:
        """Return the error that shows the formula, with a mark under the mistake."""
        place = self.origins[min(offset, len(self.source))]
        start = max(place - 60, 0)
        shown = re.sub(r"\s", " ", self.text[start : place + 30])
        return InputError(
            f"{self.key} has a mistake at position {place + 1}: {reason}\n"
            f"    {shown}\n    {' ' * (place - start)}^"
        )
