"""Results in the forms that other tools take."""

import numpy as np
import pytest
from support import launch

import fpcloak as fp

CASES = """
import fpcloak as fp

cloak = fp.Case(times=[0.1, 0.5])
regions = fp.Case(
    box=fp.Box([6e-6, 4e-6], 2e-12, left="reflecting", right="reflecting"),
    regions=[
        fp.Rectangle([-1e-6, 0], [2e-6, 1e-6], 0.3, diffusivity=[4e-12, 1e-12, 1e-12]),
        fp.Disc([1.5e-6, 0], 0.6e-6, boundary=3e-6, name="target"),
    ],
    times=[0.5, 3],
)
"""
INTEGRALS = """
results = [fp.solve(case) for case in (cloak, regions)]

import ufl
from dolfinx import fem

def integral(form):
    return P.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))

for result in results:
    for time, remaining in zip(result.times, result.fem.remaining):
        P = result.fem.to_dolfinx(time)
        assert abs(integral(P * ufl.dx) / remaining - 1) < 1e-6, (time, integral(P * ufl.dx))

# The target takes κ∮P ds, and is the only boundary away from the walls.
x = ufl.SpatialCoordinate(P.function_space.mesh)
on_target = ufl.conditional(ufl.And(abs(x[0]) < 2.5e-6, abs(x[1]) < 1e-6), 1, 0)
rate = integral(3e-6 * P * on_target * ufl.ds(degree=8))
assert abs(rate / result.fem.rate_at(time, "target") - 1) < 1e-3, rate
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_ufl_integrates_the_function_to_what_remains(ranks):
    done = launch("-c", CASES + INTEGRALS, ranks=ranks)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr


@pytest.mark.parametrize(
    "case",
    [
        fp.Case(),
        fp.Case(cloak=fp.NoCloak(), box=fp.Box([4, 2])),
        fp.Case(form=1, cloak=fp.NonlinearCloak(0.2, 0.3, 0.1, centre=[0.1, 0])),
        fp.Case(box=fp.Box(dimension=3), fem=fp.FemSettings(0.02)),
    ],
)
def test_the_function_has_the_density_at_its_true_place(case):
    result = fp.solve(case)
    function = result.fem.to_dolfinx(0.3)
    from dolfinx import geometry

    mesh, dimension = function.function_space.mesh, case.box.dimension
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (60, dimension)) * case.box.size
    points = points[np.linalg.norm(points, axis=1) > 0.27]
    padded = np.pad(points, ((0, 0), (0, 3 - dimension)))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dimension), padded)
    cells = geometry.compute_colliding_cells(mesh, near, padded)
    # A curved cell's hull also holds points of its neighbours, so the best one counts.
    expected = result.fem.density_at(points, 0.3)
    for k, point in enumerate(padded):
        values = [function.eval(point, [cell])[0] for cell in cells.links(k)]
        assert min(np.abs(values - expected[k])) < 5 * case.fem.tolerance + 1e-3 * expected[k]


def test_the_grid_has_each_time_and_survives_storage(tmp_path):
    result = fp.solve(fp.Case(box=fp.Box(2.0), times=[0.5, 2]), tmp_path)
    for grid in (result.fem.to_pyvista(), fp.load(tmp_path).fem.to_pyvista()):
        assert grid.array_names == ["P(t=0.5)", "P(t=2)", "exit_time", "steady"]
        assert grid.bounds[:4] == pytest.approx([-1, 1, -1, 1])
        totals = grid.integrate_data()
        masses = [totals[name][0] for name in grid.array_names[:2]]
        assert masses == pytest.approx(result.fem.remaining, abs=3e-3)
    with pytest.raises(fp.InputError, match=r"fpcloak\.solve"):
        fp.load(tmp_path).fem.to_dolfinx(1)
