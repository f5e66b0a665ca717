import numpy as np
import pytest
from support import case, fitted_order, imbalance, largest

import fpcloak as fp
from fpcloak.fem.discretisation.elements import forms
from fpcloak.validation.reference import references


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.parametrize("name", references())
def test_the_reference_cases_meet_the_tolerance(name, tolerance):
    reference = references()[name]
    fem = fp.solve(reference.case.updated({"fem.tolerance": tolerance})).fem
    assert largest(fem.arrival - reference.arrival) <= fem.error_estimate <= tolerance
    assert fem.mean_arrival_time == pytest.approx(reference.mean_arrival_time, abs=tolerance)
    assert fem.ever_absorbed == pytest.approx(reference.ever_absorbed, abs=tolerance)
    assert imbalance(fem) < 1e-9
    assert fem.factorisations == 2


@pytest.mark.parametrize("degree", [1, 2])
def test_the_absorbed_fraction_converges_at_twice_the_degree(degree):
    sizes, exact = [0.16, 0.113, 0.08, 0.057, 0.04], references()["alpha-0.0"].absorbed
    cases = [case(fem_degree=degree, fem_mesh_size=size, fem_tolerance=1e-8) for size in sizes]
    errors = [largest(fp.solve(each).fem.absorbed - exact) for each in cases]
    assert 1.7 * degree < fitted_order(sizes, errors) < 2.4 * degree


def test_shifting_the_cloak_shifts_the_arrivals():
    """Reflecting sides equal periodic ones for a centred cloak, so they are the control."""
    expected = np.roll(references()["fick"].arrival, 2, axis=1)
    shifted = {"dynamics_form": "fick", "cloak_centre": [0.1, 0]}
    assert largest(fp.solve(case(**shifted)).fem.arrival - expected) < 1e-4
    walled = fp.solve(case(box_left="reflecting", box_right="reflecting", **shifted))
    assert largest(walled.fem.arrival - expected) > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"cloak_inner_radius": 0.349},
        {"cloak_centre": [0.14, -0.149]},
        {"cloak_epsilon": 1e-8},
        {"cloak_kind": "linear", "output_times": [1e-4, 0.05, 100]},
        {"box_size": 1e-4, "box_diffusivity": 4e-13},
        {"box_size": [3, 1], "source_kind": "point", "source_position": [1, 0.1]},
    ],
)
def test_stratonovich_equals_free_in_hard_cases(changes):
    keys = {"dynamics_form": 0.5, "fem_tolerance": 1e-6, "fem_small_fractions": False}
    result = fp.solve(case(**keys, **changes))
    assert largest(result.fem.arrival - result.free.arrival) <= result.fem.error_estimate <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics_form": 0.4999},
        {"dynamics_form": 0.500001},
        {"dynamics_form": 1, "cloak_inner_radius": 0.349},
        {"dynamics_form": 1, "cloak_epsilon": 0.05},
        {"dynamics_form": "fick", "cloak_epsilon": 1e-3},
        {"source_kind": "uniform", "output_times": [1e-4, 1]},
    ],
)
def test_the_estimate_covers_the_error_in_hard_cases(changes):
    fem, fine = (
        fp.solve(case(fem_tolerance=tolerance, **changes)).fem for tolerance in (1e-4, 1e-7)
    )
    assert largest(fem.arrival - fine.arrival) <= fem.error_estimate <= 1e-4
    assert largest(fem.in_core - fine.in_core) < 1e-4
    assert largest(fem.trapped - fine.trapped) < 1e-4


def test_a_tiny_epsilon_holds_in_the_core_what_the_singular_ring_traps():
    singular, nearly = (fp.solve(case(dynamics_form=1, cloak_epsilon=e)).fem for e in (0, 1e-5))
    assert nearly.in_core == pytest.approx(singular.trapped, abs=1e-4)
    assert not nearly.trapped.any()
    assert nearly.mean_arrival_time is None


def test_an_unreachable_tolerance_gives_the_best_result_and_says_so():
    fem = fp.solve(case(fem_tolerance=1e-13, fem_max_unknowns=9000)).fem
    assert "was not met" in fem.warnings[0]
    assert largest(fem.arrival - references()["alpha-0.0"].arrival) < 1e-7


