"""What a user gives for a field such as the diffusivity: checked, resolved and stored.

A *scalar* is a number, a formula, a function or a map. A tensor or a vector is a list of scalars,
or one function that returns a list.
"""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import AXES, Formula, check_syntax, with_values
from fpcloak.inputs.maps.named_axes import names_x_and_y
from fpcloak.model.box import Box
from fpcloak.model.fields.functions import CheckedFunction, takes_time, with_time_by_position
from fpcloak.model.fields.scalars import (
    Constant,
    Field,
    FormulaField,
    FunctionField,
    RecordedFunction,
)
from fpcloak.model.fields.tensors import ComponentTensor, Tensor
from fpcloak.model.maps.frame import frame_of
from fpcloak.model.maps.map import Map
from fpcloak.model.terms import TERMS, GivenFields

type Scalar = float | str | Callable[..., Any] | Map | RecordedFunction
type Quantity = Scalar | tuple[Scalar, ...]

_COMPONENTS = {1: "xx", 2: "xx, xy, yy", 3: "xx, xy, xz, yy, yz, zz"}
_DIGEST_POINTS = 2**16
# A longer array of numbers is no tensor or vector, but a map in 1D.
_MOST_COMPONENTS = 6


def checked_scalar(key: str, value: Any) -> Scalar:
    if isinstance(value, Map | RecordedFunction) or callable(value):
        return value
    if isinstance(value, os.PathLike):
        return Map.from_table(key, {"file": value}, checked_fields)
    if isinstance(value, str):
        if re.search(r"\w\.(csv|tsv|txt|dat|np[yz]|tiff?|png|bmp|pgm|xlsx)$", value, re.IGNORECASE):
            raise InputError(f'{key} is read as a formula. For a map, write {{file = "{value}"}}.')
        check_syntax(key, value)
        return value
    if isinstance(value, Mapping):
        if value.keys() == {"python"}:
            return RecordedFunction(str(value["python"]))
        return Map.from_table(key, value, checked_fields)
    if _depth(value) >= 2 or names_x_and_y(value) or _is_column(value):
        return Map.from_array(key, value)
    if checks.is_list(value):
        raise checks.refuse(key, value, "a number, a formula, a function or a map")
    return checks.number(key, value)


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return 0 if isinstance(value, str | Mapping | Map) or callable(value) else np.ndim(value)


def _is_components(value: Any) -> bool:
    """Return whether a value lists scalars, which may be arrays, and not the rows of one map."""
    if isinstance(value, list | tuple):
        return not value or any(_depth(entry) != 1 for entry in value)
    return _depth(value) == 1 and not names_x_and_y(value) and not _is_column(value)


def _is_column(value: Any) -> bool:
    is_array = not isinstance(value, list | tuple) and _depth(value) == 1
    return is_array and len(value) > _MOST_COMPONENTS


def checked_vector(key: str, value: Any) -> Quantity:
    if _is_components(value) or (_depth(value) > 2 and len(value) <= len(AXES)):
        return tuple(checked_scalar(f"{key}[{n}]", entry) for n, entry in enumerate(value))
    if callable(value) or isinstance(value, RecordedFunction):
        return value
    if isinstance(value, Mapping) and value.keys() == {"python"}:
        return checked_scalar(key, value)
    return (checked_scalar(key, value),)  # which is enough in 1D


def checked_tensor(key: str, value: Any) -> Quantity:
    """Return a checked diffusivity: one scalar, or the upper triangle of a tensor.

    A 2 × 2 or 3 × 3 matrix is a tensor. As a map it would be given as ``{"values": …}``.
    """
    if isinstance(value, Tensor):  # of a cloak's block
        return value
    if names_x_and_y(value):
        return checked_scalar(key, value)
    if _depth(value) == 2 and len(value) in (2, 3) and not _is_components(value):
        value = value.to_numpy() if hasattr(value, "iloc") else value
        size = len(value)
        if all(len(row) == size for row in value):
            value = _upper_triangle(key, value, size)
    if _is_components(value):
        return tuple(checked_scalar(f"{key}[{n}]", entry) for n, entry in enumerate(value))
    scalar = checked_scalar(key, value)
    return checks.positive(key, scalar) if isinstance(scalar, float) else scalar


def checked_fields(owner: str, table: Mapping[str, Any]) -> dict[str, Quantity]:
    """Return those of the ``TERMS`` that a table gives, each of them checked."""
    checked = {}
    for name, term in TERMS.items():
        if table.get(name) is not None:
            key, check = f"{owner}.{name}", (checked_scalar, checked_vector, checked_tensor)
            checked[name] = check[term.rank](key, table[name])
            if isinstance(checked[name], float) and term.limits[0] == 0:
                checks.number(key, checked[name], low=0)
    return checked


