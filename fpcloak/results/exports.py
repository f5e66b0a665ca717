"""Files for other programs: CSV for spreadsheets, and VTK for ParaView."""

import csv
import errno
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.solutions import DensityField, ParticleSolution
from fpcloak.model.case import Case
from fpcloak.results.outcome import Outcome, in_state_stderr
from fpcloak.runtime.library_lock import one_thread_at_a_time

_VTK_SIMPLEX = {2: 3, 3: 5, 4: 10}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(row.get(name)) for name in header] for row in rows)


def _cell(value: Any) -> Any:
    """Return a value for a CSV, marking text that a spreadsheet would run as a formula."""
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
    """Write each sink's cumulative amount and its rate, if the result has them."""
    curves = {name: each.curves for name, each in result.methods.items() if each.curves}
    errors = result.particles.curve_stderr if result.particles else {}
    rows = (
        {
            "method": method,
            "sink": sink,
            "time": time,
            "absorbed": absorbed[moment],
            "absorbed_stderr": errors[sink][moment] if method == "particles" and errors else None,
            "rate": each.rate[sink][moment],
            "rate_stderr": each.rate_stderr and each.rate_stderr[sink][moment],
        }
        for method, each in curves.items()
        for sink, absorbed in each.absorbed.items()
        for moment, time in enumerate(each.times)
    )
    if curves:
        header = ["method", "sink", "time", "absorbed", "rate", "rate_stderr"]
        write_csv(path, [*header, "absorbed_stderr"] if errors else header, rows)


def write_permeation(path: Path, result: Outcome) -> None:
    """Write each sink's steady flux, time lag and permeability, if the case is fed."""
    rows = [
        {"method": method, "sink": sink} | vars(permeation)
        for method, solution in result.methods.items()
        for sink, permeation in solution.permeation.items()
    ]
    if rows:
        write_csv(path, list(rows[0]), rows)


def write_signals(path: Path, result: Outcome) -> None:
    """Write each probe's signal against time, with its error, if the result has probes."""
    rows = (
        {"method": method, "probe": probe, "time": time, "signal": signal[moment]}
        | (
            {"stderr": solution.signal_curve_stderr[probe][moment]}
            if isinstance(solution, ParticleSolution)
            else {"error": solution.signal_error[probe]}
        )
        for method, solution in result.methods.items()
        if (curves := solution.signal_curves)
        for probe, signal in curves.absorbed.items()
        for moment, time in enumerate(curves.times)
    )
    if result.probes:
        write_csv(path, ["method", "probe", "time", "signal", "error", "stderr"], rows)


def write_states(path: Path, result: Outcome) -> None:
    """Write the amount in each state against time, with its error, if the case has states."""
    rows = [
        {"method": method, "state": state} | row
        for method in result.methods
        for state in result.states
        for row in (_solved_amounts if method == "fem" else _counted_amounts)(result, state)
    ]
    if rows:
        write_csv(path, ["method", "state", "time", "amount", "error", "stderr"], rows)


def _solved_amounts(result: Outcome, state: str) -> list[dict[str, Any]]:
    """Return the elements' amount in a state at the output times, and on its curve between them."""
    fem = result.fem
    assert fem
    curves, error = fem.state_curves, fem.fraction_error or fem.error_estimate
    amounts = dict(zip(curves.times, curves.absorbed[state], strict=True)) if curves else {}
    amounts |= dict(zip(result.times, fem.in_state[state], strict=True))
    return [{"time": time, "amount": amounts[time], "error": error} for time in sorted(amounts)]


def _counted_amounts(result: Outcome, state: str) -> list[dict[str, Any]]:
    assert result.particles
    columns = result.times, result.particles.in_state[state], in_state_stderr(result, state)
    return [{"time": t, "amount": a, "stderr": e} for t, a, e in zip(*columns, strict=True)]


def write_density(
    directory: Path,
    field: DensityField | GridField,
    times: Sequence[float],
    states: Sequence[str] = (),
) -> None:
    """Write ``density.pvd``, a time series of ``density_N.vtu``, or of ``.vti`` for a grid."""
    if isinstance(field, GridField):
        kind, dataset = "vti", _image(field.bounds, field.filled.shape)
        data, laid = dataset.GetCellData(), partial(_on_cells, field)
        data.AddArray(_array("filled", field.filled.ravel("F").view(np.uint8)))
    else:
        kind, dataset = "vtu", _mesh(field.points, field.cells)
        data, laid = dataset.GetPointData(), partial(np.ravel)
    for name, values in field.timeless.items():
        data.AddArray(_array(name, laid(values)))
    if field.current is not None:
        vectors = np.column_stack([laid(part) for part in field.current.T])
        data.SetVectors(_array("current", np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))))
    steps = []
    for index, (time, density) in enumerate(zip(times, field.density, strict=True)):
        data.SetScalars(_array("P", laid(density)))
        if field.state_density is not None:
            for state, own in zip(states, field.state_density[:, index], strict=True):
                data.AddArray(_array(f"P_{state}", laid(own)))  # in place of the one before
        if isinstance(field, DensityField) and field.points_by_time is not None:
            dataset.GetPoints().SetData(_in_space(field.points_by_time[index]))
        _write(directory / f"density_{index}.{kind}", dataset)
        data.RemoveArray("P")  # to make room for the next
        steps.append(f'<DataSet timestep="{time!r}" part="0" file="density_{index}.{kind}"/>\n')
    # VTK itself has no writer for ParaView's list of files.
    (directory / "density.pvd").write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
        f"<Collection>\n{''.join(steps)}</Collection>\n</VTKFile>\n"
    )


