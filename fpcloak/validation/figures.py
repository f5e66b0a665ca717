"""The figures that only the validation report has."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from fpcloak.report import style
from fpcloak.result import Result


def schemes_figure(cases: Mapping[str, Sequence[Result]]) -> Figure:
    """Π at the last time for each case: by elements, by ``adaptive``, and as published."""
    marks = style.STYLES["particles"]
    triangles: dict[str, Any] = marks | {"color": style.GREEN, "fmt": "^"}
    figure, row = style.panels(len(cases), 3.2)
    for axes, (name, (elements, adaptive, published)) in zip(row, cases.items(), strict=True):
        x = elements.bin_centres
        for key, label in (("free", "free"), ("fem", "finite elements")):
            axes.plot(x, elements.solutions[key].arrival[-1], label=label, **style.STYLES[key])
        for result, label, look in (
            (adaptive, "adaptive", marks),
            (published, "published scheme", triangles),
        ):
            assert result.particles is not None
            values, errors = result.particles.arrival[-1], result.particles.arrival_stderr[-1]
            axes.errorbar(x, values, errors, label=label, **look)
        axes.set(title=name, xlabel="x")
    row[0].set_ylabel("Π(x; 0.5)")
    style.legend(figure, row[0])
    return figure


def convergence_figure(sizes: Sequence[float], errors: Mapping[int, Sequence[float]]) -> Figure:
    figure, (axes,) = style.panels(1, 3.2)
    for (degree, values), colour, marker in zip(errors.items(), style.COLOURS, "os", strict=False):
        axes.loglog(sizes, values, marker, color=colour, label=f"degree {degree}")
        ideal = [values[-1] * (size / sizes[-1]) ** (2 * degree) for size in sizes]
        axes.loglog(sizes, ideal, color=colour, linewidth=1, label=f"slope {2 * degree}")
    axes.set(xlabel="mesh size / L", ylabel="largest error of A(t)", xticks=sizes)
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    style.legend(figure, axes)
    return figure
