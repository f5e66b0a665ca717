"""The plots of what fills the box: the finite elements' fields, and an image's flux.

Each is written once, and ``views`` draws it as a curve, on a cut or on slices through an image.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.solutions import DensityField, FemSolution
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.case_wording import has_amounts
from fpcloak.report.current_figures import Current, current_plot, flows
from fpcloak.report.cut import Cut, view_at
from fpcloak.report.plane import OFF_THE_PLANE
from fpcloak.report.plots import Plot, Plots, moments_to_show
from fpcloak.report.slices import Slice, slices_of
from fpcloak.report.views import View, draw_field, paint, row

# With less than this left in the box, the density is rounding.
_NOTHING_LEFT = 1e-8


def field_plots(case: Case, fem: FemSolution | None) -> Plots:
    """Return the plots of the exit time, the density, the steady state and the current."""
    plots: Plots = dict.fromkeys(("exit_time", "density", "state_density", "steady", "current"))
    if not (fem and (field := fem.field)):
        return plots
    cut, is_grid = Cut(case), isinstance(field, GridField)
    views = slices_of(case) if is_grid else [cut]
    where = "" if is_grid else cut.where  # a grid is drawn in several planes
    shown = cache(partial(in_the_plane, field, cut))
    top = cache(lambda name: _top(shown(), name, cut))
    ends = {"extend": "max"} if is_grid else {}
    current = cache(lambda: Current(shown()))
    has_current = flows(case, fem)
    has_streamlines = has_current and field.current_time is None and case.box.dimension > 1

    def draw(name: str, title: str, colours: str, view: View, axes: Axes) -> tuple[str, Any]:
        values = shown().timeless[name]
        if name == "steady" and has_streamlines:
            current().draw_streamlines(view, axes)
        return title, draw_field(axes, view, shown(), values, cmap=colours, vmin=0, vmax=top(name))

    if (times := field.exit_time) is not None and np.isfinite(times).any():
        panels = row(views, partial(draw, "exit_time", "mean exit time", "cividis"), bar=ends)
        caption = _exit_time_caption(cut, times, is_grid) + _start_of_a_stay(case)
        plots["exit_time"] = Plot("Mean exit time", panels, caption)
    if moments := moments_to_show(fem.remaining > _NOTHING_LEFT * fem.amount):
        plots["density"] = _density_plot(case, views[0], shown, moments, fem.remaining)
        if field.state_density is not None and case.box.dimension > 1:
            plots["state_density"] = _state_density_plot(case, views[0], shown, moments)
    if field.steady is not None and np.isfinite(field.steady).all():
        is_integral = case.changes_in_time and not case.is_fed and bool(fem.ever_absorbed)
        title = "time spent per volume" if is_integral else "steady density"
        drawing = partial(draw, "steady", title + where, style.COLOUR_MAP)
        caption = _steady_caption(case, fem) + " The lines follow its current." * has_streamlines
        plots["steady"] = Plot("Steady state", row(views, drawing, bar=ends), caption)
    if has_current:
        plots["current"] = current_plot(case, fem, views, current)
    return plots


def in_the_plane(field: Any, cut: Cut) -> Any:
    """Return the part of a field on tetrahedra that lies in the cut. Any other stays as it is."""
    if not (plane := cut.plane) or isinstance(field, GridField):
        return field
    import pyvista

    length = cut.box.length_scale
    points, height = plane.in_frame(field.points) / length, OFF_THE_PLANE
    above = points[field.cells, 2] > height
    met = field.cells[above.any(axis=1) & ~above.all(axis=1)]
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: met}, points)
    grid["values"] = np.vstack([field.density, *field.timeless.values()]).T
    if field.current is not None:
        grid["current"] = field.current @ plane.frame.T
    if (by_state := getattr(field, "state_density", None)) is not None:
        grid["states"] = by_state.reshape(-1, len(points)).T
    flat = grid.slice("z", origin=(0, 0, height), generate_triangles=True)
    density, timeless = np.split(np.atleast_2d(np.array(flat["values"]).T), [len(field.density)])
    points, cells = np.array(flat.points)[:, :2] * length, flat.regular_faces
    by_name = dict(zip(field.timeless, timeless, strict=True))
    if field.current is not None:
        by_name["current"] = np.array(flat["current"])
    if by_state is not None:
        by_name["state_density"] = np.array(flat["states"]).T.reshape(*by_state.shape[:2], -1)
    return replace(field, points=points, cells=cells, density=density, **by_name)


def _top(field: DensityField | GridField, name: str, cut: Cut) -> float:
    """Return the top of a field's colour scale, which leaves out the peak at a point source."""
    values = field.timeless[name]
    if isinstance(field, GridField):
        return _without_peaks(values[np.isfinite(values)])
    if name == "steady" and (position := cut.case.source.position):
        gaps = np.linalg.norm(field.points - cut.flat([position]), axis=1)
        values = values[
            gaps
            > 0.02 * (np.ptp(cut.bounds, axis=0).max() if cut.has_solids else cut.box.length_scale)
        ]
    return float(np.nanmax(values, initial=0)) or 1.0


def _without_peaks(values: Any) -> float:
    """Return the top of the scale for values on a grid, which peak at edges and sources."""
    return float(np.percentile(values, 99) or values.max() or 1.0)


