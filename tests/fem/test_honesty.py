"""A finite-element result is right within its estimate, or says why not."""

import numpy as np
import pytest
import pyvista
from support import case, imbalance, largest

import fpcloak as fp
from fpcloak.fem.algebra import linear_solvers
from fpcloak.fem.algebra.resolvents import Resolvents
from fpcloak.fem.radial import small_fractions


def point(y, time, **changes):
    return case(source_kind="point", source_position=[0, y], output_times=[time], **changes)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"-pc_type": "icc"},
        {"pc_type": "lu"},
        {"pc_type": "gamg", "ksp_rtol": 1e-2},
        {"pc_type": "gamg", "ksp_type": "gmres"},
    ],
)
def test_petsc_options_give_the_right_answer(options):
    result = fp.solve(case(fem_petsc_options=options))
    assert result.fem.absorbed[-1] == pytest.approx(0.985721, abs=1e-6)
    assert not result.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi", "ksp_type": "preonly"},
        {"pc_type": "none", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
        {"pc_type": "jacobi", "ksp_atol": 1e9},
    ],
)
def test_petsc_options_that_solve_nothing_are_refused(options):
    with pytest.raises(fp.ComputationError, match=r"residual.*petsc_options \(pc_type"):
        fp.solve(case(fem_petsc_options=options))


def test_a_misspelt_petsc_option_is_named():
    (warning,) = fp.solve(case(fem_petsc_options={"pc_tpye": "gamg", "ksp_type": "cg"})).warnings
    assert "pc_tpye" in warning and "ksp_type" not in warning


def test_lost_mass_is_named_and_counted(monkeypatch):
    solve = linear_solvers.Solver.solve
    monkeypatch.setattr(
        linear_solvers.Solver, "solve", lambda *arguments, **how: 0.99 * solve(*arguments, **how)
    )
    fem = fp.solve().fem
    assert "balance of mass" in fem.warnings[0]
    assert fem.error_estimate > abs(fem.absorbed[-1] - 0.985721) > 1e-3


def test_shares_that_do_not_add_up_are_named_although_nothing_has_arrived_yet(monkeypatch):
    early, outflow = case(cloak_kind="none", output_times=[0.01]), Resolvents.eventual_outflow
    assert not fp.solve(early).fem.warnings

    def lossy(*arguments):
        flux, time_integral = outflow(*arguments)
        return 0.9 * flux, time_integral

    monkeypatch.setattr(Resolvents, "eventual_outflow", lossy)
    fem = fp.solve(early).fem
    assert imbalance(fem) < 1e-4 and "balance of mass" in fem.warnings[0]
    assert fem.passage["bottom"].share_error >= 1 - fem.passage["bottom"].share > 0.09


@pytest.mark.slow
def test_a_fast_medium_reaches_the_wall_early():
    disc = fp.TableCloak(rows=[[0, 1000, 1000], [0.47, 1000, 1000]])
    source = fp.Source("point", position=[0, 0])
    early = fp.Case(cloak=disc, form="fick", source=source, times=[2.2e-4])
    fem = fp.solve(early.updated({"fem.max_unknowns": 10_000})).fem
    assert fem.factorisations > 2  # by the Laplace transform
    assert fem.absorbed[0] == pytest.approx(4.549e-4, rel=5e-3)  # on a mesh 9 times as large


@pytest.mark.slow
def test_a_refinement_without_room_keeps_the_first_value():
    fem = fp.solve(point(0.45, 0.055, fem_max_unknowns=5000)).fem
    assert fem.absorbed[0] == pytest.approx(0.00335, abs=1e-5)
    assert largest(fem.arrival - fp.solve(point(0.45, 0.055)).fem.arrival) < fem.error_estimate


def test_a_refinement_that_contradicts_the_first_value_widens_the_estimate(monkeypatch):
    monkeypatch.setattr(small_fractions._Inversion, "fraction", lambda *_, **__: (np.zeros(21), 0))
    fem = fp.solve(point(0.45, 0.055, fem_max_unknowns=5000)).fem
    assert fem.absorbed[0] == pytest.approx(0.00335, abs=1e-5)
    assert fem.error_estimate > 0.003 and "Laplace" in fem.warnings[-1]


@pytest.mark.slow
def test_tiny_fractions_survive_the_iterative_solver():
    result = fp.solve(point(0.4, 0.004, cloak_kind="none", fem_solver="iterative"))
    assert result.fem.absorbed[0] == pytest.approx(8.1077e-24, rel=1e-3, abs=0)


@pytest.mark.slow
def test_vtk_integrates_the_density_in_3d(tmp_path):
    fem = fp.solve(case(box_dimension=3, output_times=[0.1], fem_degree=3), tmp_path).fem
    grid = pyvista.get_reader(tmp_path / "density.pvd").read()[0]
    assert grid.compute_cell_sizes()["Volume"].min() >= 0
    assert grid.integrate_data()["P"][0] == pytest.approx(fem.remaining[0], rel=1e-2)
