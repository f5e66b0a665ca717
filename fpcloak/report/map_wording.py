"""What was read from each map and table, in words, since the verdict cannot check it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.maps.samples import NOTES_THAT_WARN
from fpcloak.model.case import Case
from fpcloak.model.cloaks.from_table import TableCloak
from fpcloak.model.general.given_maps import GivenMap, given_maps
from fpcloak.model.general.parts import own_bounds
from fpcloak.model.keys import addressed
from fpcloak.model.maps.frame import frame_of
from fpcloak.model.maps.gridding import Grid, laid_axes
from fpcloak.model.maps.labels import GAP, short_name, value_of
from fpcloak.model.maps.map import Map
from fpcloak.report.case_wording import counted
from fpcloak.report.image_wording import image_lines

# Pixels whose sides differ by less than this factor count as square.
_SQUARE = 1.02
_MOST_LABELS = 8


def _maps_of(case: Case) -> Iterator[GivenMap]:
    yield from given_maps(case.box, case.medium, case.regions, case.source)
    others = {f"probes.{name}": weight for name, weight in case.probes.items()}
    others["source.reset"] = case.source.reset
    for state in case.states:
        others |= {f"state.{state.name}.rates.{to}": rate for to, rate in state.rates.items()}
    for key, given in others.items():
        if isinstance(given, Map):
            yield GivenMap(key, given, frame_of(given, key, case.box, case.box.bounds))
    yield from _maps_of_changes(case)


def _maps_of_changes(case: Case) -> Iterator[GivenMap]:
    """Yield the maps that states and stages give. That of a region is laid on the region."""
    owners = {f"state.{state.name}": state.changes for state in case.states}
    owners |= {f"stage.{n}": stage.changes for n, stage in enumerate(case.stages, 1)}
    regions = [{"name": region.name, "region": region} for region in case.regions]
    for owner, changes in owners.items():
        for path, value in changes.items():
            entries = value if isinstance(value, tuple) else (value,)
            for given in (entry for entry in entries if isinstance(entry, Map)):
                key, bounds = f"{owner}.changes.{path}", case.box.bounds
                if path.startswith("region."):
                    table, _ = addressed("region", regions, path.removeprefix("region."))
                    bounds = own_bounds(table["region"], case.box)
                yield GivenMap(key, given, frame_of(given, key, case.box, bounds))


def reading_lines(case: Case) -> list[str]:
    """Return a line that says what was read for each map, and one for a cloak's table."""
    lines = [_map_line(given) for given in _maps_of(case)]
    if isinstance(case.cloak, TableCloak):
        r, radial, tangential = map(_span, np.transpose(case.cloak.rows))
        rows = counted(len(case.cloak.rows), "row")
        lines.append(
            f"{_subject('cloak', case.cloak.file)}: {rows}, with r = {r}, D_r = {radial} and "
            f"D_phi = {tangential}."
        )
    return lines


def reading_notes(case: Case) -> list[str]:
    """Return the sentences that a report has on the case's maps and images."""
    return [*(f"Read {line}" for line in reading_lines(case)), *image_lines(case)]


def reading_warnings(case: Case) -> list[str]:
    """Return what may have been misread in each map, or is laid otherwise than its file says."""
    warnings = []
    for given in _maps_of(case):
        subject, samples = _subject(given.key, given.map.file), given.map.samples
        concerns = [*(note for note in samples.notes if note in NOTES_THAT_WARN), *samples.warnings]
        warnings += [f"In {subject}, {concern}." for concern in concerns]
        if samples.points is None and (fault := _contradiction(given) or _stretch(given)):
            warnings.append(f"{subject} {fault}")
    return warnings


def _declared_sides(given: GivenMap) -> Array:
    """Return the sides [x, y, z] of a voxel as the file declares them, and 0 where it does not."""
    samples, dimension = given.map.samples, given.grid.values.ndim
    axes = laid_axes(samples.values.shape, dimension)
    if samples.voxel is None or len(axes) != dimension:
        return np.zeros(dimension)
    return np.array(samples.voxel.sides)[axes[::-1]]


def _differ(sides: Array) -> bool:
    return len(sides) > 1 and bool(sides.max() > _SQUARE * sides.min())


def _product(sides: Array, unit: str = "") -> str:
    return f"{' × '.join(f'{side:.4g}' if side else '?' for side in sides)} {unit}".strip()


def _listed(numbers: Array) -> str:
    return f"[{', '.join(f'{number:.6g}' for number in numbers)}]"


