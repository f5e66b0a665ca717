import gmsh
import pytest
from support import ROOT, case, largest

import fpcloak as fp
from fpcloak.validation.reference import references

SOURCE = (ROOT / "meshes/cloak.geo").read_text()
REFERENCE = references()["regularised-alpha-0.0"]


def meshed(tmp_path, source=SOURCE, version=4.1, binary=0, order=1):
    (tmp_path / "mesh.geo").write_text(source)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(tmp_path / "mesh.geo"))
        for name, value in {
            "MshFileVersion": version,
            "Binary": binary,
            "ElementOrder": order,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "mesh.msh"))
    finally:
        gmsh.finalize()
    return tmp_path / "mesh.msh"


def error_on(mesh, reference=REFERENCE):
    fem = fp.solve(reference.case.updated({"fem.mesh": mesh})).fem
    error = largest(fem.arrival - reference.arrival)
    assert error <= 2 * fem.error_estimate
    return error


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_every_format_is_read(tmp_path, version, binary, order):
    assert error_on(meshed(tmp_path, SOURCE, version, binary, order)) < 1e-4


def test_the_sample_serves_a_singular_cloak_too():
    assert error_on(ROOT / "meshes/cloak.msh", references()["alpha-0.0"]) < 1e-4


def test_an_ungraded_mesh_is_flagged_where_the_ring_matters():
    result = fp.solve(case(dynamics_form=0.5, fem_mesh=ROOT / "meshes/cloak.msh"))
    assert any("not graded" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["alpha-0.5", "alpha-1.0", "regularised-fick", "obstacle"])
def test_a_written_mesh_reads_back(tmp_path, name):
    fp.write_mesh(references()[name].case, tmp_path / "own.msh")
    assert error_on(tmp_path / "own.msh", references()[name]) < 1e-4


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Physical Curve("top") = {3};', "", "'top' is missing"),
        ('Physical Surface("cloak") = {2};', "", "'cloak' is missing"),
        ('("core") = {3}', '("core") = {2, 3}', "tagged twice"),
        ('("left") = {4}', '("left") = {4, 1}', "tagged twice"),
        ('("left") = {4}', '("left") = {4, 10}', "not all on the left wall"),
        (
            "Periodic Curve{2} = {4} Translate{L, 0, 0};",
            "Transfinite Curve{2} = 9;",
            "periodically",
        ),
        ("R2 = 0.35", "R2 = 0.36", "does not fit"),
        ("L = 1;", "L = 1.1;", "does not fit"),
        ("far = 0.2;", "far = 0.2; Mesh.RecombineAll = 1;", "triangles"),
    ],
)
def test_faults_are_named(tmp_path, version, old, new, message):
    assert old in SOURCE
    with pytest.raises(fp.InputError, match=message):
        error_on(meshed(tmp_path, SOURCE.replace(old, new), version))


@pytest.mark.parametrize("binary", [0, 1])
def test_a_truncated_file_is_named(tmp_path, binary):
    mesh = meshed(tmp_path, binary=binary)
    mesh.write_bytes(mesh.read_bytes()[:-900])
    with pytest.raises(fp.InputError, match="truncated"):
        error_on(mesh)


def test_a_gmsh_script_is_never_run(tmp_path):
    (tmp_path / "script.msh").write_text(SOURCE)
    with pytest.raises(fp.InputError, match=r"not a \.msh file"):
        error_on(tmp_path / "script.msh")
