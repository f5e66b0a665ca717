"""The figure of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fpcloak.report import style
from fpcloak.report.wording import LABELS
from fpcloak.results.outcome import Outcome

_MOST_LABELS = 12


def sweep_figure(points: list[dict[str, Any]], results: Sequence[Outcome]) -> Figure:
    """Against the first varied key, with a line for each method and value of the others."""
    key, *others = points[0]
    values = [point[key] for point in points]
    numeric = all(isinstance(value, Real) for value in values)
    lines = defaultdict(list)
    for point, result in zip(points, results, strict=True):
        x = point[key] if numeric else _literal(point[key])
        for method in result.solutions.keys() & {"fem", "particles"}:
            name = ", ".join([LABELS[method], *(f"{k} = {point[k]}" for k in others)])
            rated, last = result.cloaking[method], result.solutions[method].absorbed[-1]
            lines[_literal(name)].append((x, rated.distance, last, rated.leak + rated.trapped))
    figure, row = style.panels(3, 3.8)
    figure.set_figwidth(10)
    titles = ("max |Π − Π free|", "absorbed by the last time", "in the core or trapped")
    for column, (axes, title) in enumerate(zip(row, titles, strict=True), 1):
        for index, (name, entries) in enumerate(sorted(lines.items())):
            shown = sorted(entries) if numeric else entries
            axes.plot(
                [entry[0] for entry in shown],
                [entry[column] for entry in shown],
                color=style.COLOURS[index % len(style.COLOURS)],
                marker=style.MARKERS[index % 6],
                linestyle="-" if numeric else "",
                label=name,
            )
        axes.set(xlabel=key, ylabel=title)
        if not numeric:
            axes.tick_params(axis="x", labelrotation=25)
        elif min(values) > 0 and np.max(values) > 30 * min(values):
            axes.set_xscale("log")
    if len(lines) <= _MOST_LABELS:
        style.legend(figure, row[0], columns=2)
    return figure


def _literal(value: object) -> str:
    return str(value).replace("$", r"\$")
