"""Figures of the box: the density, and the particles."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.solutions import DensityField
from fpcloak.report import style
from fpcloak.report.wording import spread
from fpcloak.results.outcome import Outcome

_MOST_DOTS = 30_000
# In 3D, what is drawn lies within this share of the box's depth from the cloak's mid-plane.
SLAB = 0.05


def density_figure(result: Outcome) -> tuple[Figure, str]:
    """P over its mean in the box, so that all times share a scale; and which library drew it."""
    assert result.fem and result.fem.field
    case, field = result.case, result.fem.field
    moments = spread(len(result.times), style.MOST_PANELS)
    means = np.maximum(result.fem.remaining[moments], 1e-30) / np.prod(case.box.sides)
    relative = field.density[moments] / means[:, None]
    top = float(np.clip(np.percentile(relative[-1], 99.5), 2, 10))
    images = _rendered(field, relative, top, case)
    figure, row = style.panels(len(moments), sharey=True)
    width, height = case.box.sides[:2]
    for index, (axes, moment) in enumerate(zip(row, moments, strict=True)):
        if images is None:
            _draw_without_opengl(axes, field, relative[index], top, case)
        else:
            axes.imshow(images[index], extent=(-width / 2, width / 2, -height / 2, height / 2))
        style.frame_box(axes, case, style.VERMILION)
        axes.set_title(f"t = {result.times[moment]:g}")
    row[0].set_ylabel("y")
    scale = ScalarMappable(Normalize(0, top), style.COLOUR_MAP)
    figure.colorbar(scale, ax=row, label="P / mean P", extend="max", shrink=0.85)
    return (
        figure,
        "Matplotlib, because PyVista could not render here" if images is None else "PyVista",
    )


def _rendered(field: DensityField, values: Array, top: float, case: Case) -> Array | None:
    """PyVista's images. It runs in another process, since VTK aborts where OpenGL is missing."""
    length = case.box.length_scale
    try:
        with tempfile.TemporaryDirectory() as scratch:
            scene, images = Path(scratch, "scene.npz"), Path(scratch, "images.npy")
            np.savez(
                scene,
                points=field.points / length,
                cells=field.cells,
                values=values,
                top=top,
                sides=np.array(case.box.sides) / length,
                plane=case.centre[-1] / length,
                colour_map=style.COLOUR_MAP,
            )
            script = Path(__file__).with_name("render.py")
            subprocess.run(
                [sys.executable, "-P", script, scene, images],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=os.environ | {"MPLBACKEND": "agg"},
                timeout=120,
                check=True,
            )
            return np.load(images)
    except (OSError, subprocess.SubprocessError):
        return None


def _draw_without_opengl(
    axes: Axes, field: DensityField, values: Array, top: float, case: Case
) -> None:
    triangles = field.cells
    if case.box.dimension == 3:  # the faces of the cells that the mid-plane cuts
        above = field.points[field.cells, 2] > case.centre[2]
        cut = field.cells[above.any(axis=1) & ~above.all(axis=1)]
        triangles = np.concatenate([np.delete(cut, corner, axis=1) for corner in range(4)])
    mesh = Triangulation(field.points[:, 0], field.points[:, 1], triangles)
    axes.tripcolor(mesh, values, shading="gouraud", cmap=style.COLOUR_MAP, vmin=0, vmax=top)


def snapshot_figure(result: Outcome) -> Figure:
    assert result.particles and result.particles.tracks
    case, snapshots = result.case, result.particles.tracks.snapshots
    moments = spread(len(result.times), style.MOST_PANELS)
    figure, row = style.panels(len(moments), sharey=True)
    for axes, moment in zip(row, moments, strict=True):
        points = snapshots[moment][np.isfinite(snapshots[moment, :, 0])]
        if case.box.dimension == 3:
            points = points[np.abs(points[:, 2] - case.centre[2]) < SLAB * case.box.sides[2]]
        points = points[:_MOST_DOTS]
        size = float(np.clip(9000 / max(len(points), 1), 0.3, 3))
        axes.scatter(points[:, 0], points[:, 1], s=size, color=style.BLUE, linewidths=0)
        style.frame_box(axes, case, style.VERMILION)
        axes.set_title(f"t = {result.times[moment]:g}, {len(points):,} shown", fontsize=10)
    row[0].set_ylabel("y")
    return figure
