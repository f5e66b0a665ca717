"""Pictures of what was asked: the medium, its walls and holes, and the source."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from fpcloak.arrays import Array
from fpcloak.report import style
from fpcloak.report.case_wording import source_sentence, walls_sentence
from fpcloak.report.cut import Cut
from fpcloak.report.map_wording import reading_lines
from fpcloak.report.plots import Panel, Plot

LINES: dict[str, dict[str, Any]] = {
    "interface": {"color": "#333333", "linewidth": 0.6},
    "membrane": {"color": style.PURPLE, "linewidth": 1.8, "linestyle": (0, (3, 1))},
    "singular ring": {"color": style.PURPLE, "linewidth": 1.6},
    "periodic": {"color": style.GREY, "linewidth": 1.6, "linestyle": (0, (2, 2))},
    "reflecting": {"color": style.BLACK, "linewidth": 1.8},
    "reactive": {"color": style.ORANGE, "linewidth": 2.6},
    "absorbing": {"color": style.VERMILION, "linewidth": 2.6},
}
SOURCE_MARK: dict[str, Any] = {
    "color": style.GREEN,
    "linestyle": "",
    "zorder": 4,
    "label": "source",
}
SOURCE_MARK |= {"markeredgecolor": "white", "markeredgewidth": 0.6, "clip_on": False}
# Without the ends: lines have to show on the darkest, and holes beside the lightest.
BLUES = ListedColormap(colormaps["GnBu"](np.linspace(0.08, 0.85, 256)))
_PIXELS, _ELLIPSES, _ARROWS = 300, 21, 13
_MOST_NAMES = 12
_CROWDED = 3000  # points of outline
_SIDE = 3.1  # inches


def box_size(cut: Cut, side: float) -> tuple[float, float]:
    return size_for(cut.box.sides, side)


def size_for(sides: Any, side: float) -> tuple[float, float]:
    """Return a size of axes with about the shape of ``sides`` and the area ``side``², in inches."""
    ratio = float(np.clip(sides[0] / sides[1], 1 / 4, 4))
    return side * min(ratio**0.5, 1.4), side * min(ratio**0.5, 1.4) / ratio


def frame(axes: Axes, cut: Cut, title: str, weight: float = 0.6, named: bool = False) -> None:
    """Draw the walls, holes and interfaces in the x–y plane. ``named`` puts them in the legend."""
    for kind, look in LINES.items():
        if (line := cut.outlines.get(kind)) is not None:
            thinning = weight / 2 if len(line) > _CROWDED else weight
            look = look | {"linewidth": look["linewidth"] * thinning}
            axes.plot(*line.T, clip_on=False, zorder=3, label=kind if named else None, **look)
    (left, bottom), (right, top) = cut.box.bounds[:, :2]
    ratio = (right - left) / (top - bottom)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x", ylabel="y")
    axes.set(facecolor=style.NO_MEDIUM, aspect="equal" if 1 / 4 <= ratio <= 4 else "auto")
    axes.spines[:].set_visible(False)
    style.title(axes, title)


def shown_fields(cut: Cut) -> list[str]:
    """Return the names of the case's fields to draw, without any that a stored result lost."""
    given = [name for name in ("drift", "potential", "decay") if cut.case.has(name)]
    given += ["density"] * (cut.case.source.kind in ("region", "density"))
    return ["diffusivity", *(name for name in given if not any(k.endswith(name) for k in cut.lost))]


def medium_plot(cut: Cut) -> Plot:
    drawings: dict[str, Callable[[Cut, Axes], None]] = {
        "diffusivity": _draw_diffusivity,
        "drift": _draw_drift,
        "potential": partial(_draw_scalar, cut.potential, "potential in kT"),
        "decay": partial(_draw_scalar, cut.decay, "rate of decay"),
        "density": _draw_source,
    }
    size = box_size(cut, _SIDE)
    panels = [Panel(partial(drawings[name], cut), size, bar=True) for name in shown_fields(cut)]
    return Plot("The medium", panels, medium_caption(cut))


def medium_caption(cut: Cut) -> str:
    sentences = [] if cut.z is None else [f"The cut at z = {cut.z:.4g}."]
    sentences += [walls_sentence(cut.case), source_sentence(cut.case), *_reading_aids(cut)]
    return " ".join([*sentences, *(f"Read {line}" for line in reading_lines(cut.case))])


def _reading_aids(cut: Cut) -> Iterator[str]:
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


def _sampled(cut: Cut, quantity: Callable[[Array], Array]) -> Array:
    grid = cut.grid(_PIXELS)
    return quantity(grid.reshape(-1, 2)).reshape(grid.shape[:2])


