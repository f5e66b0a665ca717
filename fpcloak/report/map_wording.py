"""What was read from each map and table, in words, since the verdict cannot check it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.maps.samples import DOUBTS
from fpcloak.model.case import Case
from fpcloak.model.cloaks.from_table import TableCloak
from fpcloak.model.general.given_maps import GivenMap, given_maps
from fpcloak.model.maps.gridding import Grid
from fpcloak.model.maps.labels import GAP, short_name, value_of
from fpcloak.model.maps.map import Map
from fpcloak.report.case_wording import counted

# Pixels whose sides differ by less than this factor count as square.
_SQUARE = 1.02
_MOST_LABELS = 8


def _maps_of(case: Case) -> Iterator[GivenMap]:
    return given_maps(case.box, case.medium, case.regions, case.source)


def reading_lines(case: Case) -> list[str]:
    """One for each map, and one for a cloak's table."""
    lines = [_map_line(given) for given in _maps_of(case)]
    if isinstance(case.cloak, TableCloak):
        r, radial, tangential = map(_span, np.transpose(case.cloak.rows))
        rows = counted(len(case.cloak.rows), "row")
        lines.append(
            f"{_subject('cloak', case.cloak.file)}: {rows}, with r = {r}, D_r = {radial} and "
            f"D_phi = {tangential}."
        )
    return lines


def reading_warnings(case: Case) -> list[str]:
    warnings = []
    for given in _maps_of(case):
        subject, grid = _subject(given.key, given.map.file), given.grid
        doubts = (note for note in given.map.samples.notes if note in DOUBTS)
        warnings += [f"In {subject}, {doubt}." for doubt in doubts]
        fills_the_box = given.map.extent is None and given.map.samples.points is None
        sides = grid.pixel[np.array(grid.values.shape) > 1]  # a single row has no shape to keep
        if fills_the_box and len(sides) and sides.max() > _SQUARE * sides.min():
            pixel = " × ".join(f"{side:.4g}" for side in grid.pixel)
            warnings.append(
                f"{subject} is stretched: its {_matrix_shape(grid)} fill the box with pixels of "
                f"{pixel}. Give box.size its proportions, or if this is meant, give its extent."
            )
    return warnings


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
    clauses = [layout, *read.samples.notes, _contents(read, grid), f"laid on {laid}"]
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
