"""Pictures of what was asked: the medium, its walls and holes, the source, and an image's pores."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from fpcloak.arrays import Array, Flags
from fpcloak.model.case import Case
from fpcloak.model.terms import TERMS
from fpcloak.model.voxels.pores import pores_of
from fpcloak.report import style
from fpcloak.report.body_figures import BodyPicture
from fpcloak.report.case_wording import setup_sentences
from fpcloak.report.change_wording import terms_of, variants_of
from fpcloak.report.cut import Cut, shown_state
from fpcloak.report.map_wording import reading_notes
from fpcloak.report.plots import Plot
from fpcloak.report.probe_marks import mark_regions, weight_panels
from fpcloak.report.slices import SOURCE, Slice, slices_of
from fpcloak.report.surface_wording import surface_notes
from fpcloak.report.views import LINES, View, paint, row

# Without the ends: lines have to show on the darkest, and holes beside the lightest.
BLUES = ListedColormap(colormaps["GnBu"](np.linspace(0.08, 0.85, 256)))
_ELLIPSES, _ARROWS = 21, 13
_MOST_NAMES, _MOST_NAMES_ON_A_LINE = 12, 8


def medium_plot(case: Case) -> Plot:
    """Plot D with the source and the sinks, and each other field. An image has D on all slices."""
    cut = Cut(case)
    views = slices_of(cut.case) if case.voxels else [cut]
    # Where a stored result has lost its function, grey would say that there is no medium.
    background = "white" if _lacks_diffusivity(cut) else style.NO_MEDIUM
    panels = row(views, partial(_draw_diffusivity, cut), bar={}, named=True, background=background)
    for name, term in TERMS.items():
        is_given = name != "diffusivity" and cut.case.has(name) and name in terms_of(case)
        if is_given and _is_stored(cut, name):
            panels += row(views[:1], partial(_draw_field, name, term.title), bar={})
    spread_kinds = ("density",) if case.voxels else ("density", "region")
    if case.source.kind in spread_kinds and _is_stored(cut, "density"):
        panels += row(views[:1], _draw_source, bar={"label": "density / its peak"})
    panels += weight_panels(cut, views[0])
    sentences = [*_which_variant(case), *setup_sentences(case), *_reading_aids(cut)]
    if cut.has_solids:
        panels.insert(0, BodyPicture(cut).panel())
    if cut.plane and not (cut.has_solids or case.voxels):
        sentences.insert(0, f"The cut at {cut.plane.name}.")
    sentences = [*views_of_solids(cut), *sentences, *surface_notes(case)]
    return Plot("The medium", panels, " ".join([*sentences, *reading_notes(case)]))


def views_of_solids(cut: Cut) -> list[str]:
    """Return the sentences that say how a case's solids are shown, if it has any."""
    if not (cut.plane and cut.has_solids):
        return []
    return [f"The medium in perspective, and its cut{cut.where}. {cut.plane.definition}".strip()]


def _which_variant(case: Case) -> list[str]:
    """Return the sentence that says which state and time are drawn, if the case has several."""
    which = [f"in the state '{case.state_names[shown_state(case)]}'"] if case.states else []
    which += ["at t = 0"] * case.changes_in_time
    return [f"This is the medium {' '.join(which)}."] * bool(which)


def _is_stored(cut: Cut, name: str) -> bool:
    return not any(key.endswith(name) and not key.startswith("probes.") for key in cut.lost)


def _lacks_diffusivity(cut: Cut) -> bool:
    return not (_is_stored(cut, "diffusivity") and _is_stored(cut, "cloak"))


def _reading_aids(cut: Cut) -> Iterator[str]:
    if voxels := cut.case.voxels:
        yield from ["Grey has no medium."] if voxels.porosity < 1 else []
        return
    if cut.box.dimension > 1 and len(_anisotropy(cut)[0]):
        yield (
            "The colour is the mean of the tensor's eigenvalues, and an ellipse is the shape into "
            "which a drop would spread."
        )
    if cut.lost:
        yield f"Results store no Python functions, so these are left out: {', '.join(cut.lost)}."
    elif cut.has_holes:
        yield "Grey has no medium."
    if isinstance(cut.case.cloak.gain, str):
        yield "The cloak is drawn with a gain of 1, since matching it takes a solve."