def _density_plot(
    case: Case, view: View, shown: Callable[[], Any], moments: list[int], remaining: Array
) -> Plot:
    """Plot P at these output times. In a plane they share a scale, which may be its mean."""
    is_grid = isinstance(view, Slice)
    is_relative = case.box.dimension > 1 and not case.is_fed

    has_state_curves = case.box.dimension == 1 and bool(case.states)

    def relative(moment: int) -> Array:
        density = shown().density[moment]
        mean = density.mean() if isinstance(view, Slice) else remaining[moment] / view.medium_volume
        return density / mean if is_relative else density

    @cache
    def top() -> float:
        high = float(np.percentile(relative(moments[-1]), 99.5))
        if is_relative:
            return float(np.clip(high, 2, 10))
        return max(
            [high, *(each.concentration for each in case.reservoirs.values() if not each.transfer)]
        )

    def draw(moment: int, view: View, axes: Axes) -> tuple[str, Any]:
        colouring = {"cmap": style.COLOUR_MAP, "vmin": 0, "vmax": top()}
        field = shown().at_moment(moment)
        if has_state_curves:
            colouring["label"] = "all states"
            draw_state_curves(axes, view, case, field, moment)
        colours = draw_field(axes, view, field, relative(moment), **colouring)
        return f"t = {case.times[moment]:g}", colours

    panels = []
    for moment in moments:
        ends = {"label": "P / mean P", "extend": "max"} if is_relative else {"label": "P"}
        bar = ends if moment == moments[-1] else None
        panels += row(
            [view_at(case, view, case.times[moment])], partial(draw, moment), bar=bar, is_small=True
        )
    fills_the_box = isinstance(view, Cut) and view.medium_volume == case.box.volume
    scale = f", over its mean in the {'box' if fills_the_box else 'medium'}" * is_relative
    where = " P(x; t)" if case.box.dimension == 1 else "" if is_grid else view.where
    return Plot("Density", panels, f"The finite-element density{where}{scale}.")


def draw_state_curves(axes: Axes, view: View, case: Case, field: Any, moment: int) -> None:
    """Draw the density of each of the first few states on a line, if the field has them."""
    by_state = () if field.state_density is None else field.state_density[: style.MOST_STATES]
    for number, densities in enumerate(by_state):
        name, look = style.literal(case.state_names[number]), style.state_line(number)
        draw_field(axes, view, field, densities[moment], label=name, look=look | {"zorder": 2.5})


def _state_density_plot(
    case: Case, view: View, shown: Callable[[], Any], moments: list[int]
) -> Plot:
    """Plot the density of each of the first few states, each state and time on its own scale."""

    def draw(state: int, moment: int, view: View, axes: Axes) -> tuple[str, Any]:
        values = shown().state_density[state, moment]
        top = max(np.percentile(values, 99.9), _NOTHING_LEFT * float(shown().density[moment].max()))
        colours = draw_field(axes, view, shown(), values, cmap=style.COLOUR_MAP, vmin=0, vmax=top)
        return f"{style.literal(case.state_names[state], 14)}, t = {case.times[moment]:g}", colours

    panels, states = [], range(len(case.states))[: style.MOST_STATES]
    for state, moment in product(states, dict.fromkeys([moments[len(moments) // 3], moments[-1]])):
        views = [view_at(case, view, case.times[moment], state)]
        panels += row(views, partial(draw, state, moment), bar={}, is_small=True)
    where = "" if isinstance(view, Slice) else view.where
    return Plot(
        "Density of each state", panels, f"By finite elements{where}, each on its own scale."
    )


def _start_of_a_stay(case: Case) -> str:
    """Return the sentence that says when and how a stay starts, if that matters in the case."""
    states = case.state_names[case.timetable.start_state :][:1] if case.states else ()
    how = [*["at t = 0"] * case.changes_in_time, *(f"in the state '{name}'" for name in states)]
    return f" It starts {' '.join(how)}." * bool(how)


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


def _steady_caption(case: Case, fem: FemSolution) -> str:
    if case.is_fed:
        return "By finite elements, the density that the reservoirs keep up in the end."
    portion = "its amount" if has_amounts(case) else "one particle"
    supplied = f"the density that the source keeps up by supplying {portion} in each unit of time"
    if fem.ever_absorbed is not None and fem.ever_absorbed + fem.trapped[-1] == 0:
        return "Nothing leaves, and this is the density that remains in the end."
    if case.changes_in_time:
        supplied = "∫P dt over all time, or what remains in the end if some never leave"
    times = fem.field.exit_time if fem.field else None
    has_sealed_parts = times is not None and bool(np.isnan(times).any())
    return (
        f"By finite elements, {supplied}."
        + " Where nothing leaves, it is the density that remains in the end." * has_sealed_parts
    )


def flux_plot(case: Case, flux: Any) -> Plot:
    planes = slices_of(case)
    speed = np.sqrt(np.einsum("...a,...a", flux, flux))
    top = _without_peaks(speed[speed > 0])

    def draw(plane: Slice, axes: Axes) -> tuple[str, Any]:
        pixels = np.where(plane.medium.filled[plane.zones], plane.of(speed), np.nan)
        return "flux", paint(axes, plane, pixels, cmap=style.COLOUR_MAP, vmin=0, vmax=top)

    caption = (
        "The size of the flux in each voxel, over its mean along the gradient in the whole box. "
        "Bright channels carry most of it, and dead ends are dark."
    )
    return Plot("Flux", row(planes, draw, bar={"extend": "max"}), caption)
