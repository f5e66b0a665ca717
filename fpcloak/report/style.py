"""One look for all figures."""

import base64
from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullLocator, StrMethodFormatter

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines and markers differ too.
BLACK, BLUE, VERMILION, GREEN = "#000000", "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY, GREY = "#E69F00", "#CC79A7", "#56B4E9", "#777777"
INDIGO = "#332288"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
MARKERS = "os^Dv<>"
STYLES: dict[str, dict[str, Any]] = {
    "free": {"color": BLACK, "linestyle": "--", "linewidth": 1.1},
    "fem": {"color": BLUE, "linewidth": 1.8},
    "particles": {"color": VERMILION, "fmt": "o", "markersize": 3, "elinewidth": 0.9},
    "obstacle": {"color": GREY, "linestyle": ":", "linewidth": 1.4},
}
SOURCE_MARK: dict[str, Any] = {"color": GREEN, "linestyle": "", "label": "source"}
SOURCE_MARK |= {"markeredgecolor": "white", "markeredgewidth": 0.6, "clip_on": False, "zorder": 4}
STAR: dict[str, Any] = SOURCE_MARK | {"marker": "*", "markersize": 13}
COLOUR_MAP = "viridis"
NO_MEDIUM = "#d4d4d4"
SIGNED_COLOURS = colormaps["PRGn"]
MOST_PANELS, MOST_STATES = 4, 5
DPI = 150
_LONGEST_NAME = 28


def panels(
    count: int, height: float = 2.9, make: Callable[..., Figure] = Figure, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return a new figure, and the axes of its row of ``count`` panels."""
    figure = make(figsize=(max(2.6 * count + 0.6, 5.5), height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **shared)[0])


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def series(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the curve with this index."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def state_line(number: int) -> dict[str, Any]:
    """Return the look of a state's curve. Blue and vermilion are kept for all states together."""
    colours = (GREEN, ORANGE, PURPLE, SKY, INDIGO)
    dashes = ("-", "--", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))
    number %= MOST_STATES
    return {"color": colours[number], "linestyle": dashes[number], "linewidth": 1.5}


def state_marks(number: int) -> dict[str, Any]:
    """Return the colour and the marker of a state's points."""
    return {"color": state_line(number)["color"], "fmt": MARKERS[number % MOST_STATES]}


def literal(text: object, longest: int = _LONGEST_NAME) -> str:
    """Return a user's text as a label, in which $ and a leading _ mean nothing to Matplotlib."""
    whole = str(text)
    shown = whole if len(whole) <= longest else f"{whole[: longest - 9]}…{whole[-8:]}"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, y=1, pad=8, fontsize=10.5)  # given y, Matplotlib does not measure the axes


def widen_if_flat(axes: Axes, part: float, least: float = 0.0) -> None:
    """Show at least this ``part`` of the middle value, and ``least``, above it and below it.

    Otherwise a constant would be drawn at the scale of its errors.
    """
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < 2 * (reach := max(part * abs(middle), least)):
        axes.set_ylim(middle - reach, middle + reach)
        axes.ticklabel_format(axis="y", useOffset=False)


def logarithmic(axis: Any, low: float, high: float) -> None:
    """Give a logarithmic axis few ticks, in plain digits if short: a mathtext label takes 10 ms."""
    few_decades = high < 50 * low
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,), numticks=6))
    axis.set_minor_locator(NullLocator())
    short = low >= 1e-5 and high <= 1e6
    axis.set_major_formatter(
        StrMethodFormatter("{x:g}") if short or few_decades else LogFormatterSciNotation()
    )


def colour_bar(axes: Axes, colours: Any, label: str = "", extend: str = "") -> None:
    """Put a bar beside the axes. By default it ends in an arrow if some values lie above it."""
    is_cut_off = np.nanmax(colours.get_array()) > colours.norm.vmax
    beside = axes.inset_axes((1.04, 0, 0.045, 1))
    axes.figure.colorbar(
        colours, cax=beside, label=label, extend=extend or ("max" if is_cut_off else "neither")
    )
    if beside.get_yscale() == "log":
        logarithmic(beside.yaxis, *beside.get_ylim())
    else:
        beside.locator_params(axis="y", nbins=5)
        beside.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)


def embedded(figure: Figure) -> str:
    """Return the figure as a PNG in a data URL. Pillow would take five times as long to pack it."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    packed = imagecodecs.png_encode(pixels, level=2, filter=imagecodecs.PNG.FILTER.NONE)
    return "data:image/png;base64," + base64.b64encode(packed).decode()