def _draw_field(name: str, title: str, view: Any, axes: Axes) -> tuple[str, Any]:
    """Draw the field of a term, or of the source. The title has the value of a uniform one."""
    values, rank = view.picture(name), TERMS[name].rank if name in TERMS else 0
    # All slices of an image share one scale.
    levels = view.levels(name) if isinstance(view, Slice) else values
    known = levels[np.isfinite(levels)]
    if not known.size:
        return "outlines", None
    low, high = known.min(), known.max()
    if view.box.dimension == 1:
        axes.plot(view.line, values, **style.STYLES["fem"])
        if rank == 2 and high > 30 * low:
            axes.set_yscale("log")
            style.logarithmic(axes.yaxis, low, high)
        elif low >= 0:
            axes.set_ylim(0, 1.1 * high or 1)
        return title, None
    if rank == 1:
        draw_arrows(view, name, high, axes)
        return f"{title} and its speed", paint(
            axes, view, values, cmap=BLUES, vmin=0, vmax=high or 1.0
        )
    if high - low <= 1e-9 * abs(high):
        shade = 0.5 if isinstance(view, Slice) else 0.0  # pores must stand out from the grey
        paint(axes, view, 0 * values + shade, cmap=BLUES, vmin=0, vmax=1)
        return f"{title} {high:.4g}", None
    if rank == 2 and isinstance(view, Cut) and view.case.cloak.has_hole(view.box):
        high = max(np.percentile(known, 99), min(high, 2 * low))  # D_φ has no bound at the ring
    is_logarithmic = high > 8 * low > 0 and (rank == 2 or isinstance(view, Slice))
    scale = LogNorm(low, high) if is_logarithmic else Normalize(low, high)
    return title, paint(axes, view, values, cmap=BLUES, norm=scale)


def draw_arrows(cut: Cut, name: str, longest: float, axes: Axes) -> None:
    """Draw the vectors of a term, on a scale on which the ``longest`` one spans their spacing."""
    points = cut.grid(_ARROWS).reshape(-1, 2)
    arrows = cut.along(cut.field(name, points)) / (longest or 1.0)
    axes.quiver(*points.T, *arrows.T, pivot="middle", scale=1.1 * _ARROWS, width=0.005)


def _draw_source(view: View, axes: Axes) -> tuple[str, Any]:
    if view.box.dimension == 1:
        return _draw_field(SOURCE, "source", view, axes)
    density = view.picture(SOURCE)
    peak = np.nanmax(view.levels(SOURCE) if isinstance(view, Slice) else density, initial=0)
    return "source", paint(axes, view, density / (peak or 1.0), cmap="Greens", vmin=0, vmax=1)


def _draw_diffusivity(cut: Cut, view: View, axes: Axes) -> tuple[str, Any]:
    title, colours = _draw_field("diffusivity", "diffusivity", view, axes)
    if isinstance(view, Slice):
        mark_boundaries(cut.case, view, axes)
        if cut.case.source.position:
            axes.plot(*view.point[list(view.axes)], **style.STAR)
    elif cut.box.dimension == 1:
        _mark_on_line(cut, axes)
    else:
        title = f"mean {title}" if draw_ellipses(cut, axes) else title
        _mark_source(cut, axes)
        _name_sinks(cut, axes)
    mark_regions(cut, view, axes)
    is_partial = _lacks_diffusivity(cut) and title != "outlines"
    title += f", {cut.plane.name}" if cut.plane and cut.has_solids else ""
    return f"{title}, where stored" if is_partial else title, colours


def _anisotropy(cut: Cut) -> tuple[Array, Array, Array]:
    """Return points where D is not round, the ratio of its eigenvalues, and its fast direction."""
    points = cut.grid(_ELLIPSES).reshape(-1, 2)
    tensors = cut.along(cut.along(cut.diffusivity(points)).swapaxes(1, 2))
    known = np.isfinite(tensors).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(tensors[known])
    ratios = np.maximum(values[:, 0] / values[:, 1], 0)
    uneven = ratios < 0.98
    return points[known][uneven], ratios[uneven], vectors[uneven, :, 1]


def draw_ellipses(cut: Cut, axes: Axes) -> bool:
    """Draw ellipses with semi-axes as the roots of D's eigenvalues, and return whether any were."""
    points, ratios, direction = _anisotropy(cut)
    if not len(points):
        return False
    length = 0.85 * np.ptp(cut.bounds, axis=0).max() / _ELLIPSES
    ellipses = EllipseCollection(
        np.full(len(points), length),
        length * np.sqrt(ratios),
        np.degrees(np.arctan2(direction[:, 1], direction[:, 0])),
        units="xy",
        offsets=points,
        offset_transform=axes.transData,
        facecolor="#ffffff99",
        edgecolor=style.BLACK,
        linewidth=0.5,
    )
    axes.add_collection(ellipses, autolim=False)
    return True


def _mark_source(cut: Cut, axes: Axes) -> None:
    inwards = {"left": ">", "right": "<", "bottom": "^", "top": "v"}
    wall = "" if cut.has_solids else cut.case.source_wall  # their plane may be turned
    along_a_line = {"marker": inwards.get(wall or "", "o"), "markersize": 7}
    if len(marks := cut.source_marks):
        axes.plot(
            *marks.T, **style.STAR if cut.case.source.position else style.SOURCE_MARK | along_a_line
        )


