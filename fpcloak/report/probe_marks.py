"""Where a case's probes lie: the regions' places on the medium, and a picture of each weight."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.probes import Probe
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.plots import Panel
from fpcloak.report.views import View, paint, row, view_centres, view_points

_MOST_PLACES, _MOST_WEIGHTS, _PIXELS = 8, 4, 200
_OUTLINE: dict[str, Any] = {"color": style.BLACK, "linewidth": 1.1, "linestyle": ":"}
_NAME: dict[str, Any] = {"fontsize": 9, "ha": "center", "va": "top", "zorder": 5}
_NAME |= {"bbox": {"facecolor": "#ffffffcc", "linewidth": 0, "pad": 1}}


def _sampled(cut: Cut, view: View, probe: Probe) -> tuple[list[Array], Array]:
    """Return nodes on each axis of a view, and the weight at them, which is NaN in a hole."""
    box = cut.box
    if box.dimension == 1:
        marks = box.to_case(probe.landmarks.reshape(-1, 1))[:, 0]
        between = np.r_[marks, (marks[1:] + marks[:-1]) / 2]
        nodes = [np.union1d(cut.line, between.clip(cut.line[0], cut.line[-1]))]
    else:
        nodes = view_centres(view, (_PIXELS, _PIXELS))
    points = view_points(view, nodes)
    scaled = box.to_scaled(points.reshape(-1, box.dimension))
    filled, weights = cut.has_medium(scaled), np.full(len(scaled), np.nan)
    weights[filled] = probe.weight(scaled[filled])
    return nodes, weights.reshape(points.shape[:-1])


def mark_regions(cut: Cut, view: View, axes: Axes) -> None:
    """Name each region or label that is a probe, and outline those that the medium does not."""
    names = [name for name in cut.case.probe_names if name not in cut.case.probes]
    for index, name in enumerate(names if len(names) <= _MOST_PLACES else ()):
        probe, text = cut.probes[name], style.literal(name, 16)
        nodes, weights = _sampled(cut, view, probe)
        if not (inside := weights > 0).any():
            if cut.box.dimension == 2 and len(probe.landmarks):  # it is smaller than a pixel
                place = tuple(cut.box.to_case(probe.landmarks[0]))
                axes.plot(*place, "+", color=style.BLACK)
                axes.annotate(text, place, (0, -6), textcoords="offset points", **_NAME)
        elif cut.box.dimension == 1:
            height, along_axis = 0.14 + 0.13 * (index % 4), axes.get_xaxis_transform()
            bar = np.where(inside, height, np.nan)
            axes.plot(nodes[0], bar, transform=along_axis, label="probe", **_OUTLINE)
            axes.text(_middle(nodes[0], inside), height - 0.02, text, transform=along_axis, **_NAME)
        else:
            if np.isfinite(probe.spacing) and not inside.all():
                look: dict[str, Any] = {f"{key}s": [value] for key, value in _OUTLINE.items()}
                axes.contour(*nodes, 1.0 * inside.T, [0.5], zorder=3, **look)
                axes.plot([], [], label="probe", **_OUTLINE)
            top = np.flatnonzero(inside.any(axis=0))[-1]
            place = _middle(nodes[0], inside[:, top]), nodes[1][top]
            axes.annotate(text, place, (0, -4), textcoords="offset points", **_NAME)


def _middle(x: Array, inside: Any) -> float:
    """Return the middle one of the x that are marked, which is itself marked."""
    return float(x[inside][np.count_nonzero(inside) // 2])


def weight_panels(cut: Cut, view: View) -> list[Panel]:
    """Return a panel for each of the first few weights of ``[probes]``."""

    def draw(name: str, view: View, axes: Axes) -> tuple[str, Any]:
        nodes, weights = _sampled(cut, view, cut.probes[name])
        title = f"weight of {style.literal(name, 20)}"
        if cut.box.dimension == 1:
            axes.plot(nodes[0], weights, **style.STYLES["fem"])
            return title, None
        reach = float(np.nanmax(np.abs(weights), initial=0)) or 1.0
        if (weights < 0).any():
            return title, paint(axes, view, weights, cmap="PuOr", vmin=-reach, vmax=reach)
        return title, paint(axes, view, weights, cmap="Purples", vmin=0, vmax=reach)

    names = [name for name in cut.case.probes if f"probes.{name}" not in cut.lost]
    rows = (row([view], partial(draw, name), bar={}) for name in names[:_MOST_WEIGHTS])
    return [panel for panels in rows for panel in panels]