def test_a_small_krylov_space_shows_in_the_estimate():
    fem = fp.solve(case(fem_krylov_size=8, fem_degree=5, fem_mesh_size=0.25)).fem
    assert 1e-4 < largest(fem.arrival - references()["alpha-0.0"].arrival) < fem.error_estimate


def test_a_new_case_compiles_no_form():
    fixed = {"fem_degree": 4, "fem_mesh_size": 0.25}
    fp.solve(case(**fixed))
    compiled = forms.cache_info().misses
    fp.solve(case(box_size=3, box_diffusivity=7, dynamics_form=0.3, cloak_epsilon=0.1, **fixed))
    assert forms.cache_info().misses == compiled


def test_the_iterative_solver_and_petsc_options():
    direct = fp.solve().fem.arrival
    assert largest(fp.solve(case(fem_solver="iterative")).fem.arrival - direct) < 1e-8
    with pytest.raises(fp.ComputationError, match="linear solver"):
        fp.solve(case(fem_solver="iterative", fem_petsc_options={"ksp_max_it": 1}))
    with pytest.raises(fp.FpcloakError, match="nonesuch"):
        fp.solve(case(fem_solver="iterative", fem_petsc_options={"mg_coarse_pc_type": "nonesuch"}))
    with pytest.raises(fp.InputError, match="petsc_options"):
        fp.solve(case(fem_petsc_options={"pc_type": "nonesuch"}))


@pytest.mark.parametrize("form", ["ito", "fick"])
def test_a_matched_gain_restores_the_free_mean_time(form):
    result = fp.solve(case(cloak_gain="matched", dynamics_form=form, box_size=2))
    assert result.fem.mean_arrival_time == pytest.approx(2, rel=1e-5)
    assert result.case.cloak.gain != 1


@pytest.mark.slow
@pytest.mark.parametrize("diffusivity", [300, 1 / 300, 1 / 5000])
def test_the_matched_gain_of_a_uniform_disc_undoes_it(diffusivity):
    disc = fp.TableCloak(rows=[[radius, diffusivity, diffusivity] for radius in (0, 0.3)])
    gain = fp.matched_gain(fp.Case(cloak=disc, form="fick"))
    assert gain * diffusivity == pytest.approx(1, rel=1e-4)


def test_layers_tend_to_the_cloak_under_fick_but_leak_under_ito():
    counts, smooth = np.array([2, 4, 8]), references()["regularised-fick"].arrival
    keys = {"cloak_kind": "layered", "cloak_epsilon": 0.2, "dynamics_form": "fick"}
    errors = [largest(fp.solve(case(cloak_layers=n, **keys)).fem.arrival - smooth) for n in counts]
    assert 0.8 < fitted_order(1 / counts, errors) < 2.2
    assert fp.solve(case(cloak_kind="layered")).fem.in_core.max() > 0.01


@pytest.mark.slow
def test_a_wall_that_takes_very_little_has_relative_accuracy():
    walls = {f"box_{wall}": "absorbing" for wall in ("left", "right", "top")}
    source = {"source_kind": "point", "source_position": [3, 0.2]}
    result = fp.solve(
        case(cloak_kind="none", box_size=[8, 1], output_times=[0.4, 5], **walls, **source)
    )
    assert result.free.absorbed_by_wall["left"][0] < 1e-15
    for wall, exact in result.free.absorbed_by_wall.items():
        assert result.fem.absorbed_by_wall[wall] == pytest.approx(exact, rel=1e-4, abs=0)
    assert imbalance(result.fem) < 1e-9


@pytest.mark.slow
def test_the_first_arrivals_behind_an_exact_cloak_have_relative_accuracy_on_request():
    result = fp.solve(case(dynamics_form=0.5, output_times=[0.015], fem_small_fractions=True))
    assert result.free.absorbed[0] < 1e-7
    assert result.fem.arrival == pytest.approx(result.free.arrival, rel=1e-3, abs=0)
