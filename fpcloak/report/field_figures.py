"""The plots of a solution's fields: the exit time, the density and the steady state.

What is shown, and under which heading, is decided here. A ``FieldView`` draws the panels: as curves
in 1D, on triangles in the plane of a cut, or on slices through an image's grid.
"""

from typing import Protocol

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report.cut import Cut
from fpcloak.report.image_figures import GridView
from fpcloak.report.line_figures import LineView
from fpcloak.report.plane_figures import PlaneView
from fpcloak.report.plots import Panel, Plot, moments_to_show
from fpcloak.report.wording import steady_caption

# With less than this left in the box, the density is rounding.
_NOTHING_LEFT = 1e-8


class FieldView(Protocol):
    """One way to draw a solution's fields."""

    def exit_time_panels(self) -> list[Panel]: ...

    def steady_panels(self) -> list[Panel]: ...

    def density_panels(self, moments: list[int], remaining: Array) -> tuple[list[Panel], str]:
        """Return a panel for each of these output times, and the caption that gives their scale."""


def field_plots(case: Case, fem: FemSolution | None) -> dict[str, Plot | None]:
    """Return the three plots by name. One is None where the solution has nothing to show."""
    plots: dict[str, Plot | None] = dict.fromkeys(("exit_time", "density", "steady"))
    if not (fem and (field := fem.field)):
        return plots
    cut = Cut(case)
    view: FieldView
    if isinstance(field, GridField):
        view = GridView(field, case)
    else:
        view = LineView(field, cut) if case.box.dimension == 1 else PlaneView(field, cut)
    if (times := field.exit_time) is not None and np.isfinite(times).any():
        caption = _exit_time_caption(cut, times, isinstance(field, GridField))
        plots["exit_time"] = Plot("Mean exit time", view.exit_time_panels(), caption)
    if moments := moments_to_show(fem.remaining > _NOTHING_LEFT):
        plots["density"] = Plot("Density", *view.density_panels(moments, fem.remaining))
    if field.steady is not None and np.isfinite(field.steady).all():
        plots["steady"] = Plot("Steady state", view.steady_panels(), steady_caption(fem))
    return plots


def _exit_time_caption(cut: Cut, times: np.ndarray, is_on_a_grid: bool) -> str:
    where = "" if is_on_a_grid else cut.where  # a grid is drawn in several planes
    caption = (
        f"How long a particle that starts at each point{where} stays on average, by finite "
        "elements."
    )
    if cut.box.dimension == 1:
        return caption
    caption += f" The longest time is about {times[np.isfinite(times)].max():.2g}."
    if is_on_a_grid or cut.has_holes or np.isnan(times).any():
        caption += " Grey has no medium, or no way out."
    return caption
