"""Designs and gradients with symmetry, amounts, reservoirs and probes."""

import numpy as np
import pytest
from designs import gradient_error, patch, penalised

import fpcloak as fp

BEAD = {
    "box": {"bounds": [[0, 2]], "symmetry": "sphere", "diffusivity": 3, "right": 4.0},
    "source": {"kind": "uniform", "amount": 1e-9},
    "dynamics": {"form": "fick"},
}
FILM = fp.Case.from_dict(
    {
        "box": {"bounds": [[0, 2]], "left": {"concentration": 1e6}},
        "medium": {"diffusivity": "1"},
        "region": [{"shape": "interval", "bounds": [0, 1], "name": "coat", "diffusivity": 0.5}],
        "dynamics": {"form": "fick"},
    }
)


def test_a_spheres_sensitivity_is_for_a_unit_of_true_volume():
    """The mean time is R²/15D + R/3κ, of which ∫ r²/9D over the volume's share is that of D."""
    found = fp.sensitivity(fp.Case.from_dict(BEAD), "mean_time.right")
    radii, inner = found.points[:, 0], ~found.on_reactive_edge
    expected = -(radii**2) / (9 * 3) / (4 / 3 * np.pi * 8)
    assert found.diffusivity[inner] == pytest.approx(expected[inner], abs=1e-3 * -expected.min())


def test_the_gradient_of_a_map_about_an_axis_is_that_of_differences():
    values = np.random.default_rng(0).uniform(0.5, 2, (2, 4, 4))
    tables = {
        "box": {"bounds": [[0, 1], [0, 2]], "symmetry": "cylinder", "right": 2.0},
        "medium": {"diffusivity": {"values": values[0]}, "potential": {"values": values[1]}},
        "source": {"kind": "uniform", "amount": 7},
        "dynamics": {"form": "ito"},
        "fem": {"tolerance": 1e-2},
    }
    free = {"medium.diffusivity": (0.1, 10), "medium.potential": (-3, 3)}
    assert gradient_error(*penalised(fp.Case.from_dict(tables), "share.right", free)) < 1e-5


@pytest.mark.slow
def test_the_mismatch_of_a_cloak_is_an_amount():
    unit, more = (fp.sensitivity(patch(3, **{"source.amount": n})) for n in (1.0, 1e3))
    assert more.potential == pytest.approx(1e3 * unit.potential, rel=1e-3, abs=1e-3)


def test_a_film_is_designed_for_its_steady_flux():
    key = "region.coat.diffusivity"
    best = fp.optimise(FILM, {key: (0.1, 4)}, "steady_flux.right", maximise=True, method="solve")
    assert best.converged and best.values[key] == 4
    assert (best.first, best.objective) == pytest.approx((1e6 / 3, 1e6 / 1.25))


def test_a_probes_signal_is_greatest_where_its_beam_is():
    case = fp.Case(
        box=fp.Box(bounds=[[0, 4]], right="reflecting"),
        source=fp.Source("point", [1.5], amount=1e-12),
        probes={"beam": "exp(-10*(x - 2.2)^2)"},
        times=[0.05],
    )
    best = fp.optimise(
        case, {"source.position": (1, 3)}, "signal.beam", maximise=True, method="solve"
    )
    assert best.converged and best.values["source.position"] == pytest.approx(2.2, abs=5e-3)
    assert best.objective == pytest.approx(1e-12 / 3**0.5, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("objective", "words"),
    [("mean_time.right", "has no shares"), ("time_lag.right", "a case with a reservoir")],
)
def test_what_a_fed_case_lacks_is_refused(objective, words):
    with pytest.raises(fp.InputError, match=words):
        fp.sensitivity(FILM, objective)


def test_a_free_map_is_refused_for_a_signal():
    case = fp.Case.from_dict(
        BEAD | {"medium": {"potential": {"values": [0.0] * 4}}, "probes": {"r": "x"}}
    )
    with pytest.raises(fp.InputError, match=r"at each point for signal\.r"):
        fp.optimise(case, {"medium.potential": (-1, 1)}, "signal.r")
