"""Time reading, mending and drawing a surface of uneven triangles, in each format.

python benchmarks/surface_files.py [triangles]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from scipy.spatial import ConvexHull

import fpcloak as fp
from fpcloak.inputs.surface_file import read_surface_file
from fpcloak.report.medium_figures import medium_plot
from fpcloak.report.plots import write_picture


def timed(step: str, work: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
    start = time.perf_counter()
    done = work(*arguments, **keys)
    print(f"{step:28}{time.perf_counter() - start:6.2f} s")
    return done


def main(triangles: int = 200_000) -> None:
    points = np.random.default_rng(0).normal(size=(triangles // 2 + 2, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    sphere = pyvista.PolyData.from_regular_faces(points, faces)
    with tempfile.TemporaryDirectory() as directory:
        for name in ("binary.stl", "text.stl", "binary.ply", "text.ply", "text.obj"):
            sphere.save(path := Path(directory, name), binary=name.startswith("binary"))
            timed(f"read {name}", read_surface_file, path)
        keys = {"outside": True, "boundary": "reflecting", "name": "cell"}
        cell = timed("read and mend binary.stl", fp.Surface, Path(directory, "binary.stl"), **keys)
        window = fp.Disc([0, 0, 1], 0.2, within="cell", boundary="absorbing", name="window")
        keys = {"box": fp.Box(2.5, dimension=3), "source": fp.Source("uniform")}
        case = timed("build the case", fp.Case, regions=[cell, window], **keys)
        picture = Path(directory, "medium.png")
        timed("draw the medium", lambda: write_picture(picture, medium_plot(case).panels))
    print(*cell.notes)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