def _paint(axes: Axes, cut: Cut, values: Array, **colouring: Any) -> Any:
    (left, bottom), (right, top) = cut.box.bounds[:, :2]
    extent = (left, right, bottom, top)
    return axes.imshow(values, origin="lower", extent=extent, interpolation="nearest", **colouring)


def _draw_diffusivity(cut: Cut, axes: Axes) -> None:
    means = _sampled(cut, lambda points: np.einsum("pii->p", cut.diffusivity(points)))
    means /= cut.box.dimension
    known, title = means[np.isfinite(means)], "diffusivity"
    if not known.size:
        title = "outlines"
    elif np.ptp(known) <= 1e-9 * known.max():
        _paint(axes, cut, 0 * means, cmap=BLUES, vmin=0, vmax=1)
        title = f"diffusivity {known[0]:.4g}"
    else:
        low, high = known.min(), known.max()
        if cut.case.cloak.has_hole(cut.box):  # D_φ has no bound at a singular ring
            high = max(np.percentile(known, 99), min(high, 2 * low))
        scale = LogNorm(low, high) if high > 8 * low else Normalize(low, high)
        image = _paint(axes, cut, means, cmap=BLUES, norm=scale)
        style.colour_bar(axes, image, extend="max" if high < known.max() else "neither")
    if _draw_ellipses(cut, axes):
        title = f"mean {title}"
    blanks = any(key.endswith(("diffusivity", "cloak")) for key in cut.lost)
    frame(axes, cut, title + ", where stored" * bool(blanks and known.size), weight=1, named=True)
    if blanks:
        axes.set_facecolor("white")  # grey would say that there is no medium
    _mark_source(cut, axes)
    _name_sinks(cut, axes)


def _anisotropy(cut: Cut) -> tuple[Array, Array, Array]:
    """Return points where D is not round, the ratio of its eigenvalues, and its fast direction."""
    points = cut.grid(_ELLIPSES).reshape(-1, 2)
    tensors = cut.diffusivity(points)[:, :2, :2]
    known = np.isfinite(tensors).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(tensors[known])
    ratios = np.maximum(values[:, 0] / values[:, 1], 0)
    uneven = ratios < 0.98
    return points[known][uneven], ratios[uneven], vectors[uneven, :, 1]


def _draw_ellipses(cut: Cut, axes: Axes) -> bool:
    """Draw ellipses with semi-axes as the roots of D's eigenvalues, and return whether any were."""
    points, ratios, direction = _anisotropy(cut)
    if not len(points):
        return False
    length = 0.85 * max(cut.box.sides[:2]) / _ELLIPSES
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
    look = dict(SOURCE_MARK)
    if cut.case.source.position:
        look |= {"marker": "*", "markersize": 13}
    else:
        inwards = {"left": ">", "right": "<", "bottom": "^", "top": "v"}
        look |= {"marker": inwards.get(cut.case.source_wall or "", "o"), "markersize": 7}
    if len(cut.source_marks):
        axes.plot(*cut.source_marks.T, **look)


def _name_sinks(cut: Cut, axes: Axes) -> None:
    if len(cut.case.sinks) > _MOST_NAMES:
        return
    for name, (x, y) in cut.sink_places.items():
        across, up = 2 * ([x, y] - cut.box.middle[:2]) / cut.box.sides[:2]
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


def _draw_drift(cut: Cut, axes: Axes) -> None:
    speeds = _sampled(cut, lambda points: np.linalg.norm(cut.drift(points), axis=1))
    fastest = np.nanmax(speeds, initial=0) or 1.0
    style.colour_bar(axes, _paint(axes, cut, speeds, cmap=BLUES, vmin=0, vmax=fastest))
    points = cut.grid(_ARROWS).reshape(-1, 2)
    arrows = cut.drift(points)[:, :2] / fastest
    axes.quiver(*points.T, *arrows.T, pivot="middle", scale=1.1 * _ARROWS, width=0.005)
    frame(axes, cut, "drift and its speed")


def _draw_scalar(field: Callable[[Array], Array], title: str, cut: Cut, axes: Axes) -> None:
    values = _sampled(cut, field)
    if np.nanmax(values) == np.nanmin(values):
        _paint(axes, cut, 0 * values, cmap=BLUES, vmin=0, vmax=1)
        title += f": {np.nanmax(values):.4g}"
    else:
        style.colour_bar(axes, _paint(axes, cut, values, cmap=BLUES))
    frame(axes, cut, title)


def _draw_source(cut: Cut, axes: Axes) -> None:
    density = _sampled(cut, cut.source)
    relative = density / (np.nanmax(density, initial=0) or 1.0)
    image = _paint(axes, cut, relative, cmap="Greens", vmin=0, vmax=1)
    style.colour_bar(axes, image, "density / its peak")
    frame(axes, cut, "source")