def _mark_on_line(cut: Cut, axes: Axes) -> None:
    """Mark the source of a 1D case, and name its sinks."""
    along_axis = axes.get_xaxis_transform()
    if len(starts := np.unique(cut.source_marks.round(12))):
        axes.plot(starts, 0 * starts, transform=along_axis, **style.STAR)
    named = [(name, ends) for name, ends in cut.holes_on_line if name in cut.case.sinks]
    for name, ends in named if len(named) <= _MOST_NAMES_ON_A_LINE else ():
        text = style.literal(name, 16)
        axes.text(
            ends.mean(), 0.5, text, transform=along_axis, rotation=90, ha="center", va="center"
        )


def _name_sinks(cut: Cut, axes: Axes) -> None:
    if len(cut.case.sinks) > _MOST_NAMES:
        return
    for name, (x, y) in cut.sink_places.items():
        across, up = 2 * ([x, y] - cut.bounds.mean(axis=0)) / np.ptp(cut.bounds, axis=0)
        axes.annotate(
            style.literal(name, 20),
            (x, y),
            (0, -5 if up > 0.85 else 5),
            textcoords="offset points",
            ha="left" if across < -0.6 else "right" if across > 0.6 else "center",
            va="top" if up > 0.85 else "bottom",
            fontsize=9,
            bbox={"facecolor": "#ffffffcc", "linewidth": 0, "pad": 1},
            zorder=5,
        )


def mark_boundaries(case: Case, plane: Slice, axes: Axes) -> None:
    """Draw the membranes, and the holes that take or supply particles."""
    reactivities = plane.medium.reactivities[plane.zones]
    supplies = np.array([zone.name in case.reservoirs for zone in plane.medium.zones])
    supplies = supplies[plane.medium.zone_of][plane.zones]
    holes = {
        "reactive": np.isfinite(reactivities) & ~supplies,
        "absorbing": np.isinf(reactivities) & ~supplies,
        "reservoir": supplies,
    }
    for kind, marked in holes.items():
        if (marked := marked & (reactivities > 0)).any():
            _fill(plane, axes, marked, LINES[kind]["color"], f"{kind} hole")
    if len(lines := plane.faces(plane.medium.enclosure[plane.zones])):
        axes.plot(*lines.T, color=style.PURPLE, linewidth=0.9, label="membrane")


def _fill(plane: Slice, axes: Axes, marked: Flags, colour: str, name: str) -> None:
    paint(axes, plane, np.where(marked, 1.0, np.nan), cmap=ListedColormap([colour]))
    axes.plot([], [], "s", color=colour, label=name)


def draining_plot(case: Case) -> Plot | None:
    assert case.voxels
    drains = pores_of(case.voxels).drains
    if case.is_static:
        return _pore_plot(case, drains, "reaches a sink")
    by_sinks = {variant.sinks: variant.voxels for variant in variants_of(case)}
    each = [pores_of(voxels).drains for voxels in by_sinks.values() if voxels]
    if not each or any(own.shape != drains.shape for own in each):  # a membrane parts them anew
        return None
    return _pore_plot(case, np.any(each, axis=0), "has a sink in some state or stage")


def connected_plot(case: Case, axis: int | None) -> Plot | None:
    """Plot which pores join the reservoirs on an ``axis``, or go on through a periodic medium."""
    assert case.voxels
    meaning = "goes on without end" if axis is None else "joins the reservoirs"
    return _pore_plot(case, pores_of(case.voxels).connected(axis), meaning)


def _pore_plot(case: Case, connected: Flags, meaning: str) -> Plot | None:
    """Plot the pore space. ``connected`` marks some parts, and ``meaning`` says what they do."""
    planes = slices_of(case)
    pores = pores_of(planes[0].medium)
    if pores.medium.porosity == 1 and pores.count == 2:
        return None
    parts = pores.part[pores.medium.inside]

    def draw(plane: Slice, axes: Axes) -> tuple[str, None]:
        part = plane.of(parts)
        _fill(plane, axes, connected[part], style.BLUE, meaning)
        _fill(plane, axes, (part > 0) & ~connected[part], style.BLACK, "does not")
        return "pore space", None

    share = pores.voxels[connected].sum() / pores.voxels.sum()
    caption = (
        f"The medium fills {100 * pores.medium.porosity:.4g}% of the box, and {100 * share:.4g}% "
        f"of it {meaning}. The number of its separate parts is {pores.count - 1:,}. Voxels that "
        "share only an edge or a corner are not joined."
    )
    return Plot("Connected pore space", row(planes, draw), caption)
