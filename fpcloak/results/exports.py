"""Files for other programs: CSV for spreadsheets, and VTK for ParaView."""

import base64
import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.model.answers.solutions import DensityField
from fpcloak.results.outcome import Outcome

_VTK_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}
_VTK_SIMPLEX = {2: 3, 3: 5, 4: 10}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(row.get(name)) for name in header] for row in rows)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless it is marked as text."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def write_arrival(path: Path, result: Outcome) -> None:
    columns = {name: solution.arrival for name, solution in result.solutions.items()}
    if result.particles is not None:
        columns["particles_stderr"] = result.particles.arrival_stderr
    rows = (
        {"time": time, "x": x} | {name: values[moment, cell] for name, values in columns.items()}
        for moment, time in enumerate(result.times)
        for cell, x in enumerate(result.bin_centres)
    )
    write_csv(path, ["time", "x", *columns], rows)


def write_curves(path: Path, result: Outcome) -> None:
    """Each sink's cumulative fraction and first-passage density, if the result has them."""
    methods = {"fem": result.fem, "particles": result.particles}
    curves = {name: each.curves for name, each in methods.items() if each and each.curves}
    rows = (
        {
            "method": method,
            "sink": sink,
            "time": time,
            "absorbed": absorbed[moment],
            "rate": each.rate[sink][moment],
            "rate_stderr": each.rate_stderr and each.rate_stderr[sink][moment],
        }
        for method, each in curves.items()
        for sink, absorbed in each.absorbed.items()
        for moment, time in enumerate(each.times)
    )
    if curves:
        write_csv(path, ["method", "sink", "time", "absorbed", "rate", "rate_stderr"], rows)


def _data_array(name: str, values: np.ndarray, components: int = 1) -> str:
    # VTK's own writers would add a second of start-up to every solve.
    data = np.ascontiguousarray(values).tobytes()
    encoded = base64.b64encode(np.uint64(len(data)).tobytes() + data).decode()
    return (
        f'<DataArray type="{_VTK_TYPES[values.dtype.str]}" Name="{name}" '
        f'NumberOfComponents="{components}" format="binary">{encoded}</DataArray>\n'
    )


def write_density(directory: Path, field: DensityField, times: Sequence[float]) -> None:
    """``density.pvd``, a time series of ``density_N.vtu``."""
    cells, corners = field.cells.shape
    points = np.pad(field.points, ((0, 0), (0, 3 - field.points.shape[1])))
    grid = (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{cells}">\n'
        f"<Points>{_data_array('points', points, 3)}</Points>\n<Cells>"
        + _data_array("connectivity", field.cells)
        + _data_array("offsets", corners * np.arange(1, cells + 1))
        + _data_array("types", np.full(cells, _VTK_SIMPLEX[corners], dtype=np.uint8))
        + "</Cells>\n"
    )
    timeless = "".join(_data_array(name, values) for name, values in field.timeless.items())
    steps = []
    for index, (time, density) in enumerate(zip(times, field.density, strict=True)):
        (directory / f"density_{index}.vtu").write_text(
            f'{grid}<PointData Scalars="P">{_data_array("P", density)}{timeless}</PointData>\n'
            "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
        )
        steps.append(f'<DataSet timestep="{time!r}" part="0" file="density_{index}.vtu"/>\n')
    (directory / "density.pvd").write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
        f"<Collection>\n{''.join(steps)}</Collection>\n</VTKFile>\n"
    )
