import numpy as np
import pytest
from support import case

import fpcloak as fp

R1, R2 = 0.25, 0.35
BETA = 1 - R1**2 / R2**2
RADII = np.linspace(0.252, 0.35, 30)


@pytest.mark.parametrize("alpha", [0, 0.25, 0.5, 1])
def test_the_weight_of_the_papers_cloak_has_its_closed_form(alpha):
    def potential(r):
        return (np.log(r**2 / (r**2 - R1**2)) - R1**2 / (r**2 - R1**2)) / 2

    expected = (1 - 2 * alpha) * (potential(RADII) - potential(R2) - np.log(BETA)) - np.log(BETA)
    assert case(dynamics_form=alpha).radial.at(RADII)[2] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", ["nonlinear", "linear", "volume"])
@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_stratonovich_is_the_transformed_equation_for_every_map(dimension, kind, epsilon):
    keys = {"box_dimension": dimension, "cloak_kind": kind, "cloak_epsilon": epsilon}
    noise, mapped = (case(dynamics_form=form, **keys).radial for form in (0.5, "transformed"))
    radii = np.r_[0.1, RADII]
    assert noise.at(radii)[2] == pytest.approx(mapped.at(radii)[2], abs=1e-9)
    assert noise.capacity == pytest.approx(noise.volume)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_weight_makes_the_ito_drift_of_the_convention(dimension):
    """∇·(wD)/w must equal α g ∂g, here by differences of the Cartesian matrices."""
    alpha, step = 0.7, 1e-6
    medium = case(box_dimension=dimension, dynamics_form=alpha, cloak_kind="linear").radial

    def matrices(x):
        radial, tangential, log_weight = (v[0] for v in medium.at([np.linalg.norm(x)]))
        along = np.outer(x, x) / (x @ x)
        across = np.eye(dimension) - along
        root = np.sqrt(2 * radial) * along + np.sqrt(2 * tangential) * across
        return np.array([root, np.exp(log_weight) * root @ root / 2])

    x = np.array([0.25, 0.18, 0.07])[:dimension]
    slopes = np.array([matrices(x + h) - matrices(x - h) for h in step * np.eye(dimension)])
    slopes /= 2 * step
    from_noise = alpha * np.einsum("kj,kij->i", matrices(x)[0], slopes[:, 0])
    from_weight = np.einsum("kik->i", slopes[:, 1]) / np.exp(medium.at([np.linalg.norm(x)])[2])
    assert from_weight == pytest.approx(from_noise, rel=1e-6)


def test_each_pair_of_layers_has_the_means_of_the_tensor():
    layered = case(cloak_kind="layered", cloak_layers=5, cloak_epsilon=0.1).radial
    middles = np.linspace(R1, R2, 11)[1::2]
    slow, fast = (layered.at(middles + offset)[0] for offset in (-0.005, 0.005))
    radial, tangential, _ = case(cloak_epsilon=0.1).radial.at(middles)
    assert (slow + fast) / 2 == pytest.approx(tangential)
    assert 2 / (1 / slow + 1 / fast) == pytest.approx(radial)


def test_the_matched_gain_and_the_hiding_epsilon():
    assert fp.matched_gain(fp.Case()) == pytest.approx(1.2492863, abs=5e-8)
    hidden = case(box_diffusivity=2, cloak_core_diffusivity=50)
    assert hidden.cloak.epsilon == pytest.approx(0.05)
    assert hidden.radial.at([0.1])[0] == pytest.approx(25)


FROM_FUNCTIONS = [
    fp.MapCloak(R1, R2, lambda rho: np.sqrt(BETA * rho**2 + R1**2)),
    fp.ProfileCloak(
        R1, R2, lambda r: BETA * (1 - R1**2 / r**2), lambda r: BETA / (1 - R1**2 / r**2)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("cloak", FROM_FUNCTIONS)
@pytest.mark.parametrize("form", ["ito", "stratonovich", "anti-ito", "fick"])
def test_functions_can_describe_the_singular_cloak(cloak, form):
    mine, built_in = fp.Case(cloak=cloak, form=form), fp.Case(form=form)
    assert mine.radial.core == built_in.radial.core
    assert fp.solve(mine).fem.arrival == pytest.approx(fp.solve(built_in).fem.arrival, abs=2e-5)


def test_a_map_with_a_kink_may_take_only_single_numbers():
    def kinked(rho):
        return 2.5 * rho if rho < 0.1 else R1 + 0.4 * (rho - 0.1)

    radii = np.r_[0.01, 0.2, RADII]
    expected = case(cloak_kind="linear", cloak_epsilon=0.1).radial.at(radii)
    found = fp.Case(cloak=fp.MapCloak(R1, R2, kinked)).radial.at(radii)
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fp.ProfileCloak(R1, R2, lambda r: 1 + (r > 0.3), lambda r: 1), "jumps at r = 0.3"),
        (lambda: fp.ProfileCloak(R1, R2, lambda r: 0.3 - r, lambda r: 1), "cloak.radial"),
        (lambda: fp.MapCloak(R1, R2, lambda rho: 2 * rho), "cloak.map"),
    ],
)
def test_faulty_functions_are_refused(build, message):
    with pytest.raises(fp.InputError, match=message):
        build()
