"""The user's mesh of tetrahedra names its own regions and boundaries."""

import numpy as np
import pytest
from bodies import TURN, volume, write_bar

import fpcloak as fp
from fpcloak.model.geometry.triangle_soup import area_vectors
from fpcloak.report.case_warnings import case_warnings
from fpcloak.runtime.gmsh_session import gmsh_model

BOX = fp.Box(1.5, dimension=3, bottom="reflecting")
GEL, OUTLET = fp.MeshGroup("near", diffusivity=0.5), fp.MeshGroup("outlet", boundary="absorbing")


def case_of(mesh, *regions, box=BOX, **keys):
    keys = {"source": fp.Source("uniform"), "form": "fick", "times": [0.1, 0.5]} | keys
    return fp.Case(box=box, regions=regions, fem=fp.FemSettings(mesh=mesh), **keys)


@pytest.fixture(scope="module")
def bar(tmp_path_factory):
    return write_bar(tmp_path_factory.mktemp("bar") / "bar.msh")


@pytest.mark.parametrize(
    ("version", "binary", "order"), [(4.1, 0, 1), (4.1, 1, 2), (2.2, 0, 2), (2.2, 1, 1)]
)
def test_groups_are_solids_and_sheets_in_every_format(tmp_path, version, binary, order):
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary, "Mesh.ElementOrder": order}
    case = case_of(write_bar(tmp_path / "bar.msh", options), GEL, OUTLET)
    gel, outlet, exterior = (region.geometry() for region in case.regions)
    assert [volume(gel), volume(exterior)] == pytest.approx([0.08, 0.16])
    assert area_vectors(outlet.vertices[outlet.faces]).sum(0) == pytest.approx(0.16 * TURN[:, 0])
    assert case.regions[-1].outside and not case_warnings(case)


@pytest.mark.slow
def test_a_turned_bar_of_two_materials_has_the_time_of_its_line(bar):
    case = case_of(bar, GEL, OUTLET, source=fp.Source(wall="inlet"))
    # T = ∫ x/D dx from the inlet.
    assert fp.solve(case).fem.mean_arrival_time == pytest.approx(0.125 / 0.5 + 0.375, rel=1e-3)


def test_a_stored_case_needs_no_mesh_file(tmp_path):
    mesh = write_bar(tmp_path / "bar.msh")
    case = case_of(mesh, GEL, OUTLET)
    mesh.unlink()
    again = fp.Case.from_dict(case.to_dict())
    points = np.outer([-0.25, 0.25, 0.6], TURN[:, 0]) / 1.5
    zones = [again.general.zones[zone].name for zone in again.general.zone_at(points)]
    assert again == case and zones == ["near", "medium", "outside the mesh"]


def test_a_mesh_that_fills_the_box_has_no_outside(tmp_path):
    bounds = [[-0.5, 0.5], [-0.2, 0.2], [-0.2, 0.2]]
    closed = fp.Box(bounds=bounds, left="reflecting", right="reflecting")
    mesh = write_bar(tmp_path / "bar.msh", turned=False)
    assert len(case_of(mesh, GEL, box=closed).regions) == 1
    with pytest.raises(fp.InputError, match="'outlet' lies on a periodic wall"):
        case_of(mesh, OUTLET, box=fp.Box(bounds=bounds))


@pytest.mark.parametrize(
    ("region", "words"),
    [
        (fp.MeshGroup("septum", boundary="absorbing"), "through the inside"),
        (fp.MeshGroup("septum", membrane=1.0), "membrane belongs to the group of cells"),
        (fp.MeshGroup("outlet", diffusivity=2), "is a surface"),
        (fp.MeshGroup("outlets", boundary=1.0), "Did you mean 'outlet'"),
        (fp.MeshGroup("gel", diffusivity=2, outline="POLYHEDRON 0 AAAA"), "outline is damaged"),
    ],
)
def test_a_group_that_cannot_act_is_refused(bar, region, words):
    with pytest.raises(fp.InputError, match=words):
        case_of(bar, region)


def test_volumes_that_share_no_nodes_are_refused(tmp_path):
    with pytest.raises(fp.InputError, match=r"without sharing their nodes, at \(0, "):
        case_of(write_bar(tmp_path / "bar.msh", turned=False, joined=False), GEL)


def write_balls(path, radii, order=1):
    with gmsh_model({"Mesh.MeshSizeMin": 0.2, "Mesh.ElementOrder": order}) as gmsh:
        tags = [gmsh.model.occ.addSphere(0, 0, 0, radius) for radius in radii]
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, tags, name="near")
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    return path


def test_a_volume_that_is_buried_in_another_is_refused(tmp_path):
    with pytest.raises(fp.InputError, match="cells overlap"):
        case_of(write_balls(tmp_path / "balls.msh", [0.5, 0.2]), GEL)


def test_curved_cells_are_made_straight_aloud(tmp_path):
    case = case_of(write_balls(tmp_path / "ball.msh", [0.5], order=2), GEL)
    assert any("has curved cells" in warning for warning in case_warnings(case))