def _contradiction(given: GivenMap) -> str:
    """Say how to lay a map in the proportions that its file declares, if it is laid otherwise."""
    grid, declared, voxel = given.grid, _declared_sides(given), given.map.samples.voxel
    counts = np.array(grid.values.shape)
    compared = (declared > 0) & (counts > 1)  # a single row has no shape to keep
    if voxel is None or not _differ(grid.pixel[compared] / declared[compared]):
        return ""
    whole = counts * np.where(declared > 0, declared, declared[compared][0])
    first = int(compared.argmax())
    size = whole * (grid.pixel[first] / declared[first])
    if given.map.extent is None:
        remedy = f"box.size = {_listed(size)}"
    else:
        lows = np.array(given.map.extent[::2])
        remedy = (
            f"extent = {_listed(np.column_stack([lows, lows + size]).ravel())}, and a box to fit"
        )
    in_its_unit = (
        f", or {_listed(whole)} in {voxel.unit}"
        if voxel.unit and _listed(whole) != _listed(size)
        else ""
    )
    cells = "voxels" if len(counts) == 3 else "pixels"
    return (
        f"declares {cells} of {_product(declared, voxel.unit)}, and is stretched to {cells} of "
        f"{_product(grid.pixel)}. Its own proportions need {remedy}{in_its_unit}."
    )


def _stretch(given: GivenMap) -> str:
    """Say that the pixels of a map that fills the box are not square, unless its file says so."""
    grid, declared = given.grid, _declared_sides(given)
    has_shape = np.array(grid.values.shape) > 1
    undeclared = grid.pixel[has_shape & (declared == 0)]
    # A side that is not declared may be like any of those that are.
    others = [np.r_[undeclared, side] for side in grid.pixel[has_shape & (declared > 0)]]
    if given.map.extent is not None or not all(map(_differ, others or [undeclared])):
        return ""
    return (
        f"is stretched: its {_matrix_shape(grid)} fill the box with pixels of "
        f"{_product(grid.pixel)}. Give box.size its proportions, or if this is meant, give its "
        "extent."
    )


def _subject(key: str, file: object) -> str:
    return f"{key} ({Path(str(file)).name})" if file else key


def _span(values: Array) -> str:
    low, high = np.nanmin(values) + 0.0, np.nanmax(values) + 0.0
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _matrix_shape(grid: Grid) -> str:
    counts = zip(grid.values.shape, ("column", "row", "plane"), strict=False)
    return " × ".join(counted(*each) for each in reversed(list(counts)))


def _map_line(given: GivenMap) -> str:
    read, grid = given.map, given.grid
    if grid.values.ndim == 1:
        has_x = read.samples.points is not None or read.samples.values.size > grid.values.size
        layout = f"{len(grid.values):,} values" + (
            " with their x" if has_x else ", the first on the left"
        )
        places = grid.nodes if has_x else grid.borders
    elif read.samples.points is None:
        side = "top" if read.origin == "upper" else "bottom"
        layout = f"{_matrix_shape(grid)}, the first row at the {side}"
        layout += " and the first plane at the back" * (grid.values.ndim == 3)
        places = grid.borders
    elif grid.resampled and grid.resampled.points is not None:
        layout = f"{len(read.samples.values):,} scattered points"
        places = tuple(grid.resampled.points.T)
    else:
        layout = f"a grid of {' × '.join(map(str, grid.values.shape))} points, with y upwards"
        places = grid.nodes
    rounded = (np.where(np.abs(x) < 1e-9 * np.ptp(x), 0, x) for x in places)
    laid = ", ".join(f"{axis} = {_span(x)}" for axis, x in zip(AXES, rounded, strict=False))
    notes = list(read.samples.notes)
    if (voxel := read.samples.voxel) and (sides := _declared_sides(given)).any():
        cells = "voxels" if len(sides) == 3 else "pixels"
        notes.append(f"declared {cells} of {_product(sides, voxel.unit)}")
    clauses = [layout, *notes, _contents(read, grid), f"laid on {laid}"]
    return f"{_subject(given.key, read.file)}: {'; '.join(clauses)}."


def _contents(read: Map, grid: Grid) -> str:
    values = read.samples.values if grid.resampled else grid.values
    gaps = np.isnan(values) if values.dtype.kind == "f" else np.False_
    if read.segmented:
        counts = {
            pixel: np.count_nonzero(gaps if pixel == GAP else values == value_of(pixel))
            for pixel in read.labels
        }
        shares = [
            f"{short_name(pixel)} ({_percent(n / values.size)})" for pixel, n in counts.items()
        ]
        more = [f"and {len(shares) - _MOST_LABELS} more"] * (len(shares) > _MOST_LABELS)
        words = f"labels {', '.join(shares[:_MOST_LABELS] + more)}"
    else:
        words = "no values" if gaps.all() else f"values {_span(values)}"
    words += f", times {read.scale:g}" * (read.scale != 1)
    if gaps.any() and not (read.segmented and GAP in read.labels):
        fate = "labelled nan" if GAP in read.labels else "outside its medium"
        words += f", and {counted(int(gaps.sum()), 'gap')} {fate}"
    return words


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
