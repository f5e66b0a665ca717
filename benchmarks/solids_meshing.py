"""First meshes of random solids that overlap, touch and cross walls: failures, errors and times.

Usage: python benchmarks/solids_meshing.py [cases]

In every third case all measures are multiples of 0.1, so that surfaces are often tangent or flush.
Volumes and areas are set against the medium's own triangles, which are good to about 0.5%.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import bodies
from solid_meshes import WALLS, area, meshed, volumes

import fpcloak as fp

CONTENTS = [
    {"boundary": "absorbing"},
    {"boundary": "reflecting"},
    {"diffusivity": 2.0},
    {"diffusivity": 0.3, "membrane": 2.0},
    {"potential": 1.0},
]


def random_solid(rng, on_grid, keys):
    def measures(low, high, count=None):
        drawn = rng.uniform(low, high, count)
        return np.round(drawn, 1) if on_grid else drawn

    centre, turn = measures(-0.4, 0.4, 3), rng.normal(size=3) * (not on_grid)
    match rng.integers(5):
        case 0:
            return fp.Disc(centre, measures(0.06, 0.35), **keys)
        case 1:
            return fp.Ellipsoid(centre, measures(0.08, 0.35, 3), turn, **keys)
        case 2:
            return fp.Cuboid(centre, 2 * measures(0.06, 0.3, 3), turn, **keys)
        case 3:
            axis = measures(0.2, 0.6) * np.eye(3)[rng.integers(3)] if on_grid else turn / 4
            return fp.Cylinder(centre, centre + axis, measures(0.06, 0.25), **keys)
    points, faces = bodies.ball(rng.choice([12, 60, 400]), rng.integers(1000))
    return fp.Surface(vertices=centre + rng.uniform(0.1, 0.35) * points, faces=faces, **keys)


def random_case(seed):
    rng, regions = np.random.default_rng(seed), []
    for number in range(rng.integers(2, 5)):
        keys = CONTENTS[rng.integers(5)] | {"name": f"solid{number}"}
        if number and rng.random() < 0.1:
            keys["within"] = f"solid{rng.integers(number)}"
        regions.append(random_solid(rng, seed % 3 == 0, keys))
    walls = dict.fromkeys(WALLS, "periodic" if seed % 4 == 1 else "reflecting")
    box = fp.Box(dimension=3, **walls | {"bottom": "absorbing", "top": "reflecting"})
    return fp.Case(box=box, regions=regions, source=fp.Source("uniform"))


def differences(mesh, scaled):
    """The relative difference of the volume, and the largest of the areas of named surfaces."""
    medium, areas = scaled.case.general, [0.0]
    faces = medium.faces
    for number, zone in enumerate(medium.zones):
        shown = (faces.filled & (faces.sides[:, ::-1] == number)).any(axis=1) & faces.acts
        if (own := faces.areas[shown].sum()) > 0.01 and zone.name != "medium":
            areas.append(abs(area(mesh, scaled, zone.name) / own - 1))
    return abs(sum(volumes(mesh, scaled).values()) / faces.cell_volumes.sum() - 1), max(areas)


def main(count):
    rows, failures = [], 0
    for seed in range(count):
        try:
            case = random_case(seed)
        except fp.InputError:
            continue
        start = time.perf_counter()
        try:
            mesh, scaled = meshed(case)
        except fp.FpcloakError as error:
            failures += 1
            print(f"case {seed}: {error}")
            continue
        seconds = time.perf_counter() - start
        rows.append([len(mesh.cells), seconds, mesh.misplaced, *differences(mesh, scaled)])
    print(f"{len(rows)} cases meshed, and {failures} refused")
    for name, column in zip(
        ("cells", "seconds", "misplaced", "volume", "area"), np.transpose(rows), strict=True
    ):
        print(f"{name:10} median {np.median(column):<9.3g} largest {column.max():.3g}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
