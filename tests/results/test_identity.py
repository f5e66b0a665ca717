"""Stored work is reused for the same medium, mesh and inputs, and for no others."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import case

import fpcloak as fp
from fpcloak.model import identity
from fpcloak.model.identity import fingerprint
from fpcloak.model.keys import KEYS, with_changes


def stepped(jump, outside=0.05, bump=0.0, inner=0.1):
    def diffusivity(r):
        return np.where(r < jump, 1, outside) + bump * np.exp(-(((r - 0.0503) / 5e-5) ** 2))

    cloak = fp.ProfileCloak(inner, 0.35, diffusivity, diffusivity, jumps=[jump])
    return fp.Case(cloak=cloak, times=[0.5], particles=fp.ParticleSettings(count=2000))


def between(low, high):
    return st.integers(0, 1000).map(lambda step: low + (high - low) * step / 1000)


WALL = st.sampled_from(["absorbing", "reflecting"])
INPUTS = {
    "box.size": between(1, 2),
    "box.diffusivity": between(0.5, 2),
    **{f"box.{wall}": WALL for wall in ("left", "right", "bottom", "top")},
    "source.position": st.tuples(between(-0.4, 0.4), st.just(0.45)),
    "cloak.kind": st.sampled_from(["nonlinear", "linear", "volume", "layered"]),
    "cloak.inner_radius": between(0.2, 0.25),
    "cloak.outer_radius": between(0.3, 0.35),
    "cloak.epsilon": between(0.01, 0.1),
    "cloak.centre": st.tuples(between(-0.1, 0.1), between(-0.05, 0.05)),
    "cloak.gain": between(0.5, 2),
    "dynamics.form": st.sampled_from(["ito", "anti-ito", "fick"]),
    "dynamics.mass": between(0, 0.1),
    "output.times": st.tuples(between(0.1, 1)),
    "output.bins": st.integers(1, 50),
    "fem.tolerance": between(1e-6, 1e-3),
    "fem.degree": st.integers(1, 8),
    "fem.mesh_size": between(0.1, 0.3),
    "fem.krylov_size": st.integers(5, 50),
    "fem.small_fractions": st.booleans(),
    "fem.max_unknowns": st.integers(1000, 10**6),
    "fem.solver": st.sampled_from(["direct", "iterative"]),
    "fem.petsc_options": st.fixed_dictionaries({"ksp_rtol": between(1e-9, 1e-3)}),
    "particles.count": st.integers(1, 10**6),
    "particles.scheme": st.sampled_from(["adaptive", "paper"]),
    "particles.tolerance": between(1e-4, 1e-3),
    "particles.dt": between(1e-5, 1e-4),
    "particles.bridge": st.booleans(),
    "particles.seed": st.integers(0, 10**6),
    "particles.keep": st.integers(0, 1000),
}


def test_every_setting_of_the_methods_is_tried_below():
    keys = {f"{table}.{key}" for table in ("fem", "particles", "output") for key in KEYS[table]}
    assert keys - INPUTS.keys() == {"fem.mesh", "fem.image_grid"}  # they need other cases


@settings(max_examples=25)
@given(st.fixed_dictionaries(INPUTS), st.fixed_dictionaries(INPUTS))
def test_changing_any_one_input_changes_the_identity(first, second):
    def name(keys):
        return fingerprint(fp.Case.from_dict(with_changes({"source": {"kind": "point"}}, keys)))

    original = name(first)
    for key, value in second.items():
        assert (name(first | {key: value}) == original) == (value == first[key]), key


SHAPES = {
    "jump": between(0.12, 0.34),
    "outside": between(0.01, 0.9),
    "bump": between(0, 1),
    "inner": between(0.06, 0.1),
}


@pytest.mark.slow
@settings(max_examples=15)
@given(st.fixed_dictionaries(SHAPES), st.fixed_dictionaries(SHAPES))
def test_changing_a_function_anywhere_changes_the_identity(first, second):
    original = fingerprint(stepped(**first))
    for key, value in second.items():
        assert (fingerprint(stepped(**first | {key: value})) == original) == (value == first[key])


def test_lists_of_tables_count_in_order_and_their_files_are_labels():
    def keys(*regions):
        return dict(identity.named_tables(identity._without_labels({"region": list(regions)})))

    a, b = ({"diffusivity": {"file": name, "digest": "1"}} for name in "ab")
    assert keys(a, {"radius": 1}) == keys(b, {"radius": 1}) != keys({"radius": 1}, a)


def test_a_moved_jump_is_another_case(tmp_path):
    fp.simulate(stepped(0.12), tmp_path / "one")
    with pytest.raises(fp.InputError, match="another case"):
        fp.simulate(stepped(0.34), tmp_path / "one")
    fp.sweep(stepped(0.12), {"output.bins": [4]}, tmp_path / "many")
    with pytest.raises(fp.InputError, match="another case"):
        fp.sweep(stepped(0.34), {"output.bins": [4]}, tmp_path / "many")
    both = fp.sweep(stepped(0.34), {"output.bins": [4]}, tmp_path / "many", overwrite=True)
    assert both.results[0].fem.absorbed[0] == pytest.approx(0.46924, abs=1e-5)


def test_a_mesh_counts_by_its_content(tmp_path, monkeypatch):
    def on(path):
        return case(cloak_kind="none", fem_mesh=path, fem_degree=2, particles_count=100)

    def swept(path):
        done = fp.sweep(on(path), {"output.bins": [4]}, "sweep")
        return done.computed, done.results[0].fem.unknowns

    monkeypatch.chdir(tmp_path)
    fp.write_mesh(case(cloak_kind="none"), "m.msh")
    shutil.copy("m.msh", "copy.msh")
    _, coarse = swept("m.msh")
    assert swept("./m.msh") == swept("copy.msh") == (0, coarse)
    fp.solve(on("m.msh"), "one")
    assert fp.simulate(on("copy.msh"), "one").fem.unknowns == coarse

    for path in ("m.msh", "copy.msh"):
        fp.write_mesh(case(cloak_kind="none", fem_mesh_size=0.1), path)
    computed, fine = swept("m.msh")
    assert computed == 1 and fine > 2 * coarse
    with pytest.raises(fp.InputError, match=r"fem\.mesh"):
        fp.simulate(on("copy.msh"), "one")
    assert fp.solve(on("copy.msh"), "one").fem.unknowns == fine


def test_another_table_brings_its_own_radii(tmp_path):
    a, b = tmp_path / "a.csv", tmp_path / "b.csv"
    a.write_text("r,D_r,D_phi\n0,2,2\n0.2,2,2\n")
    b.write_text("r,D_r,D_phi\n0,1,1\n0.1,1,1\n0.1,3,3\n0.4,3,3\n")
    first, second = (fp.Case(cloak=fp.TableCloak(file), times=[0.5]) for file in (a, b))
    for base in (first, first.updated({"output.bins": 20}), first.to_dict()):
        done = fp.sweep(base, {"cloak.file": [a, b]}, tmp_path / "sweep")
        assert [r.case.to_dict() for r in done.results] == [first.to_dict(), second.to_dict()]
    stated = fp.Case(cloak=fp.TableCloak(a, outer_radius=0.2))
    assert stated.updated({"cloak.file": b}).cloak == fp.TableCloak(b, outer_radius=0.2)
