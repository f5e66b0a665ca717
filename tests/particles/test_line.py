"""Particles in 1D, against quadratures of the mean exit time and against the elements."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from support import slow_but

import fpcloak as fp

POINT = {"kind": "point", "position": [0.3]}
RING = {"left": "periodic", "right": "periodic"}
LAYER = {"shape": "interval", "bounds": [0.4, 0.6]}
MEDIA = {
    "a rough map": {"medium": {"diffusivity": {"values": [1, 2, 3, 5, 0.3, 2, 1, 1]}}},
    "a strong drift": {"source": POINT, "medium": {"drift": 200.0}},
    "a narrow well": {"medium": {"potential": "-9*exp(-((x-0.5)/1e-3)^2)"}},
    "decay between reactive walls": {
        "box": {"left": 2.0, "right": 0.5},
        "medium": {"decay": "10*x"},
        "source": {"kind": "uniform"},
    },
    "membranes": {"region": [LAYER | {"membrane": 2.0, "diffusivity": 0.1, "potential": 1.0}]},
    "a thin slow layer": {"region": [LAYER | {"bounds": [0.5, 0.500001], "diffusivity": 1e-6}]},
    "a tilted ring": {"box": RING, "medium": {"drift": 5.0, "potential": "2*sin(2*pi*x)"}},
    "a hole in a ring": {"box": RING, "region": [LAYER | {"bounds": [0.5, 0.6], "boundary": 3.0}]},
}


def line(count=40_000, box=None, **tables):
    plain = {"dynamics": {"form": "fick"}, "source": POINT, "particles": {"count": count}}
    return fp.Case.from_dict(plain | {"box": {"bounds": [[0, 1]]} | (box or {})} | tables)


@pytest.mark.parametrize("name", slow_but(MEDIA, "a rough map", "membranes", "a tilted ring"))
def test_hops_agree_with_the_elements_in_few_steps(name):
    result = fp.compare(line(**MEDIA[name]))
    assert result.verdict == "agree" and not result.warnings
    assert result.particles.steps < 300 * 40_000


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
def test_the_mean_exit_time_over_a_narrow_barrier_is_that_of_the_backward_equation(alpha):
    """D τ″ + (α D′ − D U′) τ′ = −1, in units with L = 3 and D0 = 0.2."""
    x = np.unique(np.r_[np.linspace(0, 3, 4001), 2 + np.linspace(-2e-3, 2e-3, 2001)])
    diffusivity, potential = 0.2 * (1 + x**2), 8 * np.exp(-(((x - 2) / 3e-4) ** 2))

    def mean_time(power):
        conductivity = diffusivity**power * np.exp(-potential)
        behind = cumulative_trapezoid(conductivity / diffusivity, x, initial=0)
        return np.trapezoid(behind / conductivity, x)

    case = line(
        box={"bounds": [[0, 3]], "diffusivity": 0.2},
        medium={"diffusivity": "0.2*(1+x^2)", "potential": "8*exp(-((x-2)/3e-4)^2)"},
        source={"kind": "point", "position": [0.0]},
        dynamics={"form": alpha},
        output={"times": [5.0, 500.0]},
    )
    found = fp.simulate(case).particles.passage["right"]
    assert abs(found.mean_time - mean_time(alpha)) < 4 * found.mean_time_stderr
    assert abs(found.mean_time - mean_time(alpha + 0.25)) > 8 * found.mean_time_stderr
