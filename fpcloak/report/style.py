"""One look for all figures."""

import base64
import io
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from fpcloak.model.case import Case

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines and markers differ too.
BLACK, BLUE, VERMILION, GREEN = "#000000", "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY, GREY = "#E69F00", "#CC79A7", "#56B4E9", "#777777"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
MARKERS = "os^Dv<>"
STYLES: dict[str, dict[str, Any]] = {
    "free": {"color": BLACK, "linestyle": "--", "linewidth": 1.1},
    "fem": {"color": BLUE, "linewidth": 1.8},
    "particles": {"color": VERMILION, "fmt": "o", "markersize": 3, "elinewidth": 0.9},
    "obstacle": {"color": GREY, "linestyle": ":", "linewidth": 1.4},
}
COLOUR_MAP = "viridis"
MOST_PANELS = 4


def panels(
    count: int, height: float = 2.9, make: Callable[..., Figure] = Figure, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A row of panels."""
    figure = make(figsize=(max(2.6 * count + 0.6, 5.5), height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **shared)[0])


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def frame_box(axes: Axes, case: Case, colour: str) -> None:
    """Axes for the x–y plane, with R1 as a solid circle and R2 as a dashed one."""
    width, height = case.box.sides[:2]
    axes.set(
        xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2), aspect="equal", xlabel="x"
    )
    for radius, line in ((case.cloak.outer_radius, "--"), (case.cloak.inner_radius, "-")):
        centre = (case.centre[0], case.centre[1])
        axes.add_patch(Circle(centre, radius, fill=False, color=colour, ls=line, lw=0.8))


def embedded(figure: Figure) -> str:
    """The figure as a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
