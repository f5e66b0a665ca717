"""The pictures of a fitted movie: some of its frames, the model's, and the residuals."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FittedValues
from fpcloak.report import style
from fpcloak.report.plots import Panel, Plot, Plots
from fpcloak.report.wording import spread

_RESIDUALS: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
_OF_RESIDUALS = (
    "Residuals are the frame less the model, in standard deviations of the noise. With the right "
    "model they show no pattern."
)


def movie_plots(fitted: FittedValues) -> Plots:
    pictures, heading = fitted.pictures, f"Frames of {fitted.name}"
    if pictures["observed"].ndim == 2:
        panels = [Panel(partial(_draw_profiles, pictures), (3.4, 2.2))]
        panels.append(Panel(partial(_draw_kymograph, pictures), (3.0, 2.2), bar=True))
        caption = f"Points are measured, and lines are the model. {_OF_RESIDUALS}"
        return {"frames": Plot(heading, panels, caption)}
    width, height = np.diff(pictures["extent"])[::2]
    size = 2.0 * min(max(width / height, 0.4), 1), 2.0 * min(max(height / width, 0.4), 1)
    panels = [
        Panel(partial(_draw_frame, pictures, name, number), size, bar=True)
        for number in range(len(pictures["times"]))
        for name in ("observed", "fitted", "residuals")
    ]
    caption = f"{_OF_RESIDUALS} Grey pixels are left out, and of a volume this is the middle plane."
    return {"frames": Plot(heading, panels, caption)}


def _coloured(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"cmap": colormaps[look["cmap"]].with_extremes(bad=style.NO_MEDIUM)}


def _draw_frame(pictures: dict[str, Array], name: str, number: int, axes: Axes) -> None:
    look = _RESIDUALS
    if name != "residuals":
        both = np.ma.masked_invalid([pictures[each][number] for each in ("observed", "fitted")])
        low, high = np.quantile(both.compressed() if both.count() else [0, 1], [0.002, 0.998])
        look = {"cmap": style.COLOUR_MAP, "vmin": low, "vmax": high}
    frame, extent = pictures[name][number].T, tuple(pictures["extent"])
    image = axes.imshow(
        frame, origin="lower", extent=extent, interpolation="nearest", **_coloured(look)
    )
    axes.set(xlabel="x", ylabel="y")
    word = {"observed": "frame", "fitted": "model"}.get(name, name)
    style.title(axes, f"{word} at t = {pictures['times'][number]:.3g}")
    style.colour_bar(axes, image, extend="both")


def _borders(pictures: dict[str, Array]) -> Array:
    low, high = pictures["extent"]
    return np.linspace(low, high, pictures["observed"].shape[1] + 1)


def _draw_profiles(pictures: dict[str, Array], axes: Axes) -> None:
    borders, times = _borders(pictures), pictures["times"]
    x = (borders[1:] + borders[:-1]) / 2
    for order, number in enumerate(spread(len(times), style.MOST_PANELS)):
        look, label = style.series(order), f"t = {times[number]:.3g}"
        axes.plot(
            x, pictures["observed"][number], linestyle="", markersize=2.5, label=label, **look
        )
        axes.plot(x, pictures["fitted"][number], color=look["color"], linewidth=1.2)
    axes.set(xlabel="x", ylabel="value")


def _draw_kymograph(pictures: dict[str, Array], axes: Axes) -> None:
    times, residuals = pictures["times"], pictures["residuals"]
    ends = np.r_[max(times[0] - np.diff(times, append=2 * times[-1])[0], 0), times]
    borders = _borders(pictures)
    image = axes.pcolormesh(borders, ends, np.ma.masked_invalid(residuals), **_coloured(_RESIDUALS))
    axes.set(xlabel="x", ylabel="t")
    style.title(axes, "residuals")
    style.colour_bar(axes, image, extend="both")
