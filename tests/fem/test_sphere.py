import pytest
from support import ROOT, case, imbalance, largest

import fpcloak as fp

FIRST_RUNG = {"box_dimension": 3, "fem_degree": 4, "fem_mesh_size": 0.25}


def test_stratonovich_equals_free():
    result = fp.solve(case(dynamics_form=0.5, cloak_centre=[0.05, 0, -0.08], **FIRST_RUNG))
    error = largest(result.fem.arrival_map - result.free.arrival_map)
    assert error < 1e-3 and error < result.fem.arrival_map_error < 30 * error
    assert result.fem.arrival_at([[0.1, 0.4]], 0.5) == pytest.approx(
        result.free.absorbed[2], abs=1e-3
    )
    assert result.fem.density_at([0.45, 0.5, 0.4], 2) == pytest.approx(0.014384, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "time"), [("nonlinear", 0.5118145), ("volume", 0.5086284)])
def test_the_ito_lag_is_the_spare_capacity_and_particles_agree(kind, time):
    sphere = case(cloak_kind=kind, particles_count=100_000, **FIRST_RUNG)
    fem = fp.solve(sphere).fem
    assert fem.mean_arrival_time == pytest.approx(time, abs=1e-4)
    assert imbalance(fem) < 1e-9
    assert fp.judge(sphere, fem, fp.simulate(sphere).particles).verdict == "agree"
    paper = sphere.updated({"particles.scheme": "paper", "particles.dt": 1e-4})
    assert fp.judge(paper, fem, fp.simulate(paper).particles).verdict == "agree"


def test_the_sample_mesh():
    mesh = ROOT / "meshes/sphere.msh"
    fem = fp.solve(case(box_dimension=3, fem_mesh=mesh, fem_degree=4)).fem
    assert fem.mean_arrival_time == pytest.approx(0.5118145, abs=2e-4)
