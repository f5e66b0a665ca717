"""The files that the manual's examples name, and that a reader would bring.

To give a page a file, add a function under ``@before(page, words)``. It is called in the working
directory, with the text of the example, before each example on that page that has those words.
"""

import shutil
import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyvista
import tifffile
from arrivals import collapsing_rates, decision, drawn_from, joined, trials
from bodies import ball, write_bar
from movies import write_cell_movie
from PIL import Image
from support import ROOT

_WRITERS = defaultdict(list)


def before(page, words):
    def register(write):
        _WRITERS[page].append((words, write))
        return write

    return register


def write_files_for(page, example):
    """A page goes by its name, or a README by its folder. Released copies share its files."""
    for words, write in _WRITERS[page.parent.name if page.stem == "README" else page.stem]:
        if words in example:
            write(example)


def save_columns(name, columns, separator=","):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))


def grains(side):
    """Return the greys of a stack of bright cubes, with dark pores between them."""
    solid = np.arange(side) % 6 >= 3
    return np.where(solid[:, None, None] & solid[:, None] & solid, 200, 30).astype(np.uint8)


@before("media", "flow.txt")
def a_diffusivity_and_a_flow(example):
    box = tomllib.loads(example).get("box", {})
    size, diffusivity = box.get("size", 1), box.get("diffusivity", 1)
    np.savetxt("d.csv", diffusivity / 1e-12 * np.linspace(1, 0.6, 6)[:, None] * np.ones(6))
    x, y = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(-0.5, 0.5, 9)]))
    u, v = diffusivity / size * np.array([0.5 - y, np.full_like(y, -1.1)])
    save_columns("flow.txt", {"x": size * x, "y": size * y, "u": u, "v": v}, " ")


@before("media", "cells.png")
def a_cell_with_a_nucleus(_):
    pixels = np.full((8, 8), 255, np.uint8)
    pixels[2:6, 1:5], pixels[3:5, 2:4], pixels[3:5, 6] = 100, 200, 0
    Image.fromarray(pixels).save("cells.png")


@before("media", "mask.png")
def a_mask_and_its_greys(_):
    pixels = np.full((8, 8), 128, np.uint8)
    pixels[2:6, 1:5], pixels[3:5, 6] = 255, 0
    Image.fromarray(pixels).save("mask.png")
    tifffile.imwrite("d.tif", np.linspace(0.4, 0.8, 64, dtype=np.float32).reshape(8, 8))


@before("find-a-tortuosity", "scan.tif")
@before("images", "scan.tif")
def a_scan(_):
    tifffile.imwrite("scan.tif", grains(132))


@before("fit-a-drift", "decision.toml trials.csv")
def choices_between_collapsing_bounds(_):
    parts = []
    for seed, coh in enumerate((0.03, 0.25)):
        made = drawn_from(*collapsing_rates(10, 2, 1.2, 1.5, coh, 1.2, 600), 1500, seed)
        columns = {"rt": made["time"] + 0.25, "correct": 1 * (made["sink"] == "right")}
        parts.append(columns | {"coh": np.full(1500, coh)})
    save_columns("trials.csv", joined(*parts))


@before("fit-a-frap", "mask.tif")
def a_cell_and_its_movie(_):
    write_cell_movie()


@before("map-from-tracks", "tracks.csv")
def tracks_around_a_slow_spot(_):
    """Euler's steps are enough for so smooth a medium, and need no compiler."""
    random, steps = np.random.default_rng(0), 40
    paths = [random.uniform(0, 2, (150, 2))]
    for _ in range(10 * steps):
        squares = np.sum((paths[-1] - [1.4, 1.0]) ** 2, axis=1, keepdims=True)
        spreads = np.sqrt(2 * 2 * np.exp(-1.2 * np.exp(-squares / 0.3)) * 0.04 / steps)
        paths.append(2 - np.abs(2 - np.abs(paths[-1] + spreads * random.normal(size=(150, 2)))))
    frame, particle = np.indices((11, 150)).reshape(2, -1)
    x, y = (np.array(paths[::steps]).reshape(-1, 2).T / 0.1).round(3)
    save_columns("tracks.csv", {"particle": particle, "frame": frame, "x": x, "y": y})


@before("meshes", "channel.msh")
def a_channel_with_named_groups(_):
    import gmsh

    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
        shapes = gmsh.model.occ
        inlet = shapes.addRectangle(-0.2, 0.3, 0, 0.4, 0.2)
        channel = shapes.addRectangle(-0.2, -0.4, 0, 0.4, 0.7)
        shapes.fragment([(2, inlet)], [(2, channel)])
        shapes.synchronize()
        ((_, outlet),) = gmsh.model.getEntitiesInBoundingBox(-1, -0.41, -1, 1, -0.39, 1, dim=1)
        gmsh.model.addPhysicalGroup(2, [inlet], name="inlet")
        gmsh.model.addPhysicalGroup(2, [channel], name="channel")
        gmsh.model.addPhysicalGroup(1, [outlet], name="outlet")
        gmsh.model.mesh.generate(2)
        gmsh.write("channel.msh")
    finally:
        gmsh.finalize()


@before("fitting", "fit case.toml trials.csv")
def choices_and_their_times(_):
    shutil.copy(ROOT / "tests/data/format-1-search/choice.toml", "case.toml")
    made = trials(decision(), 400, seed=1, delay=0.3, outliers=0.02, coherences=(0.05, 0.2))
    save_columns("trials.csv", made)


@before("fitting", "optimise case.toml")
def a_trap_in_a_shell(_):
    disc = '[[region]]\nname = "{}"\nshape = "disc"\ncentre = [0, 0]\nradius = {}\n{}\n'.format
    Path("case.toml").write_text(
        '[dynamics]\nform = "fick"\n'
        + disc("shell", 0.3, "diffusivity = 1.0")
        + disc("trap", 0.1, 'boundary = "absorbing"')
    )


@before("solids", "cell.stl")
def a_cell_in_nanometres(_):
    points, faces = ball(40)
    pyvista.PolyData.from_regular_faces(900 * points, faces).save("cell.stl")


@before("solids", "bar.msh")
def a_bar_of_two_halves(_):
    write_bar(Path("bar.msh"))
