"""A case that is turned or mirrored has the same error estimates."""

import numpy as np
import pytest
from necks import squares

import fpcloak as fp
from fpcloak.fem.general.meshing.feature_sizes import SizeField
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.solver import refinement_for
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.mpi import world

WALLS = ["left", "bottom", "right", "top"]


def error_per_change(source, sink):
    walls = dict.fromkeys(WALLS, "reflecting") | {sink: "absorbing"}
    case = fp.Case(box=fp.Box(**walls), medium=fp.Medium(decay=1.0), source=fp.Source(wall=source))
    return refinement_for(ScaledCase.of(case), world()).error_per_change(1e-5, degree=5)


@pytest.mark.parametrize("turns", range(4))
def test_a_source_that_meets_any_absorbing_wall_widens_the_estimate(turns):
    """An error that falls as 1/degree² is 4²/(5² − 4²) times its change from degree 4 to 5."""
    source, beside, opposite, other_side = np.roll(WALLS, turns).tolist()
    assert error_per_change(source, beside) == error_per_change(source, other_side) == 16 / 9
    assert error_per_change(source, opposite) <= 1


def test_the_layer_of_a_decay_follows_the_slow_axis_of_a_tensor():
    def size_on_the_outline(tensor):
        disc = fp.Disc([0, 0], 0.2, diffusivity=tensor, decay=1e3)
        sizing = first_sizing(ScaledCase.of(fp.Case(regions=[disc], form="fick")))
        return SizeField(sizing, 1000)(np.array([[0.2, 0.0]]))[0]

    along_x, along_y = (size_on_the_outline(np.diag(d).tolist()) for d in ([1, 0.01], [0.01, 1]))
    assert along_x == pytest.approx(along_y) and along_x < 0.02


def test_a_mirrored_line_has_the_same_mesh_and_estimates():
    def solved(sign):
        case = fp.Case(
            box=fp.Box(dimension=1, left="absorbing", right="absorbing"),
            medium=fp.Medium(f"exp({sign}*4*x + sin({sign}*20*x))", drift=sign * 30),
            source=fp.Source("point", position=[sign * 0.2]),
        )
        return fp.solve(case).fem

    one, other = solved(1), solved(-1)
    assert one.unknowns == other.unknowns
    for name in ("error_estimate", "steady_error", "exit_time_error"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), rel=0.02)


@pytest.mark.slow
def test_a_neck_on_a_periodic_wall_gets_as_many_layers_as_one_inside():
    def solved(shift):
        regions = squares(2, shift, diffusivity=100.0)
        return fp.solve(fp.Case(regions=regions, form="fick", times=[0.0548])).fem

    on_the_wall, inside = solved(0.0), solved(0.2)
    assert not on_the_wall.warnings and not inside.warnings
    assert abs(on_the_wall.absorbed - inside.absorbed) < on_the_wall.error_estimate <= 1e-4
