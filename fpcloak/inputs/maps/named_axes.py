"""A map may be an xarray ``DataArray`` or a pandas table, whose axes have names and coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs.maps.map_columns import (
    COORDINATES,
    from_columns,
    is_reversed,
    quoted,
    unknown_columns,
    unsigned,
    wanted_columns,
)
from fpcloak.inputs.maps.matrix_file import is_series
from fpcloak.inputs.maps.samples import Request, Samples
from fpcloak.inputs.table_file import Column, only_place, places_of


@dataclass(frozen=True, eq=False)
class NamedAxes:
    """A map's ``values`` [x][y], the ``names`` of those axes, and any coordinates along them."""

    values: Array
    names: list[str]
    nodes: list[Array | None]

    @property
    def has_coordinates(self) -> bool:
        return any(each is not None for each in self.nodes)

    @property
    def notes(self) -> tuple[str, ...]:
        roles = zip("xyz", quoted(self.names), strict=False)
        return (", ".join(f"{axis} from {name}" for axis, name in roles),)

    def columns(self, name: str) -> Samples:
        nodes = [each for each in self.nodes if each is not None]
        if len(nodes) < len(self.nodes):
            raise InputError(f"{name} needs the dimensions x and y only, with their coordinates.")
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        return Samples(self.values, points, self.notes)

    @property
    def origin(self) -> str | None:
        """Return where the coordinates put the first row: "lower", "upper", or None."""
        y = self.nodes[1]
        return None if y is None or len(y) < 2 else "lower" if y[0] < y[-1] else "upper"

    def ends_at(self, extent: tuple[float, ...]) -> bool:
        """Return whether ``extent`` has the outermost coordinates, not the pixels' edges."""
        ends = [(x.min(), x.max()) for x in self.nodes if x is not None]
        if 2 * len(ends) != len(extent):
            return False
        return np.allclose(np.ravel(ends), extent, 0, 1e-6 * np.ptp(ends, axis=1).min())

    @property
    def counts_pixels(self) -> bool:
        """Return whether the coordinates say no more than the order of the values."""
        return all(each is None or _counts(each) for each in self.nodes)

    @property
    def evenly_spaced(self) -> bool:
        steps = [np.diff(each) for each in self.nodes if each is not None and len(each) > 1]
        return all(step[0] != 0 and np.allclose(step, step[0], 1e-4, 0) for step in steps)

    def matrix(self, origin: str) -> Array:
        """Return the values as [row][column] or [z][row][column], in the order for ``origin``.

        Laid out by that ``origin``, each value lies where its coordinates say.
        """
        values = self.values
        for axis, nodes in enumerate(self.nodes):
            descends = axis == 1 and origin == "upper"
            if nodes is not None and (nodes[-1] < nodes[0]) != descends:
                values = np.flip(values, axis)
        return values.T


def _counts(labels: Any) -> bool:
    return any(np.array_equal(labels, np.arange(len(labels)) + start) for start in (0, 1))


def _real(name: str, array: Any) -> Array:
    try:
        if np.iscomplexobj(array):
            raise TypeError("it is complex")
        if hasattr(array, "iloc"):
            return array.to_numpy(dtype=float, na_value=np.nan)
        return np.array(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}.") from error


def _axis_names(table: Any) -> list[str]:
    if hasattr(table, "dims"):
        return list(map(str, table.dims))
    return [str(axis.name or "") for axis in table.axes] if hasattr(table, "iloc") else []


def names_x_and_y(table: Any) -> bool:
    """Return whether a table names both x and y, and so is a map however small it is."""
    names = [*_axis_names(table), *map(str, getattr(table, "columns", ()))]
    names += map(str, table.index.names) if hasattr(table, "iloc") else ()
    return all(places_of(names, axis) for axis in COORDINATES[:2])


def from_named_axes(name: str, table: Any, request: Request) -> Samples | NamedAxes | None:
    """Read an xarray or pandas table by the names of its axes or columns.

    It returns None for anything whose labels say nothing, and which is therefore a plain array.
    """
    if request.coordinates == () or not (names := _axis_names(table)):
        return None
    chosen = [str(unsigned(key)) for key in request.coordinates or ()]
    axes: list[Column] = list(chosen or COORDINATES)
    if hasattr(table, "iloc") and (columns := _from_long_table(name, table, axes, request)):
        return columns
    labels = table.axes if hasattr(table, "iloc") else [table.indexes.get(d) for d in table.dims]
    if hasattr(table, "iloc") and len(names) == 2 and names.count("") == 1:  # one name tells both
        other = {"x": "y", "y": "x"}.get("".join(names).casefold(), "")
        names = [each or other for each in names]
    places = [only_place(name, names, axis) for axis in axes]
    order = [place for place in places if place is not None]
    if None in places[:2] or (chosen and None in places):
        _check_unlabelled(name, table, names, labels, bool(order or chosen))
        return None
    spare = [place for place in range(len(names)) if place not in order]
    if any(table.shape[place] > 1 for place in spare):
        raise InputError(f"{name} needs the dimensions x and y only, with their coordinates.")
    values = _real(name, table).transpose(order + spare).reshape([table.shape[k] for k in order])
    nodes = [None if labels[k] is None else _real(name, labels[k]) for k in order]
    for axis, key in enumerate(request.coordinates or ()):
        if is_reversed(key) and (along := nodes[axis]) is not None:
            nodes[axis] = -along
        elif is_reversed(key):
            values = np.flip(values, axis)
    return NamedAxes(values, [names[place] for place in order], nodes)


def _from_long_table(name: str, table: Any, axes: list[Column], request: Request) -> Samples | None:
    """Return the samples of a pandas table with one row for each point, or None if it is not one.

    The coordinates are columns, or levels of its index.
    """
    columns = list(map(str, getattr(table, "columns", ())))
    if not all(places_of(columns, axis) for axis in axes[:2]):
        levels = [*columns, *map(str, table.index.names)]
        if not all(places_of(levels, axis) for axis in axes[:2]):
            return None
        table = table.reset_index()
    names, places = list(map(str, table.columns)), []
    for column in wanted_columns(name, names, request):
        if (place := only_place(name, names, column)) is None:
            raise InputError(f"{name} has no column {column}. It has {', '.join(names)}.")
        places.append(place)
    numbers = _real(name, table.iloc[:, places])
    return from_columns(numbers, quoted([names[place] for place in places]), request)


def _check_unlabelled(
    name: str, table: Any, names: list[str], labels: list[Any], named_in_part: bool
) -> None:
    """Refuse labels that may be coordinates, since a plain array would ignore them."""
    columns = list(getattr(table, "columns", ()))
    if any(isinstance(column, str) and not column.isdigit() for column in columns):
        if is_series(list(map(str, columns))):
            return
        raise unknown_columns(name, list(map(str, columns)), _IN_A_DICTIONARY)
    numeric = [each for each in labels if each is not None and each.dtype.kind in "iuf"]
    if named_in_part or not all(map(_counts, numeric)):
        listed = " and ".join(quoted(names)) if all(names) else "with no names"
        raise InputError(
            f"{name} has the axes {listed}, which do not say where x and y run. Name them x and "
            'y, or set coordinates = ["NAME", "NAME"], or for a matrix whose first row is the '
            f"top set coordinates = false.{_IN_A_DICTIONARY}"
        )


_IN_A_DICTIONARY = ' An array takes keys as {"values": array, "coordinates": …}.'