def fields_of(holder: GivenFields) -> dict[str, Any]:
    """Return the fields that a medium or a region has, by name."""
    return {name: value for name in TERMS if (value := getattr(holder, name)) is not None}


def with_parameters(key: str, value: Any, parameters: Mapping[str, float]) -> Any:
    """Return a field with numbers in place of the parameters in its formulas."""
    if isinstance(value, tuple):
        return tuple(with_parameters(key, entry, parameters) for entry in value)
    if isinstance(value, Map):
        return value.with_label_fields(lambda own: with_parameters(key, own, parameters))
    return with_values(key, value, parameters) if isinstance(value, str) else value


def holder_with_parameters[T](owner: str, holder: T, parameters: Mapping[str, float]) -> T:
    """Return a medium, a region or a source with numbers for the parameters in its formulas."""
    if not parameters:
        return holder
    given = {name: getattr(holder, name, None) for name in (*TERMS, "density")}
    filled = {
        name: with_parameters(f"{owner}.{name}", value, parameters)
        for name, value in given.items()
        if value is not None
    }
    return replace(holder, **filled)  # type: ignore[type-var]


def at_time(value: Any, time: float, dimension: int) -> Any:
    """Return a field with this time given to those of its functions that take one."""
    if isinstance(value, tuple):
        return tuple(at_time(entry, time, dimension) for entry in value)
    if isinstance(value, RecordedFunction):
        return value.at_one_time()
    if not callable(value) or not takes_time(value, dimension):
        return value
    function = with_time_by_position(value)
    return lambda *place: function(*place, time)


def holder_at_time[T: GivenFields](holder: T, time: float, dimension: int) -> T:
    """Return a medium or a region with this time given to its functions that take one."""
    given = fields_of(holder)
    if not has_function_of_time(given.values(), dimension):
        return holder
    return replace(holder, **{name: at_time(own, time, dimension) for name, own in given.items()})


def has_function_of_time(values: Iterable[Any], dimension: int) -> bool:
    """Return whether any of these fields has a function that takes the time, or had one."""
    return any(
        entry.takes_time
        if isinstance(entry, RecordedFunction)
        else callable(entry) and takes_time(entry, dimension)
        for value in values
        for entry in (value if isinstance(value, tuple) else (value,))
    )


def timed_entries(key: str, function: Callable[..., Any], box: Box) -> list[Field]:
    """Return each entry of a function that takes the time, as a field with one more coordinate."""
    bounds = np.column_stack([box.bounds, [0, box.time_scale]])
    return _function_entries(key, with_time_by_position(function), box, bounds)


def _upper_triangle(key: str, matrix: Any, size: int) -> list[Any]:
    entries = []
    for row, column in zip(*np.triu_indices(size), strict=True):
        above, below = matrix[row][column], matrix[column][row]
        if above != below and not _is_symmetric(matrix):
            raise InputError(
                f"{key} is a matrix that is not symmetric. Give a tensor as [{_COMPONENTS[size]}], "
                'or a map of this size as {"values": …}.'
            )
        entries.append(above)
    return entries


def _is_symmetric(matrix: Any) -> bool:
    """Return whether a value is a matrix of numbers that is symmetric but for rounding."""
    values = np.asarray(matrix)
    if values.dtype.kind not in "fiu" or values.shape != values.T.shape:
        return False
    return bool(np.abs(values - values.T).max() <= 1e-12 * np.abs(values).max())


def scalar_field(key: str, value: Scalar, box: Box, bounds: Array, positive: bool = False) -> Field:
    """Return the ``Field`` of a number, a formula, a function or a map.

    A map must cover ``bounds`` [lowest, highest][axis]. Its gaps are checked later.
    """
    if isinstance(value, RecordedFunction):
        raise InputError(
            f"{key} was a Python function, and results store no code. "
            "Run the script that defined it."
        )
    if isinstance(value, Map):
        frame = frame_of(value, key, box, bounds)
        field = value.field(key, frame.box, frame.bounds, positive, bridge_gaps=True)
        field.carried = frame.carried
        return field
    if isinstance(value, str):
        return FormulaField(Formula(key, value, box.dimension))
    if callable(value):
        if _result_shape(key, value, bounds):
            raise InputError(f"{key} must be a function that returns one number.")
        return FunctionField(CheckedFunction(key, value), box.length_scale)
    return Constant(value)


def vector_field(key: str, value: Quantity, box: Box, bounds: Array) -> tuple[Field, ...]:
    fields = _components(key, value, box, bounds, [False] * box.dimension)
    if len(fields) != box.dimension:
        raise InputError(
            f"{key} needs {box.dimension} entries, not {len(fields)}. Give a list with one entry "
            "for each axis."
        )
    return tuple(fields)


