"""A plot is a few panels under one heading. It becomes images for a page, or one figure.

On a page each panel is an image of its own, so that a row can wrap on a narrow screen. Its margins
are fixed, because an automatic layout draws everything three times.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style as matplotlib_style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpcloak.arrays import Flags
from fpcloak.report import style
from fpcloak.report.contents import Image
from fpcloak.report.wording import spread
from fpcloak.runtime.files import atomic
from fpcloak.runtime.library_lock import one_thread_at_a_time

# In inches: the margins of a panel, the room for a colour bar, and a row and a letter of a legend.
_LEFT, _RIGHT, _BELOW, _ABOVE, _BAR = 0.72, 0.14, 0.48, 0.3, 0.78
_KEY_ROW, _KEY_LETTER, _KEY_WIDTH = 0.22, 0.08, 4.6
_WIDEST_SHEET = 15.0


@dataclass(frozen=True)
class Panel:
    """One pair of axes, which ``draw`` fills.

    ``size`` is that of the axes, in inches. ``bar`` leaves room for a colour bar.
    """

    draw: Callable[[Axes], None]
    size: tuple[float, float] = (2.3, 1.9)
    bar: bool = False

    @property
    def outer_size(self) -> tuple[float, float]:
        return _LEFT + self.size[0] + _RIGHT + _BAR * self.bar, _BELOW + self.size[1] + _ABOVE


@dataclass(frozen=True)
class Plot:
    """Panels under a heading. One that is not ``is_on_pages`` is drawn only if it is asked for."""

    heading: str
    panels: Sequence[Panel]
    caption: str
    is_on_pages: bool = True


# By name. A plot is None where there is nothing to show, and is drawn only when it is printed.
type Plots = dict[str, Plot | None]
# A heading, its images, and their caption.
type Printed = tuple[str, list[Image], str]
type PrintedPlots = dict[str, Printed]


def moments_to_show(is_worth_showing: Flags) -> list[int]:
    """Return the indices of a few output times, spread over those that are worth showing."""
    moments = np.flatnonzero(is_worth_showing)
    return moments[spread(len(moments), style.MOST_PANELS)].tolist()


def printed(plot: Plot) -> Printed:
    """Draw a plot, and return its heading, the images of its panels and legend, and its caption."""
    with one_thread_at_a_time(), own_look():
        row = [_drawn_alone(panel) for panel in plot.panels]
        figures = [_figure_of(axes) for axes in row]
        images = [Image(style.embedded(figure), figure.get_figwidth()) for figure in figures]
        if entries := _legend_entries(row):
            images.append(_key(entries))
    return plot.heading, images, plot.caption


def all_printed(plots: Plots) -> PrintedPlots:
    return {name: printed(plot) for name, plot in plots.items() if plot and plot.is_on_pages}


def write_picture(path: Path, panels: Sequence[Panel]) -> None:
    """Write the panels as one picture, of the kind that the path's suffix names."""
    with atomic(path) as scratch, one_thread_at_a_time():
        sheet(panels).savefig(scratch, format=path.suffix[1:].lower(), dpi=style.DPI)


def sheet(panels: Sequence[Panel], make: Callable[..., Figure] = Figure) -> Figure:
    """Return one figure, made by ``make``, that has all the panels."""
    widths, heights = zip(*(panel.outer_size for panel in panels), strict=True)
    rows = min(math.ceil(sum(widths) / _WIDEST_SHEET), len(panels))
    columns = math.ceil(len(panels) / rows)
    width = sum(widths) if rows == 1 else columns * max(widths)
    figure = make(figsize=(max(width, _KEY_WIDTH), rows * max(heights) + 0.5), layout="constrained")
    ratios = [panel.size[0] for panel in panels] if rows == 1 else None
    grid = figure.add_gridspec(rows, columns, width_ratios=ratios)
    every = [figure.add_subplot(grid[place]) for place in range(len(panels))]
    for axes, panel in zip(every, panels, strict=True):
        panel.draw(axes)
    if entries := _legend_entries(every):
        columns = _columns(entries, figure.get_figwidth())
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
    return figure


@contextmanager
def own_look() -> Iterator[None]:
    """Use Matplotlib's default style for the block, since a user's would not fit the margins.

    It also hides warnings of missing letters, which a user's name for something may have.
    """
    with matplotlib_style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _drawn_alone(panel: Panel) -> Axes:
    width, height = panel.outer_size
    place = (_LEFT / width, _BELOW / height, panel.size[0] / width, panel.size[1] / height)
    axes = Figure(figsize=(width, height)).add_axes(place)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 4))
    panel.draw(axes)
    axes.xaxis.set_label_coords(0.5, -0.28 / panel.size[1])
    axes.yaxis.set_label_coords(-0.54 / panel.size[0], 0.5)
    return axes


def _figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _legend_entries(row: Sequence[Axes]) -> dict[str, Any]:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in row)
    return {label: handle for entries in pairs for handle, label in entries}


def _column_width(entries: dict[str, Any]) -> float:
    return 0.6 + _KEY_LETTER * max(map(len, entries))


def _columns(entries: dict[str, Any], width: float) -> int:
    return max(1, min(len(entries), int(width / _column_width(entries))))


def _key(entries: dict[str, Any]) -> Image:
    columns = _columns(entries, _KEY_WIDTH)
    figure = Figure(figsize=(_KEY_WIDTH, _KEY_ROW * math.ceil(len(entries) / columns) + 0.1))
    figure.legend(
        entries.values(), entries, loc="center left", ncols=columns, frameon=False, borderpad=0
    )
    return Image(style.embedded(figure), _KEY_WIDTH, is_key=True)
