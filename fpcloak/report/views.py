"""Drawing on a view of the box: the line of a 1D case, a cut, or a slice through an image.

Every picture of a field is a ``row`` of such panels, so only this module knows how they differ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation

from fpcloak.arrays import Array
from fpcloak.model.answers.grid_field import GridField
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.outlines import axis_name
from fpcloak.report.plots import Panel
from fpcloak.report.slices import Slice

LINES: dict[str, dict[str, Any]] = {
    "interface": {"color": "#333333", "linewidth": 0.6},
    "membrane": {"color": style.PURPLE, "linewidth": 1.8, "linestyle": (0, (3, 1))},
    "singular ring": {"color": style.PURPLE, "linewidth": 1.6},
    "axis": {"color": style.BLACK, "linewidth": 0.9, "linestyle": (0, (8, 2, 1, 2))},
    "periodic": {"color": style.GREY, "linewidth": 1.6, "linestyle": (0, (2, 2))},
    "reflecting": {"color": style.BLACK, "linewidth": 1.8},
    "reactive": {"color": style.ORANGE, "linewidth": 2.6},
    "absorbing": {"color": style.VERMILION, "linewidth": 2.6},
    "reservoir": {"color": style.INDIGO, "linewidth": 3.4},
}
CROWDED_LINE, _CROWDED_PLANE = 40, 3000  # interfaces, and points of outline
_PIXELS = 400

type View = Cut | Slice
# It fills the axes, and returns their title and the colours that need a bar.
type Drawing = Callable[[Any, Axes], tuple[str, ScalarMappable | None]]


def row(
    views: Sequence[View],
    draw: Drawing,
    *,
    bar: dict[str, str] | None = None,
    is_small: bool = False,
    named: bool = False,
    background: str = style.NO_MEDIUM,
) -> list[Panel]:
    """Return a framed panel for each view. ``named`` puts the walls and outlines in the legend.

    The last panel has a colour bar, unless ``bar``, which has its label and its ends, is None.
    """
    is_line = views[0].box.dimension == 1

    def framed(view: Any, has_bar: bool, axes: Axes) -> None:
        title, colours = draw(view, axes)
        if has_bar and colours:
            style.colour_bar(axes, colours, **bar or {})
        if is_line:
            _frame_line(axes, view, named)
        else:
            _frame_plane(axes, view, named, 0.6 if is_small and isinstance(view, Cut) else 1)
            axes.set_facecolor(background)
        style.title(
            axes, f"{title}, {view.where}" if isinstance(view, Slice) and view.where else title
        )

    panels = []
    for view in views:
        has_bar = bar is not None and view is views[-1] and not is_line
        panels.append(Panel(partial(framed, view, has_bar), _size(view, is_small), has_bar))
    return panels


def view_centres(view: View, counts: Sequence[int]) -> list[Array]:
    """Return the centres of so many equal parts, along each of the two axes of a plane."""
    low, high = view.bounds
    shares = ((np.arange(count) + 0.5) / count for count in counts)
    return [low[axis] + (high - low)[axis] * share for axis, share in enumerate(shares)]


def view_points(view: View, nodes: Sequence[Array]) -> Array:
    """Return the points [across][up][axis] of the box at these nodes on the axes of a view."""
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    return view.places(grid.reshape(-1, len(nodes))).reshape(*grid.shape[:-1], -1)


def _size(view: View, is_small: bool) -> tuple[float, float]:
    """Return a size of axes, in inches, that has about the shape of the view."""
    if view.box.dimension == 1:
        return (2.4, 1.8) if is_small else (3.6, 2.1)
    if isinstance(view, Slice):
        side = 2.3 if is_small or view.where else 3.6
    else:
        side = 2.15 if is_small else 3.1
    ratio = float(np.clip(_ratio(view), 1 / 4, 4))
    width = side * min(ratio**0.5, 1.4)
    return width, width / ratio


def _ratio(view: View) -> float:
    across, up = np.ptp(view.bounds, axis=0)
    return across / up


def _frame_line(axes: Axes, cut: Cut, named: bool) -> None:
    """Draw a line at each wall and outline, and grey where there is no medium."""
    for kind, places in cut.junctions.items():
        if len(places) < CROWDED_LINE or kind != "interface":
            look: Any = LINES[kind] | {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.vlines(places, 0, 1, label=kind if named else "", zorder=1, **look)
    for _, (low, high) in cut.holes_on_line:
        axes.axvspan(low, high, color=style.NO_MEDIUM, zorder=0)
    axes.set(xlim=cut.box.bounds[:, 0], xlabel=axis_name(cut.box, 0))
    axes.spines["left"].set_visible(not cut.box.has_axis)


def _frame_plane(axes: Axes, view: View, named: bool, weight: float) -> None:
    """Draw the walls, holes and interfaces, in lines of this ``weight``."""
    outlines = view.outlines
    for kind, look in LINES.items():
        if (line := outlines.get(kind)) is not None:
            thinning = weight / 2 if len(line) > _CROWDED_PLANE else weight
            look = look | {"linewidth": look["linewidth"] * thinning}
            axes.plot(*line.T, clip_on=False, zorder=3, label=kind if named else None, **look)
    (across, up), bounds = view.axis_names, view.bounds
    axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], xlabel=across, ylabel=up)
    if isinstance(view, Cut) and view.has_solids:  # its odd limits would get crowded ticks
        axes.locator_params(nbins=5)
    axes.set_aspect("equal" if 1 / 4 <= _ratio(view) <= 4 else "auto")
    axes.spines[:].set_visible(False)


def paint(axes: Axes, view: View, pixels: Any, **colouring: Any) -> ScalarMappable:
    """Fill a plane with pixels [across][up]."""
    extent: Any = tuple(view.bounds.T.ravel())
    return axes.imshow(
        pixels.T, origin="lower", extent=extent, interpolation="nearest", **colouring
    )


def draw_field(axes: Axes, view: Any, field: Any, values: Any, **colouring: Any) -> Any:
    """Draw values at the points of a field, and return their colours. A curve has none.

    The field is one of a grid, or has ``points`` and ``cells`` on the line or in the plane. On a
    line, ``look`` and ``label`` are those of the curve.
    """
    if isinstance(field, GridField):
        return paint(axes, view, view.of(field.on_grid(values)), **colouring)
    if view.box.dimension == 1:
        look = colouring.get("look", style.STYLES["fem"])
        axes.plot(*_curve(field, values), label=colouring.get("label"), **look)
        if colouring.get("vmin") == 0:
            axes.set_ylim(bottom=0)
        return None
    if view.has_solids:  # their cells are large, and blends of the corners' colours would streak
        nodes = view_centres(view, (_PIXELS, _PIXELS))
        return paint(axes, view, interpolated(field, values[:, None], *nodes)[..., 0], **colouring)
    is_unknown = ~np.isfinite(values)[field.cells].all(axis=1)
    mesh = Triangulation(field.points[:, 0], field.points[:, 1], field.cells, is_unknown)
    return axes.tripcolor(mesh, values, shading="gouraud", **colouring)


def interpolated(field: Any, values: Array, across: Array, up: Array) -> Array:
    """Return values [point][axis] of a field on triangles at a grid's nodes, and NaN outside it.

    Matplotlib's interpolator refuses the points that are doubled along an interface.
    """
    corners = field.points[field.cells.T]  # [corner][cell][axis]
    low, high = corners.min(axis=0), corners.max(axis=0)
    (left, right), (bottom, top) = (
        (np.searchsorted(nodes, low[:, axis]), np.searchsorted(nodes, high[:, axis], "right"))
        for axis, nodes in enumerate((across, up))
    )
    # Pair each cell with each node in the rectangle round it.
    counts = (right - left) * (top - bottom)
    cell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    i, j = np.add(np.divmod(within, (top - bottom)[cell]), [left[cell], bottom[cell]])
    x, y = corners[:, cell, 0] - across[i], corners[:, cell, 1] - up[j]
    # Each corner's share is the area of the triangle that the node makes with the other two.
    areas = np.roll(x, 1, 0) * np.roll(y, 2, 0) - np.roll(x, 2, 0) * np.roll(y, 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (areas / areas.sum(axis=0)).T
    inside = (shares > -1e-9).all(axis=1)
    found = np.full((len(across), len(up), values.shape[1]), np.nan)
    at_corners = values[field.cells[cell[inside]]]
    found[i[inside], j[inside]] = np.einsum("pc,pca->pa", shares[inside], at_corners)
    return found


def _curve(field: Any, values: np.ndarray) -> tuple[Array, Array]:
    """Return x and the field's values from left to right, with NaN to break them at each hole."""
    ends = field.cells[np.argsort(field.points[field.cells, 0].mean(axis=1))]
    x, y = field.points[ends, 0], values[ends].astype(float)
    apart = np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-9 * np.ptp(x)) + 1
    x, y = (np.insert(z, apart, np.nan, axis=0).ravel() for z in (x, y))
    return x, y
