"""A map's text table may hold columns, a matrix, or a matrix with coordinates along its edges."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.map_columns import (
    COORDINATES,
    from_columns,
    is_along_x,
    matrix_or_columns,
    quoted,
    unknown_columns,
    unsigned,
    wanted_columns,
)
from fpcloak.inputs.maps.matrix_file import Matrix, MatrixFile, is_series
from fpcloak.inputs.maps.samples import EMPTY_LAST_COLUMN, MAX_BYTES, Request, Samples
from fpcloak.inputs.table_cells import number


def read_text_map(path: Path, request: Request) -> Samples:
    """Read a map from a text table, as named columns if it has them and otherwise as a matrix."""
    axes = [key for key in map(unsigned, request.coordinates or ()) if isinstance(key, str)]
    column = [request.column] if isinstance(request.column, str) else []
    table = MatrixFile(path, "map", MAX_BYTES, expected=[*axes, *column])
    if table.has_line("% Grid", "% Coordinates"):
        raise InputError(f'{path} is in sections. Export it with the data format "Spreadsheet".')
    if request.coordinates is None:
        names = table.names(*COORDINATES)
    else:
        names = table.names(*axes) if axes else []
    if names:
        return _named_columns(table, names, request)
    if request.coordinates is None and is_along_x(table.heading):
        return _named_columns(table, table.heading, request)
    if len(table.heading) == 1 and request.coordinates is None and request.header is None:
        request = replace(request, header=True, column=None)  # one column, with its name
    if table.heading and (axes or (column and not request.coordinates)):
        raise unknown_columns(str(path), table.heading, table.encoding_advice)
    if table.heading and request.coordinates:
        return _named_columns(table, table.heading, request)
    return _without_coordinate_names(table, request)


def _named_columns(table: MatrixFile, names: list[str], request: Request) -> Samples:
    try:
        wanted = wanted_columns(str(table.path), names, request)
    except InputError as error:
        raise InputError(f"{error}{table.encoding_advice}") from error
    found = table.columns(*wanted, gaps=True)
    return from_columns(found.values, quoted(found.names), request)


def _without_coordinate_names(table: MatrixFile, request: Request) -> Samples:
    """Read a map from a table whose header names no coordinates, or refuse to guess."""
    name, names = str(table.path), [each for each in table.heading if each]
    unknown = unknown_columns(name, names, table.encoding_advice)
    is_open = request.coordinates is None and request.header is not False
    # Names other than a count may be those of coordinates, and such a table is no picture.
    if is_open and names and not (request.header or is_series(names) or is_series(names[1:])):
        raise unknown
    matrix = table.matrix(gaps=True, header=request.header, index=request.index)
    if matrix.rows_along and request.coordinates is None and (samples := _from_edges(matrix)):
        return samples
    if is_open and names and not (request.header or is_series(matrix.header)):
        raise InputError(f"{unknown} If the first column names the rows, set index = true.")
    if request.gaps_labelled and EMPTY_LAST_COLUMN in matrix.notes:
        raise InputError(
            f"{name} ends each row with an empty cell, which may be padding or a gap that is "
            "labelled nan. Remove it, or write NaN in it."
        )
    samples = matrix_or_columns(name, matrix.values, request)
    if is_open and names and samples.points is not None:
        raise unknown
    return samples.noting(*matrix.notes)


def _from_edges(matrix: Matrix) -> Samples | None:
    """Return a matrix's samples with its header and index as coordinates, or None if they are not.

    They must be numbers, one for each column and row.
    """
    across, down = (list(map(number, edge)) for edge in (matrix.header, matrix.index))
    if None in across or None in down or (len(down), len(across)) != matrix.values.shape:
        return None
    points = np.stack(np.meshgrid(np.array(across), np.array(down)), axis=-1)
    if matrix.rows_along == "x":
        return Samples(matrix.values, points[..., ::-1], ("x from the index, y from the header",))
    return Samples(matrix.values, points, ("x from the header, y from the index",))
