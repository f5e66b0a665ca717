import dataclasses
import math

import pytest
from support import ROOT, case

import fpcloak as fp


def test_defaults_scale_with_the_box():
    tiny = case(box_size=1e-4, box_diffusivity=4e-13)
    assert tiny.cloak.outer_radius == pytest.approx(3.5e-5)
    assert tiny.times[-1] == pytest.approx(5e4)
    assert tiny.particles.dt == pytest.approx(0.25)
    assert tiny == fp.Case(box=fp.Box(1e-4, 4e-13))


def test_a_case_cannot_be_changed_but_can_be_copied():
    original = fp.Case()
    with pytest.raises(dataclasses.FrozenInstanceError):
        original.bins = 3
    assert original.updated({"cloak.epsilon": 0.1}).cloak == fp.NonlinearCloak(0.25, 0.35, 0.1)
    assert original.cloak.epsilon == 0


@pytest.mark.parametrize("kind", ["nonlinear", "linear", "volume", "layered", "obstacle", "none"])
def test_tables_round_trip(kind):
    tables = case(cloak_kind=kind, box_dimension=3, box_size=[1, 2, 3]).to_dict()
    assert fp.Case.from_dict(tables).to_dict() == tables


def test_the_template_is_the_default_case():
    assert fp.Case.from_file(ROOT / "fpcloak/template.toml") == fp.Case()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("form", ["Itô", "ITO"])
def test_files_as_people_save_them(tmp_path, encoding, form):
    text = f'[dynamics]\nform = "{form}"\n[particles]\ncount = 1e6\n[output]\ntimes = [2, 0.5]\n'
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    expected = fp.Case(times=[0.5, 2], particles=fp.ParticleSettings(1_000_000))
    assert fp.Case.from_file(tmp_path / "case.toml") == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cloak_epsilom": 0.1}, "cloak.epsilom.*'epsilon'"),
        ({"clock_kind": "none"}, "'cloak'"),
        ({"box_times": [1]}, r"belongs in \[output\]"),
        ({"dynamics_form": "stratonovic"}, "'stratonovich'"),
        ({"dynamics_form": 1.5}, "dynamics.form"),
        ({"dynamics_form": True}, "dynamics.form"),
        ({"box_size": math.nan}, "box.size"),
        ({"box_size": "big"}, "box.size"),
        ({"box_size": [1, 2, 3]}, "box.size"),
        ({"box_diffusivity": 0}, "box.diffusivity"),
        ({"box_left": "absorbing"}, "pairs"),
        ({"box_top": "absorbing"}, "line source"),
        ({"box_front": "absorbing"}, "3D"),
        ({"cloak_inner_radius": 0.35}, "inner_radius.*below.*outer_radius"),
        ({"cloak_centre": [0.15, 0]}, "touches the right wall"),
        ({"cloak_epsilon": 0.4}, "cloak.epsilon"),
        ({"cloak_layers": 3}, "cloak.layers has no meaning"),
        ({"cloak_kind": "obstacle", "cloak_epsilon": 0.1}, "cloak.epsilon has no meaning"),
        ({"cloak_kind": "layered", "cloak_layers": 10**6}, "cloak.layers"),
        ({"cloak_kind": "table"}, "cloak.file"),
        ({"cloak_kind": "python"}, "stored results"),
        ({"cloak_core_diffusivity": 0.1}, "cloak.core_diffusivity"),
        ({"source_kind": "point"}, "source.position"),
        ({"source_kind": "point", "source_position": [0, 0]}, "in the core"),
        ({"source_kind": "point", "source_position": [0, -0.5]}, "on the bottom wall"),
        ({"dynamics_mass": 1e-3, "dynamics_form": 0.5}, "dynamics.mass"),
        ({"output_times": []}, "output.times"),
        ({"output_times": [-1]}, "output.times"),
        ({"output_times": [1e12]}, "output.times.*units"),
        ({"output_bins": 1e9}, "output.bins"),
        ({"particles_count": 1.5}, "particles.count"),
        ({"particles_count": 10**400}, "particles.count"),
        ({"particles_bridge": "yes"}, "particles.bridge"),
        ({"fem_petsc_options": 3}, "fem.petsc_options"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(fp.InputError, match=message):
        case(**changes)


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        (fp.solve, {"dynamics_mass": 1e-3}, "dynamics.mass"),
        (fp.solve, {"fem_mesh_size": 1e-5}, "fem.max_unknowns"),
        (fp.solve, {"fem_mesh_size": 4e-3, "box_dimension": 3, "fem_max_unknowns": 2e8}, "GB"),
        (fp.solve, {"cloak_gain": "matched", "box_bottom": "reflecting"}, "matched"),
        (fp.solve, {"source_kind": "point", "source_position": [0, 0.2501]}, "source.position"),
        (fp.compare, {"particles_scheme": "paper", "dynamics_form": "fick"}, "adaptive"),
        (fp.simulate, {"particles_scheme": "paper", "particles_dt": 1e-12}, "particles.dt"),
    ],
)
def test_what_a_method_cannot_do_is_refused_at_once(method, changes, message):
    with pytest.raises(fp.InputError, match=message):
        method(case(**changes))