def write_faces(path: Path, case: Case) -> None:
    """Write the faces of a case's solids as a ``.vtu`` file, with the zones on their two sides."""
    if case.box.dimension < 3 or case.is_record or not case.regions:
        return
    case = case if case.is_static else case.timetable.at(0.0, case.timetable.start_state)
    if case.voxels or not case.general.has_solids:
        return
    from vtkmodules.vtkCommonCore import vtkStringArray

    faces, zones = case.general.faces, case.general.zones
    mesh = _mesh(case.box.to_case(faces.vertices), faces.triangles)
    for side, name in enumerate(("zone_behind", "zone_in_front")):
        mesh.GetCellData().AddArray(_array(name, faces.sides[:, side]))
    reactivities = np.fmax(*case.general.reactivities[faces.sides].T)
    mesh.GetCellData().SetScalars(_array("is_sink", (reactivities > 0).view(np.uint8)))
    names = vtkStringArray()
    names.SetName("zone_names")
    for zone in zones:
        names.InsertNextValue(zone.name)
    mesh.GetFieldData().AddArray(names)
    _write(path, mesh)


def write_flux(path: Path, bounds: Array, flux: np.ndarray) -> None:
    """Write the flux [x][y][z][axis] in the voxels as a ``.vti`` file."""
    dimension, image = flux.ndim - 1, _image(bounds, flux.shape[:-1])
    vectors = np.moveaxis(flux.T, 0, -1).reshape(-1, dimension)
    if dimension == 2:
        vectors = np.pad(vectors, ((0, 0), (0, 1)))
    image.GetCellData().SetVectors(_array("flux", vectors))
    _write(path, image)


def _on_cells(field: GridField, values: np.ndarray) -> np.ndarray:
    return field.on_grid(values, order="F").ravel("F")


def _array(name: str, values: np.ndarray) -> Any:
    """Return a VTK array that shares the memory of these values."""
    from vtkmodules.util.numpy_support import numpy_to_vtk

    array = numpy_to_vtk(np.ascontiguousarray(values))
    array.SetName(name)
    return array


def _in_space(points: Array) -> Any:
    """Return points as a VTK array, which has three coordinates for each."""
    return _array("points", np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))


def _image(bounds: Array, counts: Sequence[int]) -> Any:
    from vtkmodules.vtkCommonDataModel import vtkImageData

    image, missing = vtkImageData(), (0, 3 - len(counts))
    image.SetDimensions(*(np.pad(counts, missing) + 1).tolist())
    image.SetOrigin(*np.pad(bounds[0], missing))
    image.SetSpacing(*np.pad(np.ptp(bounds, axis=0) / counts, missing, constant_values=1))
    return image


def _mesh(places: Array, simplices: Counts) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid

    mesh, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    points.SetData(_in_space(places))
    corners = simplices.shape[1]
    cells.SetData(corners, numpy_to_vtkIdTypeArray(simplices.astype(np.int64).ravel(), deep=True))
    mesh.SetPoints(points)
    mesh.SetCells(_VTK_SIMPLEX[corners], cells)
    return mesh


def _write(path: Path, dataset: Any) -> None:
    """Write a VTK dataset a block at a time. VTK only reports a failure, so this raises it."""
    from vtkmodules.vtkCommonMisc import vtkErrorCode
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter, vtkXMLUnstructuredGridWriter

    is_image = path.suffix == ".vti"
    writer = vtkXMLImageDataWriter() if is_image else vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    writer.SetHeaderTypeToUInt64()
    writer.SetCompressionLevel(1)
    if not is_image:  # a mesh hardly shrinks
        writer.SetCompressorTypeToNone()
    with one_thread_at_a_time():
        is_written = writer.Write()
    if not is_written or writer.GetErrorCode():
        reason = vtkErrorCode.GetStringFromErrorCode(writer.GetErrorCode())
        raise OSError(errno.EIO, f"VTK could not write it ({reason})", str(path))
