"""Drifts that press particles against a wall or together, up to the largest Péclet number."""

from dataclasses import replace

import numpy as np
import pytest

import fpcloak as fp


def pressed(speed, wall="left", **medium):
    """Towards a reflecting wall, from the middle of a unit line whose other wall absorbs."""
    walls = {"left": "absorbing", "right": "absorbing", wall: "reflecting"}
    return fp.Case(
        box=fp.Box(dimension=1, **walls),
        medium=fp.Medium(drift=-speed if wall == "left" else speed, **medium),
        source=fp.Source("point", position=[0]),
    )


@pytest.mark.parametrize(("speed", "wall"), [(150, "left"), (800, "left"), (3000, "right")])
def test_all_decay_where_none_can_go_upstream(speed, wall):
    """The share e^(−v/2) escapes, so the times are those of the decay, with the mean 1/k."""
    fem = fp.solve(pressed(speed, wall, decay=2.0)).fem
    assert not fem.warnings
    assert abs(2 * fem.mean_arrival_time - 1) < fem.error_estimate
    assert fem.absorbed_at(0.5) == pytest.approx(1 - 1 / np.e, abs=fem.error_estimate)


def test_layers_that_flow_together_hold_a_cusp():
    layers = [fp.Interval([0, 0.5], drift=-4000)]
    fem = fp.solve(replace(pressed(2000, "right", decay=1.0), regions=layers)).fem
    x = np.array([-1e-3, -1e-4, 0, 1e-4, 1e-3])
    # No flux: P ∝ exp(∫v dx), with the mass 1/k, but for k/v² of it.
    speeds = np.array([2000, 4000])
    exact = np.exp(-np.abs(x) * speeds[(x > 0) * 1]) / (1 / speeds).sum()
    assert not fem.warnings and fem.steady_at(x) == pytest.approx(exact, abs=1e-3 * exact.max())


def test_an_escape_whose_cubed_time_would_overflow():
    """T = (e^v − e^(v/2))/v² − 1/2v, and the escape is so rare that its times are exponential."""
    found, mean = fp.solve(pressed(300)).fem.passage["right"], np.exp(300) / 300**2
    assert abs(found.mean_time - mean) < found.mean_time_error < 1e-3 * mean
    assert abs(found.variance - mean**2) < found.variance_error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("speed", [345, 500, 800, 9900])
def test_an_escape_beyond_double_precision_is_refused(speed):
    with pytest.raises(fp.InputError, match=r"can be computed\. Weaken medium\.drift"):
        fp.solve(pressed(speed))


@pytest.mark.slow
def test_a_drift_against_a_wall_in_two_dimensions():
    box = fp.Box(size=[0.1, 1.0])
    fem = fp.solve(fp.Case(box=box, medium=fp.Medium(drift=[0, 800], decay=1.0))).fem
    assert not fem.warnings and abs(fem.mean_arrival_time - 1) < fem.error_estimate
    # Beside the absorbing wall, all but the share e^(−v·depth) are swept away from it.
    assert abs(fem.exit_time_at([0, -0.499]) + np.expm1(-0.8)) < fem.exit_time_error < 0.011
