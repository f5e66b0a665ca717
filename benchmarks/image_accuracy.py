"""True errors over estimated ones, on generated images and their own grids.

    python benchmarks/image_accuracy.py [passage] [conductance] [particles] [edges] [fields]

In 2D the truth is the solution on a mesh. In 3D it is extrapolated from a finer grid.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from images import PORES, blobs, image_case, with_inclusions

SIDES = {2: 32, 3: 24}


def media(dimension, side=None):
    """Name → image, labels and keys. They differ in how sharp their corners are."""
    shape, open_share = (side or SIDES[dimension],) * dimension, 0.78 if dimension == 2 else 0.45
    pores, index = blobs(shape, 1.5, open_share), np.indices(shape)
    specks = (np.random.default_rng(1).random(shape) > 0.04).astype(np.uint8)
    plates = ~((index[-2] % 6 == 3) & ((index[-1] + index[-2]) % 12 < 9))
    squares = (index // 4).sum(axis=0) % 2
    flat = {"box_size": [1.0, 0.25, 1.0][:dimension]}
    return {
        "smooth pores": (blobs(shape, 3, open_share, 1), PORES, {}),
        "pores": (pores, PORES, {}),
        "rough pores": (blobs(shape, 0.7, open_share, 3), PORES, {}),
        "flat voxels": (pores, PORES, flat),
        "specks": (specks, PORES, {}),
        "flat specks": (specks, PORES, {"box_size": [0.4, 1.0, 0.4][:dimension]}),
        "stairs": (((index[-2] - index[-1]) % 8 < 2).astype(np.uint8), PORES, {}),
        "plates": (plates.astype(np.uint8), PORES, {}),
        "contrast 10": (blobs(shape, 1.5, 0.5), {0: 0.1, 1: 1.0}, {}),
        "contrast 1000": (blobs(shape, 2, 0.7), {0: 1e-3, 1: 1.0}, {}),
        "fast specks": (specks, {0: 100.0, 1: 1.0}, {}),
        "chessboard": (squares, {0: 0.1, 1: 1.0}, {}),
        "Itô": (pores, {0: 0.2, 1: 1.0}, {"dynamics_form": "ito"}),
        "membranes": (pores, {0: {"membrane": 10.0, "potential": -1.0}, 1: 1.0}, {}),
    }


def sinks_and_sources(side=None):
    pores = media(2, side)["pores"][0]
    targets, specks = with_inclusions(pores, 0.02), media(2, side)["specks"][0]
    point = {"source_kind": "point", "source_position": [0.11, -0.2]}
    return {
        "targets": (targets, PORES | {2: "absorbing"}, {}),
        "reactive targets": (targets, PORES | {2: {"boundary": 20.0}}, {}),
        "absorbing specks": (specks, {0: "absorbing", 1: 1.0}, {"source_kind": "uniform"}),
        "decay": (pores, {0: {"decay": 300.0}, 1: 1.0}, {}),
        "point source": (pores, {0: 0.3, 1: 1.0}, point),
        "periodic": (pores, PORES, {"box_left": "periodic", "box_right": "periodic"}),
    }


def passage():
    print(f"{'2D passage':18} cuts  estimate  true/estimate: A     Π  mean  variance  density")
    for name, (image, labels, keys) in (media(2) | sinks_and_sources()).items():
        keys = {"box_bottom": "absorbing", "output_times": [0.01, 0.1, 0.5, 3]} | keys
        truth = fp.solve(image_case(image, labels, fem_image_grid=False, **keys)).fem
        for tolerance in (0.05, 3e-3):
            case = image_case(
                image, labels, fem_tolerance=tolerance, fem_max_unknowns=10**5, **keys
            )
            fem = fp.solve(case).fem
            ratios = "  ".join(f"{ratio:5.2f}" for ratio in passage_ratios(case, fem, truth))
            print(f"{name:18} {max(fem.cuts):4}  {fem.error_estimate:8.1e}  {'':11}{ratios}")


def passage_ratios(case, fem, truth):
    def moment(name):
        pairs = ((fem.passage[sink], truth.passage[sink]) for sink in case.sinks)
        return max(
            abs(getattr(own, name) - getattr(true, name)) / getattr(own, f"{name}_error")
            for own, true in pairs
            if own.variance and true.variance
        )

    times = fem.curves.times[fem.curves.times > truth.curves.times[0]]
    curves = [fem.absorbed_at(times, s) - truth.absorbed_at(times, s) for s in case.sinks]
    points = np.random.default_rng(0).uniform(*case.box.bounds, (4000, 2))
    gaps = [fem.density_at(points, t) - truth.density_at(points, t) for t in case.times]
    density = np.abs(gaps).mean(axis=1) * np.prod(case.box.sides) / fem.density_error
    fractions, arrival = (np.abs(gap).max() for gap in (curves, fem.arrival - truth.arrival))
    of_all = fractions / fem.fraction_error, arrival / fem.error_estimate
    return *of_all, moment("mean_time"), moment("variance"), density.max()


def conductance():
    print(f"{'conductance':22} cuts  estimate  true error  true/estimate")
    for dimension in (2, 3):
        for name, (image, labels, keys) in media(dimension).items():

            def solved(image=image, labels=labels, keys=keys, **more):
                case = image_case(image, labels, **keys, **more)
                return fp.transport(case, across="y", method="solve").fem

            found = [solved(fem_mesh_size=1 / len(image) / cuts) for cuts in (1, 2, 3)]
            if dimension == 2:
                truth = solved(fem_image_grid=False).conductance
            else:
                second, third = (each.conductance for each in found[1:])
                truth = third + (third - second) / (1.5 ** (4 / 3) - 1)
            for fem in found[:2]:
                error = fem.conductance / truth - 1
                assert fem.bounds[0] < truth < fem.bounds[1]
                print(
                    f"{dimension}D {name:19} {max(fem.cuts):4}  {fem.error_estimate:8.2%}  "
                    f"{error:+10.2%}  {abs(error) / fem.error_estimate:13.2f}",
                    flush=True,
                )


def particles():
    print(f"{'3D particles':18} bias of the mean time  largest gap in A  the elements' error")
    for name in ("smooth pores", "rough pores", "contrast 10"):
        image, labels, keys = media(3)[name]
        keys = keys | {"box_bottom": "absorbing", "output_times": [0.3, 0.6, 1, 2, 100]}
        case = image_case(image, labels, fem_mesh_size=0.5 / len(image), **keys)
        fem, counted = fp.solve(case).fem, fp.simulate(case).particles
        true, found = fem.passage["bottom"].mean_time, counted.passage["bottom"]
        print(
            f"{name:18} {found.mean_time / true - 1:+12.2%} ± {found.mean_time_stderr / true:.2%}  "
            f"{np.abs(counted.absorbed - fem.absorbed).max():16.4f}  {fem.fraction_error:19.4f}"
        )


def edges():
    """Print the particles' bias at features of one voxel, and in a checkerboard."""
    print(f"{'particles':24} bias of the mean time")
    for dimension, name in product((2, 3), ("speck", "line", "patch", "reactive patch", "neck")):
        if (dimension, name) == (2, "line"):
            continue
        tile = np.ones((4,) * dimension, int)
        tile[1] = name in ("speck", "line")
        tile[(1,) * (2 if name == "line" else dimension)] = 1 if name == "neck" else 2
        if name == "neck":  # the way to a layer that absorbs
            tile = np.concatenate(
                [np.ones_like(tile[:2]), tile[:3], 2 + 0 * tile[:1], 0 * tile[:2]]
            )
        size = [count / 32 for count in tile.shape[::-1]]
        labels = PORES | {2: {"boundary": 320.0} if "reactive" in name else "absorbing"}
        keys = {"source_kind": "uniform", "output_times": [1.0], "particles_count": 100_000}
        finer = {"fem_image_grid": False} if dimension == 2 else {"fem_mesh_size": 1 / 32 / 12}
        truth = fp.solve(image_case(tile, labels, "periodic", box_size=size, **keys | finer)).fem
        image = np.tile(tile, [32 // count for count in tile.shape])
        found = fp.simulate(image_case(image, labels, "periodic", **keys)).particles
        true, passage = truth.mean_arrival_time, found.passage["label-2"]
        print(
            f"{dimension}D {name:21} {passage.mean_time / true - 1:+.2%} ± "
            f"{passage.mean_time_stderr / true:.2%}",
            flush=True,
        )
    print(f"{'checkerboard':14} A by a mesh      particles' bias    the grid's true/estimate")
    for contrast in (6, 30, 100):
        keys = {"box_left": "periodic", "box_right": "periodic", "box_bottom": "absorbing"}
        keys |= {"output_times": [0.3 / contrast**0.5], "fem_max_unknowns": 20_000}
        case = image_case([[0, 1], [1, 0]], {0: 1.0, 1: contrast}, **keys)
        graded = {"fem.image_grid": False, "fem.tolerance": 1e-3, "fem.max_unknowns": 10**6}
        truth, result = fp.solve(case.updated(graded)).fem, fp.compare(case)
        (true,), (counted,) = truth.absorbed, result.particles.absorbed
        print(
            f"{contrast:<14} {true:.4f} ± {truth.error_estimate:.4f}  {counted - true:+.4f} ± "
            f"{result.particles.stderr(true):.4f}   "
            f"{abs(result.fem.absorbed[0] - true) / result.fem.fraction_error:.2f}",
            flush=True,
        )


def fields():
    """Print the true errors of the exit time and the steady state over their estimates."""
    print(f"{'2D fields':18} true/estimate: exit time  steady state")
    for name, (image, labels, keys) in (media(2, side=16) | sinks_and_sources(side=16)).items():
        keys = {"box_bottom": "absorbing", "output_times": [0.5]} | keys
        meshed = image_case(image, labels, fem_image_grid=False, fem_tolerance=1e-3, **keys)
        truth = fp.solve(meshed).fem
        fem = fp.solve(image_case(image, labels, fem_max_unknowns=20_000, **keys)).fem
        points = np.random.default_rng(0).uniform(*meshed.box.bounds, (40_000, 2))
        of_time = np.nanmax(np.abs(fem.exit_time_at(points) - truth.exit_time_at(points)))
        steady = truth.steady_at(points)
        of_steady = np.nansum(np.abs(fem.steady_at(points) - steady)) / np.nansum(steady)
        print(
            f"{name:33} {of_time / fem.exit_time_error:9.2f} {of_steady / fem.steady_error:13.2f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (passage, conductance, particles, edges, fields)}
    for name in sys.argv[1:] or parts:
        parts[name]()
