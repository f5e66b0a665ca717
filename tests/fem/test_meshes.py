import gmsh
import pytest
from support import ROOT, case, largest

import fpcloak as fp
from fpcloak.validation.reference import references

SOURCE = (ROOT / "meshes/cloak.geo").read_text()
REFERENCE = references()["regularised-alpha-0.0"]


def meshed(tmp_path, source=SOURCE, version=4.1, binary=0, order=1, name="mesh.msh"):
    (tmp_path / "mesh.geo").write_text(source)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(tmp_path / "mesh.geo"))
        for key, value in {
            "MshFileVersion": version,
            "Binary": binary,
            "ElementOrder": order,
        }.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    return tmp_path / name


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


EXTRA_GROUPS = """
Physical Surface("domain") = {1, 2, 3}; Physical Surface(77) = {2};
Physical Curve("walls") = {1:4}; Physical Curve("cloak") = {10:13}; Physical Point("probe") = {1};
"""


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        (EXTRA_GROUPS, {"version": 2.2}),
        (EXTRA_GROUPS, {"version": 4.1}),
        ("Mesh.SaveParametric = 1;", {"version": 2.2}),
        ("Mesh.SaveParametric = 1; Mesh.SaveAll = 1;", {"binary": 1}),
        ("", {"version": 4.0}),
        ("", {"name": "mesh.msh2"}),
        ("", {"name": "mesh.med"}),
        ("Mesh.SaveGroupsOfElements = 1;", {"name": "mesh.unv"}),
    ],
)
def test_meshes_as_gmsh_writes_them(tmp_path, extra, options):
    assert error_on(meshed(tmp_path, SOURCE + extra, **options)) < 1e-4


@pytest.mark.parametrize("binary", [0, 1])
def test_a_mesh_that_was_scaled_when_saved(tmp_path, binary):
    mesh = meshed(tmp_path, SOURCE + "Mesh.ScalingFactor = 1e-5;", binary=binary)
    units = {"box_size": 1e-5, "box_diffusivity": 1e-12, "output_times": [50]}
    fem = fp.solve(case(cloak_epsilon=1e-6, fem_mesh=mesh, **units)).fem
    assert fem.absorbed[0] == pytest.approx(0.591844, abs=1e-5)


def test_a_script_beside_the_mesh_is_not_run(tmp_path):
    mesh = meshed(tmp_path)
    mesh.write_bytes(b"\xef\xbb\xbf\n" + mesh.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "mesh.msh.opt").write_text("Delete Physicals;\n")
    assert error_on(mesh) < 1e-4


OWN_CIRCLE = """
Geometry.AutoCoherence = 0;
For k In {0:3}
  Point(40 + k) = {R2 * Cos(k * Pi/2), R2 * Sin(k * Pi/2), 0, near / 2};
EndFor
For k In {0:3}
  Circle(40 + k) = {40 + k, 5, 40 + (k + 1) % 4};
EndFor
Curve Loop(90) = {40:43}; Plane Surface(2) = {90, 3};
"""


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SOURCE + "Mesh.SaveAll = 1;", "Mesh.SaveAll"),
        (SOURCE + "Translate{0.5, 0.5, 0}{Surface{1:3};}", r"origin.*by \(-0.5, -0.5\)"),
        (SOURCE.replace("Plane Surface(2) = {2, 3};", OWN_CIRCLE), "not joined at radius 0.35"),
    ],
    ids=["untagged", "shifted", "unjoined"],
)
def test_the_true_cause_is_named(tmp_path, source, message):
    with pytest.raises(fp.InputError, match=message):
        error_on(meshed(tmp_path, source, version=2.2))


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
