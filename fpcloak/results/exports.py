"""Files for other programs: CSV for spreadsheets, and VTK for ParaView."""

import base64
import csv
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.grid_field import GridField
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


def _data_array(name: str, values: np.ndarray, components: int = 1, packed: bool = False) -> str:
    # VTK's own writers would add a second of start-up to every solve.
    data = np.ascontiguousarray(values).tobytes()
    parts = [np.uint64(len(data)).tobytes() + data]
    if packed:  # as one block
        block = zlib.compress(data, level=1)
        parts = [np.array([1, len(data), 0, len(block)], np.uint64).tobytes(), block]
    encoded = b"".join(map(base64.b64encode, parts)).decode()
    return (
        f'<DataArray type="{_VTK_TYPES[values.dtype.str]}" Name="{name}" '
        f'NumberOfComponents="{components}" format="binary">{encoded}</DataArray>\n'
    )


def _vtk_file(kind: str, contents: str, options: str = "") -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64"{options}>\n{contents}</VTKFile>\n'
    )


def write_density(directory: Path, field: DensityField | GridField, times: Sequence[float]) -> None:
    """``density.pvd``, a time series of ``density_N.vtu``, or of ``.vti`` for an image's grid."""
    kind, texts = (
        ("vti", _images(field)) if isinstance(field, GridField) else ("vtu", _meshes(field))
    )
    steps = []
    for index, (time, text) in enumerate(zip(times, texts, strict=True)):
        (directory / f"density_{index}.{kind}").write_text(text)
        steps.append(f'<DataSet timestep="{time!r}" part="0" file="density_{index}.{kind}"/>\n')
    collection = f"<Collection>\n{''.join(steps)}</Collection>\n"
    (directory / "density.pvd").write_text(_vtk_file("Collection", collection))


def _meshes(field: DensityField) -> Iterator[str]:
    cells, corners = field.cells.shape
    points = np.pad(field.points, ((0, 0), (0, 3 - field.points.shape[1])))
    grid = (
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{cells}">\n'
        f"<Points>{_data_array('points', points, 3)}</Points>\n<Cells>"
        + _data_array("connectivity", field.cells)
        + _data_array("offsets", corners * np.arange(1, cells + 1))
        + _data_array("types", np.full(cells, _VTK_SIMPLEX[corners], dtype=np.uint8))
        + "</Cells>\n"
    )
    timeless = "".join(_data_array(name, values) for name, values in field.timeless.items())
    for density in field.density:
        data = f'<PointData Scalars="P">{_data_array("P", density)}{timeless}</PointData>\n'
        yield _vtk_file("UnstructuredGrid", f"{grid}{data}</Piece>\n</UnstructuredGrid>\n")


def _images(field: GridField) -> Iterator[str]:
    def on_cells(name: str, values: np.ndarray) -> str:
        return _data_array(name, field.on_grid(values).T, packed=True)

    timeless = "".join(on_cells(name, values) for name, values in field.timeless.items())
    timeless += _data_array("filled", field.filled.T.view(np.uint8), packed=True)
    for density in field.density:
        data = f'<CellData Scalars="P">{on_cells("P", density)}{timeless}</CellData>\n'
        yield _image_file(field.bounds, field.filled.shape, data)


def write_flux(path: Path, bounds: Array, flux: np.ndarray) -> None:
    """A ``.vti`` file, from values [x][y][z][axis] in the voxels."""
    dimension = flux.ndim - 1
    vectors = np.pad(np.moveaxis(flux.T, 0, -1), [(0, 0)] * dimension + [(0, 3 - dimension)])
    data = f'<CellData Vectors="flux">{_data_array("flux", vectors, 3, packed=True)}</CellData>\n'
    path.write_text(_image_file(bounds, flux.shape[:-1], data))


def _image_file(bounds: Array, counts: Sequence[int], data: str) -> str:
    def three(values: Any, missing: float) -> str:
        return " ".join(map(repr, [*values.tolist(), missing][:3]))

    extent = " ".join(f"0 {count}" for count in [*counts, 0][:3])
    origin, spacing = three(bounds[0], 0.0), three(np.ptp(bounds, axis=0) / counts, 1.0)
    image = (
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n{data}</Piece>\n</ImageData>\n'
    )
    return _vtk_file("ImageData", image, ' compressor="vtkZLibDataCompressor"')
