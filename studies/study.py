"""What the studies share: their flags, their directory, and the look of their figures."""

import argparse
import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fpcloak as fp

CASES = Path(__file__).parent / "cases"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"

plt.switch_backend("agg")
plt.rcParams.update(
    {
        "axes.prop_cycle": plt.cycler(color=[BLUE, VERMILION, GREEN, PURPLE, ORANGE]),
        "figure.constrained_layout.use": True,
        "font.size": 9,
        "legend.frameon": False,
        "lines.markersize": 3.5,
        "pdf.fonttype": 42,
        "savefig.bbox": "tight",
        "savefig.dpi": 200,
    }
)


class Study:
    """Runs are stored under ``output``, so an interrupted study takes up where it stopped."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        sizes = parser.add_mutually_exclusive_group()
        sizes.add_argument("--full", action="store_true", help="the paper's sizes")
        sizes.add_argument("--tiny", action="store_true", help="a smoke test")
        parser.add_argument("-o", "--output", type=Path, help=f"default: output/{name}-SIZE")
        flags = parser.parse_args()
        self.size = "full" if flags.full else "tiny" if flags.tiny else "quick"
        self.output = flags.output or Path("output", f"{name}-{self.size}")
        self.output.mkdir(parents=True, exist_ok=True)

    def pick[T](self, tiny: T, quick: T, full: T) -> T:
        return {"tiny": tiny, "quick": quick, "full": full}[self.size]

    def fixed_step_case(self, name: str) -> fp.Case:
        """A case file at the paper's sizes, cut down unless the study is full."""
        tiny = {"particles.count": 4000, "particles.dt": 1e-4}
        return fp.Case.from_file(CASES / name, self.pick(tiny, {"particles.count": 50_000}, {}))

    def simulate(self, name: str, case: fp.Case) -> fp.Result:
        return fp.simulate(case, self.output / name, progress=True)

    def sweep(self, name: str, case: fp.Case, vary: dict, method: str = "solve") -> list[fp.Result]:
        untracked = case.updated({"particles.keep": 0})
        return fp.sweep(untracked, vary, self.output / name, method, progress=True).results

    def save(self, figure: Figure, name: str) -> None:
        for suffix in ("png", "pdf"):
            figure.savefig(self.output / f"{name}.{suffix}")
        plt.close(figure)

    def record(self, numbers: dict[str, Any]) -> None:
        text = json.dumps(numbers, indent=1, default=lambda array: array.tolist())
        (self.output / "numbers.json").write_text(text)
        print(f"Wrote figures and numbers.json in {self.output}")


def draw_rings(axes: Axes, case: fp.Case) -> None:
    for radius, line in ((case.cloak.inner_radius, "-"), (case.cloak.outer_radius, "--")):
        axes.add_patch(
            plt.Circle(case.centre, radius, fill=False, color=VERMILION, ls=line, lw=0.9)
        )
    axes.set(xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), aspect="equal", xlabel="x", ylabel="y")


def draw_snapshot(axes: Axes, result: fp.Result, moment: int) -> None:
    points = result.particles.tracks.snapshots[moment]
    points = points[np.isfinite(points[:, 0])]
    size = np.clip(4000 / max(len(points), 1), 0.02, 1.5)
    opacity = min(1, 200_000 / max(len(points), 1))
    axes.scatter(*points.T, s=size, alpha=opacity, color=BLUE, linewidths=0, rasterized=True)
    draw_rings(axes, result.case)


def draw_histogram(axes: Axes, result: fp.Result, moment: int, **look: Any) -> None:
    particles = result.particles
    values, errors = particles.arrival[moment], particles.arrival_stderr[moment]
    axes.errorbar(result.bin_centres, values, errors, elinewidth=0.7, **{"fmt": "o"} | look)
    axes.set(xlabel="x", ylabel="Π(x; t)")
