import numpy as np
import pytest
from support import case

from fpcloak.comparison.free import free_solution


def test_the_papers_box_follows_the_eigenfunction_series():
    times, odd = np.array([1.0, 5.0, 40.0]), 2 * np.arange(50) + 1
    decay = np.exp(-0.3 * np.outer(times, (odd * np.pi / 4) ** 2))
    expected = 1 - 4 / np.pi * decay @ ((-1) ** np.arange(50) / odd)
    free = free_solution(case(box_size=2, box_diffusivity=0.3, output_times=times))
    assert free.arrival == pytest.approx(np.repeat(expected[:, None], 20, axis=1), abs=1e-12)
    assert free.mean_arrival_time == pytest.approx(4 / 0.6)


def test_a_point_source_between_four_sinks_follows_the_double_sine_series():
    walls = {f"box_{wall}": "absorbing" for wall in ("left", "right", "top")}
    source = {"source_kind": "point", "source_position": [0.4, -0.1]}
    free = free_solution(case(box_size=[2, 1], output_times=[0.05], **walls, **source))
    k = np.pi * np.arange(1, 100, 2)
    survival = [
        np.sum(4 / k * np.sin(k * start) * np.exp(-((k / side) ** 2) * 0.05))
        for side, start in ((2, 0.7), (1, 0.4))
    ]
    assert free.absorbed[0] == pytest.approx(1 - np.prod(survival), abs=1e-12)


def test_a_uniform_source_first_loses_mass_as_the_root_of_time():
    free = free_solution(case(source_kind="uniform", box_dimension=3, output_times=[1e-4]))
    assert free.arrival_map == pytest.approx(2 * np.sqrt(1e-4 / np.pi))
    assert free.mean_arrival_time == pytest.approx(1 / 3)