def tensor_field(key: str, value: Quantity, box: Box, bounds: Array) -> Tensor:
    if isinstance(value, Tensor):
        return value
    rows, columns = np.triu_indices(box.dimension)
    fields = _components(key, value, box, bounds, (rows == columns).tolist())
    if box.dimension == 1 and len(fields) > 1:
        raise InputError(f"{key} has {len(fields)} entries. In 1D give one, or {{values = […]}}.")
    if len(fields) != len(rows) and (isinstance(value, tuple) or len(fields) != 1):
        raise InputError(
            f"{key} has {len(fields)} entries. Give one value, or [{_COMPONENTS[box.dimension]}]."
        )
    tensor = ComponentTensor(fields)
    return ComponentTensor.constant(tensor(bounds)[0]) if tensor.uniform else tensor


def _components(
    key: str, value: Quantity, box: Box, bounds: Array, positive: list[bool]
) -> list[Field]:
    if isinstance(value, tuple):
        return [
            scalar_field(f"{key}[{n}]", entry, box, bounds, n < len(positive) and positive[n])
            for n, entry in enumerate(value)
        ]
    if callable(value):
        return _function_entries(key, value, box, bounds)
    return [scalar_field(key, value, box, bounds, positive[0])]


def _function_entries(
    key: str, function: Callable[..., Any], box: Box, bounds: Array
) -> list[Field]:
    shape = _result_shape(key, function, bounds)
    entries = [index for index in np.ndindex(shape) if list(index) == sorted(index)]
    checked = CheckedFunction(key, function, entries)
    return [FunctionField(checked, box.length_scale, entry) for entry in range(len(entries))]


def _result_shape(key: str, function: Callable[..., Any], bounds: Array) -> tuple[int, ...]:
    """Return the shape of what a function gives at the first point where it is defined."""
    names = ", ".join(AXES[: bounds.shape[1]])
    try:
        inspect.signature(function).bind(*bounds[0])
    except TypeError as error:
        raise InputError(f"{key} must be a function of ({names}): {error}.") from error
    except ValueError:  # a built-in may have no signature
        pass
    failure: Exception | None = None
    for point in _points_to_try(bounds):
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(function(*point), dtype=float)
        except (ArithmeticError, IndexError, TypeError, ValueError) as error:
            failure = error
            continue
        if result.ndim == 2 and np.isfinite(result).all() and not _is_symmetric(result):
            raise InputError(
                f"{key} returns a matrix that is not symmetric. A diffusivity must be."
            )
        return result.shape
    raise InputError(f"{key}({names}) fails: {failure}. It must give numbers.") from failure


def _points_to_try(bounds: Array) -> Array:
    """Return some points within bounds, which may have the time as a fourth coordinate."""
    points = spread_points(bounds[:, : len(AXES)], 64)
    return np.column_stack([points, np.tile(bounds[0, len(AXES) :], (len(points), 1))])


def spread_points(bounds: Array, count: int) -> Array:
    """Return points that fill a box evenly and lie on no grid, so that they meet thin features."""
    dimension = bounds.shape[1]
    ratio = (1.618033988749895, 1.324717957244746, 1.2207440846057596)[
        dimension - 1
    ]  # xᵈ⁺¹ = x + 1
    steps = 0.5 + np.outer(ratio ** -np.arange(1.0, dimension + 1), np.arange(1, count + 1))
    # Each axis lies together in memory, where NumPy is several times faster on it.
    return bounds[0] + (steps - np.floor(steps)).T * (bounds[1] - bounds[0])


def is_recorded(value: Quantity | None) -> bool:
    entries = value if isinstance(value, tuple) else (value,)
    return any(isinstance(entry, RecordedFunction) for entry in entries)


def stored(key: str, value: Quantity, box: Box, bounds: Array) -> Any:
    """Return a field as plain data: a map with its values, a function as a digest in ``bounds``."""
    if isinstance(value, list | tuple):
        return [stored(key, entry, box, bounds) for entry in value]
    if callable(value) and takes_time(value, box.dimension):
        times = np.geomspace(1e-4, 1e2, _DIGEST_POINTS) * box.time_scale
        places = np.column_stack([spread_points(bounds, _DIGEST_POINTS), times])
        value = RecordedFunction.of(timed_entries(key, value, box), places, takes_time=True)
    elif callable(value):
        fields = _function_entries(key, value, box, bounds)
        value = RecordedFunction.of(fields, spread_points(bounds, _DIGEST_POINTS))
    if isinstance(value, RecordedFunction):
        return {"python": value.python}
    return value.simplest_in(box).to_table() if isinstance(value, Map) else value
