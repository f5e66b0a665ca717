"""The user's mesh names its own regions and boundaries."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from support import imbalance, largest

import fpcloak as fp
from fpcloak.runtime.gmsh_session import gmsh_model

CLOSED = fp.Box(2, 0.5, left="reflecting", right="reflecting", bottom="reflecting")


def write(path, surfaces, curves, size=0.25, options=None):
    """Polygons that share their common sides, and named runs of those sides."""
    with gmsh_model({"Mesh.MeshSizeMax": size} | (options or {})) as gmsh:
        geo, points, lines = gmsh.model.geo, {}, {}

        def sides(vertices):
            for vertex in map(tuple, vertices):
                points[vertex] = points.get(vertex) or geo.addPoint(*vertex, 0)
            tags = [points[tuple(vertex)] for vertex in vertices]
            for start, end in pairwise(tags):
                if (start, end) not in lines:
                    lines[start, end] = geo.addLine(start, end)
                    lines[end, start] = -lines[start, end]
                yield lines[start, end]

        groups = {}
        for name, rings in surfaces.items():
            loops = [geo.addCurveLoop(list(sides([*ring, ring[0]]))) for ring in rings]
            groups[2, name] = [geo.addPlaneSurface(loops)]
        groups |= {(1, name): list(map(abs, sides(run))) for name, run in curves.items()}
        geo.synchronize()
        for (dimension, name), tags in groups.items():
            if name:
                gmsh.model.addPhysicalGroup(dimension, tags, name=name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def turned(*points):
    return np.array(points) @ [[0.8, 0.6], [-0.6, 0.8]]


def strip(low, high):
    return turned([low, -0.2], [high, -0.2], [high, 0.2], [low, 0.2])


SLANTED = {"inlet": [strip(-0.8, 0)], "Slow_Gel": [strip(0, 0.8)]}
ENDS = {"outlet": turned([0.8, -0.2], [0.8, 0.2]), "joint": turned([0, -0.2], [0, 0.2])}


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    return write(tmp_path_factory.mktemp("mesh") / "channel.msh", SLANTED, ENDS)


def case_on(mesh, *regions, box=CLOSED, source=None):
    return fp.Case(
        box=box,
        regions=regions,
        source=source or fp.Source("uniform"),
        times=[0.5, 3],
        bins=4,
        fem=fp.FemSettings(1e-3, mesh=mesh),
        particles=fp.ParticleSettings(8000),
    )


def through(mesh, outlet="absorbing"):
    return case_on(
        mesh,
        fp.MeshGroup("inlet"),
        fp.MeshGroup("slow gel", diffusivity=0.2),
        fp.MeshGroup("outlet", boundary=outlet),
        source=fp.Source(region="inlet"),
    )


def test_a_slanted_channel_of_two_media(channel):
    """Under Itô, D T″ = −1 along it, and D T′ = −κT at a reactive end."""
    both = fp.compare(through(channel, 1.5), threads=1)
    slope = 0.8 / 0.5 + 0.8 / 0.2
    at_end = 0.2 * slope / 1.5
    exact = at_end + 0.8**2 * (1 / 3 / 0.5 + 1 / 0.5 + 1 / 2 / 0.2)
    assert both.fem.passage["outlet"].mean_time == pytest.approx(exact, rel=1e-5)
    assert both.verdict == "agree" and imbalance(both.fem) < 1e-9


SQUARE = [[-1, -1], [0, -1], [1, -1], [1, 1], [-1, 1]]
CORE = [[-0.3, -0.2], [0.4, -0.1], [0.1, 0.5]]


@pytest.mark.parametrize("content", [{"diffusivity": [0.3, 0.1, 0.2]}, {"boundary": "absorbing"}])
def test_a_group_of_cells_is_its_polygon(tmp_path, content):
    mesh = write(tmp_path / "m.msh", {"rest": [SQUARE, CORE], "core": [CORE]}, {})
    box = fp.Box(2, 0.5, left="reflecting", right="reflecting")
    named = fp.solve(case_on(mesh, fp.MeshGroup("core", **content), box=box)).fem
    drawn = fp.solve(case_on(None, fp.Polygon(CORE, name="core", **content), box=box)).fem
    assert largest(named.arrival - drawn.arrival) < 2e-3
    assert largest(named.absorbed - drawn.absorbed) < 1e-3


def test_curves_on_a_wall_and_round_a_hole(tmp_path):
    curves = {"gate": SQUARE[:2], "rim": [*CORE, CORE[0]]}
    mesh = write(tmp_path / "m.msh", {"rest": [SQUARE, CORE]}, curves)
    box = fp.Box(2, 0.5, left="reflecting", right="reflecting")
    rim = fp.MeshGroup("rim", boundary=2.0)
    named = fp.compare(case_on(mesh, fp.MeshGroup("gate", boundary="absorbing"), rim, box=box))
    drawn = fp.solve(case_on(None, fp.Polygon(CORE, name="rim", boundary=2.0), box=box)).fem
    taken = named.fem.absorbed_by_wall
    assert named.verdict == "agree" and taken["gate"].min() > 0.1
    assert largest(taken["rim"] - drawn.absorbed_by_wall["rim"]) < 1e-3
    assert largest(taken["gate"] + taken["bottom"] - drawn.absorbed_by_wall["bottom"]) < 1e-3


def test_a_round_domain_that_touches_the_box(tmp_path):
    """From the middle of a disc the mean exit time is R²/4D, and a polygon lies between two."""
    angles = np.arange(24) * np.pi / 12
    ring = np.column_stack([np.cos(angles), np.sin(angles)]).tolist()
    mesh = write(tmp_path / "m.msh", {"cell": [ring]}, {"membrane": [*ring, ring[0]]}, size=0.3)
    membrane = fp.MeshGroup("membrane", boundary="absorbing")
    both = fp.compare(
        case_on(mesh, membrane, box=fp.Box(2, 0.5), source=fp.Source("point", [0, 0]))
    )
    passage = both.fem.passage["membrane"]
    assert np.cos(np.pi / 24) ** 2 < passage.mean_time / 0.5 < 1
    assert both.verdict == "agree" and passage.share == pytest.approx(1)


def test_formats_and_cells_in_no_group(tmp_path, channel):
    def area(mesh):
        outside = case_on(mesh, fp.MeshGroup("outlet", boundary=1.0)).regions[-1]
        return 4 - outside.geometry().area.area

    old = {"Mesh.MshFileVersion": 2.2, "Mesh.Binary": 1, "Mesh.ElementOrder": 2}
    partly = {"inlet": SLANTED["inlet"], "": SLANTED["Slow_Gel"]}
    meshes = [
        channel,
        write(tmp_path / "old.msh", SLANTED, ENDS, options=old),
        write(tmp_path / "part.msh", partly, ENDS, options={"Mesh.SaveAll": 1}),
        write(
            tmp_path / "none.msh",
            {"": [strip(-0.8, 0.8)]},
            {"outlet": ENDS["outlet"]},
            options={"Mesh.SaveAll": 1},
        ),
    ]
    assert list(map(area, meshes)) == pytest.approx([0.64] * 4)


def test_a_stored_result_and_particles_need_no_mesh(tmp_path, channel):
    case = through(shutil.copy(channel, tmp_path / "copy.msh"))
    case = case.updated({"particles.count": 2000})
    solved = fp.solve(case, tmp_path / "out")
    (tmp_path / "copy.msh").unlink()
    stored = fp.load(tmp_path / "out")
    assert stored.case == case
    assert fp.judge(case, solved.fem, fp.simulate(stored.case).particles).verdict == "agree"
    with pytest.raises(fp.InputError, match=r"copy\.msh.*cannot be read"):
        fp.solve(stored.case)


def test_the_domain_stays_when_the_box_grows(channel):
    larger = through(channel).updated({"box.size": 4})
    beyond = larger.general.zone_at(np.array([[0.4, 0.4], [0.2, -0.2]]))
    assert not np.isin(beyond, list(larger.general.materials)).any()


def test_mistakes(channel):
    outlet = fp.MeshGroup("outlet", boundary="absorbing")
    mistakes = {
        "mean 'outlet'": lambda: case_on(channel, fp.MeshGroup("outlt", boundary=1.0)),
        "written only for": lambda: fp.write_mesh(through(channel), channel.with_stem("new")),
        "is a curve": lambda: case_on(channel, fp.MeshGroup("outlet", diffusivity=1)),
        "through the inside": lambda: case_on(channel, fp.MeshGroup("joint", boundary=1.0)),
        r"beyond the box.*box\.size": lambda: case_on(channel, outlet, box=fp.Box()),
        "no medium reaches it": lambda: fp.solve(case_on(channel, outlet, source=fp.Source())),
        "Write it as 'Top'": lambda: fp.MeshGroup("top", boundary=1.0),
        "name one of its groups": lambda: fp.solve(
            case_on(channel, fp.Rectangle([0, 0], 4, diffusivity=1))
        ),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(fp.InputError, match=message):
            mistake()


def test_a_source_on_a_named_curve(tmp_path):
    ends = {"outlet": ENDS["outlet"], "entry": turned([-0.8, -0.2], [-0.8, 0.2])}
    mesh = write(tmp_path / "channel.msh", SLANTED, ends)
    outlet = fp.MeshGroup("outlet", boundary="absorbing")
    both = fp.compare(case_on(mesh, outlet, source=fp.Source(wall="entry")), threads=1)
    assert both.fem.mean_arrival_time == pytest.approx(1.6**2 / (2 * 0.5), rel=1e-5)
    assert both.verdict == "agree"
