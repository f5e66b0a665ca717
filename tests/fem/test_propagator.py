"""The law of a jump: by modes and by the local law, against closed forms and each other."""

import exact_jumps as exact
import numpy as np
import pytest
from exact_jumps import D0, HIGH, LOW, MIDDLE, case_in
from scipy import stats

import fpcloak as fp
from fpcloak.fem.propagator import fixed
from fpcloak.fem.propagator.fixed import FixedPropagator, moves_outlines
from fpcloak.fem.propagator.states import propagator_of

slow = pytest.mark.slow


def propagator_by(method, case, starts, ends, durations, noise=0.0):
    """Return a propagator by the modes or by the local law, whichever would have been chosen."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fixed, "_FEW_MODES", dict.fromkeys((1, 2), 1e9 * (method == "modes")))
        patch.setattr(fixed, "_NEGLIGIBLE", 1.0)
        propagator = FixedPropagator(case, starts, ends, durations, noise)
    assert ("modes" in propagator.method) == (method == "modes")
    return propagator


def law_by(method, case, starts, ends, durations, noise=0.0):
    return propagator_by(method, case, starts, ends, durations, noise).at(case, noise)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def drawn(case, spread, count, noise=0.0):
    tracks = fp.trajectories(case, count, spread**2 / (2 * D0), 2, noise)
    return *tracks.jumps(), tracks.interval


@pytest.mark.parametrize("method", ["modes", "local"])
@pytest.mark.parametrize(
    "make", [exact.closed_box, exact.ring, exact.skew, exact.membrane, exact.reactive_wall]
)
def test_both_laws_have_the_closed_forms_on_a_line(make, method):
    case, x, y, duration, density, survival = make(0.15, 500)
    law = law_by(method, case, x, y, duration)
    assert rms(law.log_density - np.log(density)) < (2e-4 if method == "modes" else 1e-7)
    assert np.abs(law.log_survival - np.log(survival)).max() < 1e-5


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_the_form_decides_how_many_cross_a_jump(alpha):
    case, x, y, duration, density, _ = exact.skew(0.15, 300, alpha)
    for method in ("modes", "local"):
        assert rms(law_by(method, case, x, y, duration).log_density - np.log(density)) < 2e-4


@pytest.mark.parametrize(
    ("make", "spread", "dimension", "allowed"),
    [
        (exact.closed_box, 1.5, 1, 1e-6),
        (exact.ring, 4.0, 1, 1e-6),  # which goes round more than once
        (exact.well, 0.5, 1, 1e-6),
        (exact.well, 0.02, 1, 1e-4),
        (exact.closed_box, 0.45, 2, 3e-3),
        (exact.closed_box, 0.01, 2, 1e-7),
        (exact.well, 0.3, 2, 3e-3),
        (exact.well, 0.02, 2, 2e-4),
        pytest.param(exact.ring, 0.7, 2, 3e-3, marks=slow),
    ],
)
def test_the_chosen_law_is_right_for_long_jumps_and_short_ones(make, spread, dimension, allowed):
    case, x, y, duration, density, _ = make(spread, 500, dimension)
    propagator = FixedPropagator(case, x, y, duration)
    law = propagator.at(case)
    assert not propagator.warnings and rms(law.log_density - np.log(density)) < allowed
    assert min(stats.kstest(z, "norm").pvalue for z in law.residuals().T) > 0.01


def test_a_closed_disc_has_the_law_of_bessel_s_modes():
    case, x, y, duration, density, _ = exact.closed_disc(0.35, 150)
    assert rms(law_by("modes", case, x, y, duration).log_density - np.log(density)) < 3e-3
    assert rms(law_by("local", case, x, y, duration).log_density - np.log(density)) < 0.04


def test_the_local_law_errs_as_the_cube_of_the_spread():
    medium = fp.Medium("2.5*exp(sin(2*x)/2)", drift="3*cos(x)", potential="cos(3*x)", decay="x")
    case, errors = case_in(1, form=0.5, medium=medium), []
    for spread in (0.1, 0.05):
        _, x, y, duration, *_ = exact.closed_box(spread, 600)
        inner = np.abs(x[:, 0] - MIDDLE) < 1
        laws = [law_by(by, case, x[inner], y[inner], duration) for by in ("modes", "local")]
        errors.append(rms(laws[0].log_density - laws[1].log_density))
    assert errors[0] < 3e-3 and errors[1] < errors[0] / 6


def rich(dimension, change_of_d="", change_of_u=""):
    """A case with every kind of term, and factors to perturb."""
    own = {"diffusivity": "1.5" + change_of_d, "membrane": 15.0}
    region = fp.Interval([2, 3], **own) if dimension == 1 else fp.Disc([2.5, 2.5], 0.8, **own)
    medium = fp.Medium("(2 + x/4)" + change_of_d, [2] * dimension, "x/2" + change_of_u, "x")
    walls = {"left": 5.0, "right": "absorbing"}
    return case_in(dimension, form=0.5, own_walls=walls, medium=medium, regions=[region])


@pytest.mark.parametrize("noise", [0.0, 0.04])
@pytest.mark.parametrize(
    ("dimension", "spread", "allowed"), [(1, 0.1, 4e-3), pytest.param(2, 0.2, 0.03, marks=slow)]
)
def test_the_two_laws_agree_beside_every_kind_of_edge(dimension, spread, allowed, noise):
    _, x, y, duration, *_ = exact.closed_box(spread, 1000, dimension)
    x, y = x + noise * np.random.default_rng(2).normal(size=x.shape), y
    modes, local = (law_by(by, rich(dimension), x, y, duration, noise) for by in ("modes", "local"))
    assert rms(modes.log_density - local.log_density) < allowed
    assert rms(modes.log_survival - local.log_survival) < allowed / 2
    assert dimension == 2 or rms(modes.residuals() - local.residuals()) < 0.01


@pytest.mark.parametrize("method", ["modes", "local"])
def test_noise_is_the_blur_of_both_ends_with_the_start_weighted_by_the_steady_density(method):
    case, noise, spread = exact.skew(0.1, 1, 0.0).case, 0.06, 0.1
    grid = MIDDLE + 0.004 * (np.arange(-150, 150) + 0.5)
    a, b = np.meshgrid(*[(grid - MIDDLE) / np.where(grid > MIDDLE, spread / 2, spread)] * 2)
    sharp = stats.norm.pdf(a - b) + np.sign(b) / 3 * stats.norm.pdf(abs(a) + abs(b))
    sharp /= np.where(b > 0, spread / 2, spread)
    x, y = MIDDLE + np.random.default_rng(0).normal(0, 0.07, (2, 50, 1))
    prior = stats.norm.pdf(x, grid, noise) * np.where(grid > MIDDLE, 4, 1)
    blurred = 0.004 * (stats.norm.pdf(y, grid, noise) @ sharp * prior).sum(1) / prior.sum(1)
    law = law_by(method, case, x, y, spread**2 / (2 * D0), noise)
    assert np.abs(law.log_density - np.log(blurred)).max() < 2e-3


@pytest.mark.parametrize("method", ["modes", "local"])
def test_with_noise_the_density_integrates_to_the_survival_behind_walls_too(method):
    ends = np.linspace(0.7, 1.9, 601)[:, None]
    law = law_by(method, rich(1), np.full_like(ends, 0.99), ends, 0.002, 0.04)
    total = np.exp(law.log_density - law.log_survival).sum() * 0.002
    assert total == pytest.approx(1, abs=1e-4 if method == "modes" else 5e-3)


def test_it_is_what_the_elements_find_from_a_point_source():
    case, ends = rich(1), np.linspace(1.2, 3.2, 12)[:, None]
    point = case.updated({"source.kind": "point", "source.position": [1.8], "output.times": [0.05]})
    solved = fp.solve(point.updated({"fem.tolerance": 1e-6})).fem
    law = FixedPropagator(case, np.full_like(ends, 1.8), ends, 0.05, finer=1).at(case)
    assert np.exp(law.log_density) == pytest.approx(solved.density_at(ends, 0.05), rel=1e-4)
    assert np.exp(law.log_survival) == pytest.approx(solved.remaining[0], rel=1e-5)


@slow
@pytest.mark.parametrize(
    ("case", "spread"),
    [
        (rich(1), 0.4),
        (rich(2), 0.4),
        (case_in(2, regions=[fp.Disc([2.5, 2.5], 0.8, diffusivity=[2, 0.5, 1])]), 0.4),
        (fp.Case(box=fp.Box(bounds=[[0, 3]], symmetry="sphere"), source=fp.Source("uniform")), 0.5),
        (fp.Case(source=fp.Source("uniform")), 0.22),  # the paper's cloak
    ],
)
def test_the_particles_jumps_have_normal_residuals(case, spread):
    x, y, duration = drawn(case, spread, 4000)
    propagator = FixedPropagator(case, x, y, duration)
    assert min(stats.kstest(z, "norm").pvalue for z in propagator.at(case).residuals().T) > 0.005
    wrong = propagator.at(case, pace=1.5).residuals()
    assert stats.kstest(wrong[:, 0], "norm").pvalue < 1e-4


@slow
def test_local_residuals_have_no_bias_across_a_round_wall():
    """Jumps that start on the wall of a disc, whose mean residual a turning frame would shift."""
    case = exact.closed_disc(0.5, 1).case
    on_the_wall = case.updated({"source.kind": "point", "source.position": [3.85, MIDDLE]})
    x, y, duration = drawn(on_the_wall, 0.2, 10_000)
    across = law_by("local", case, x, y, duration).residuals()[:, 0]
    assert abs(across.mean()) < 0.03 and abs(across.std() - 1) < 0.03


@pytest.mark.parametrize(
    ("dimension", "spread", "noise"),
    [(1, 0.4, 0.0), (1, 0.4, 0.05), (1, 0.02, 0.01), pytest.param(2, 0.4, 0.05, marks=slow)],
)
def test_gradients_are_those_of_differences(dimension, spread, noise):
    _, x, y, duration, *_ = exact.closed_box(spread, 300, dimension)
    durations, weights = duration * (1 + np.arange(300) % 2), np.linspace(0, 1, 300)
    propagator = FixedPropagator(rich(dimension), x, y, durations, noise)

    def terms(**changes):
        law = propagator.at(rich(dimension, **changes), noise)
        return law.log_density - law.log_survival

    law = propagator.at(rich(dimension), noise)
    points, *gradients = law.gradient(weights)
    scores = law.scores(lambda points: np.sin(2 * points[:, :1]))
    changes = {"change_of_d": "*exp({}*sin(2*x))", "change_of_u": " + {}*sin(2*x)"}
    for (name, change), gradient, score in zip(changes.items(), gradients, scores, strict=True):
        up, down = (terms(**{name: change.format(step)}) for step in (1e-4, -1e-4))
        slopes = (up - down) / 2e-4
        assert gradient @ np.sin(2 * points[:, 0]) == pytest.approx(weights @ slopes, rel=1e-3)
        assert rms(score[:, 0] - slopes) < 0.1 * rms(slopes)


def test_a_key_confines_a_change_to_its_zones():
    _, x, y, duration, *_ = exact.closed_box(0.4, 300)
    case, key = rich(1).updated({"region.1.diffusivity": 1.5}), "region.1.diffusivity"
    propagator = FixedPropagator(case, x, y, duration)
    up, down = (propagator.at(case.updated({key: 1.5 * np.exp(step)})) for step in (1e-4, -1e-4))
    slope = (up.log_density - up.log_survival - down.log_density + down.log_survival).sum() / 2e-4
    assert propagator.at(case).gradient(np.ones(300), key)[1].sum() == pytest.approx(slope, 1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_far_tails_stay_finite_and_near_the_truth(dimension):
    case, x, y, duration, *_ = exact.closed_box(0.3, 200, dimension)
    steps = np.linspace(0, 9, 200)
    x[:, 0], y[:, 0], x[:, 1:], y[:, 1:] = 1.1, 1.1 + 0.3 * steps, MIDDLE, MIDDLE
    images = (stats.norm.pdf(y[:, 0], start, 0.3) for start in (1.1, 0.9, 2 * HIGH - 1.1))
    truth = np.log(sum(images) * stats.norm.pdf(0, 0, 0.3) ** (dimension - 1))
    law = law_by("modes", case, x, y, duration)
    assert np.abs(law.log_density - truth).max() < 0.2 and law.residuals()[-1, 0] > 7


@pytest.mark.parametrize("method", ["modes", "local"])
def test_an_end_behind_a_wall_is_misplaced_unless_the_noise_allows_it(method):
    ends = LOW - np.array([[-0.01], [0.03], [0.1]])
    jumps = case_in(1), np.full((3, 1), 1.1), ends, 0.01
    sharp, noisy = law_by(method, *jumps), law_by(method, *jumps, 0.02)
    assert sharp.misplaced.tolist() == [False, True, True]
    assert noisy.misplaced.tolist() == [False, False, True]
    assert -np.inf < sharp.log_density[2] < sharp.log_density[1] < noisy.log_density[1] - 20


def test_it_is_smooth_in_an_outline_with_noise_and_stays_right_far_from_its_case():
    case, x, y, duration, *_ = exact.skew(0.2, 400, 0.0)
    propagator = FixedPropagator(case, x, y, duration, 0.03)
    moved = [case.updated({"region.1.bounds": [2.5 + n * 1e-3, HIGH]}) for n in range(5)]
    totals = [propagator.at(each, 0.03).log_density.sum() for each in moved]
    assert np.abs(np.diff(totals, 4)) < 1e-2 * np.abs(np.diff(totals, 2)).min()
    far = case.updated({"region.1.diffusivity": 0.05})
    assert propagator.follows(moved[4], 0.03) and not propagator.follows(far, 0.03)
    fresh = FixedPropagator(far, x, y, duration, 0.03).at(far, 0.03).log_density
    assert propagator.at(far, 0.03).log_density == pytest.approx(fresh)
    assert moves_outlines(case, moved[1]) and not moves_outlines(case, far)


def test_a_layer_too_thin_to_act_costs_no_digits():
    _, x, y, duration, *_ = exact.closed_box(0.3, 200)
    plain = case_in(1, medium=fp.Medium(drift=1))
    layered = case_in(
        1, medium=fp.Medium(drift=1), regions=[fp.Interval([2, 2 + 1e-7], diffusivity=1)]
    )
    logs = [law_by("modes", case, x, y, duration).log_density for case in (plain, layered)]
    assert rms(logs[0] - logs[1]) < 2e-4


def test_it_says_when_neither_law_holds():
    """Jumps among small squares are too noisy for the modes, and feel the corners."""
    centres = 1.3 + 0.6 * np.argwhere(np.ones((4, 4)))
    holes = [fp.Rectangle(size=[0.2, 0.2], centre=list(c), boundary="reflecting") for c in centres]
    _, x, y, duration, *_ = exact.closed_box(0.05, 300, 2)
    (warning,) = FixedPropagator(case_in(2, regions=holes), x, y, duration, 0.1).warnings
    assert "of 300 jumps" in warning and "longer lag" in warning


def two_states(dimension=1, **bound):
    states = [fp.State("free", rates={"bound": 60}), fp.State("bound", rates={"free": 90}, **bound)]
    return case_in(dimension, states=states)


@pytest.mark.parametrize(
    ("bound", "pace"), [({"immobile": True}, 0), ({"changes": {"medium.diffusivity": 0.25}}, 0.1)]
)
def test_two_states_have_the_law_of_their_fourier_transform(bound, pace):
    from scipy.linalg import expm

    steps, waves, noise = np.linspace(0, 0.6, 13), np.arange(0, 250.0) + 0.5, 0.03
    rates = np.array([[-60, 90], [60, -90]]) - np.multiply.outer(waves**2, D0 * np.diag([1, pace]))
    transform = (expm(0.01 * rates) @ [0.6, 0.4]).sum(axis=1) * np.exp(-((waves * noise) ** 2))
    case, starts = two_states(**bound), np.full((13, 1), MIDDLE)
    law = propagator_of(case, starts, starts + steps[:, None], 0.01, noise).at(case, noise)
    density = np.cos(np.outer(steps, waves)) @ transform / np.pi
    below = 0.5 + np.sin(np.outer(steps, waves)) @ (transform / waves) / np.pi
    assert np.exp(law.log_density) == pytest.approx(density, rel=1e-3)
    assert law.residuals()[:, 0] == pytest.approx(stats.norm.ppf(below), abs=3e-3)


@pytest.mark.parametrize(
    ("case", "key"),
    [
        (case_in(3), "box.dimension"),
        (case_in(1, stages=[fp.Stage(0.1, {"medium.diffusivity": 1})]), "stage"),
        (case_in(1).updated({"source.reset": 1.0}), "source.reset"),
        (two_states(changes={"medium.diffusivity": "x"}), "one factor in D"),
        (two_states(changes={"medium.drift": 1}), "medium.drift"),
        (two_states(immobile=True), "noise"),
    ],
)
def test_what_it_cannot_follow_is_refused_by_name(case, key):
    points = np.full((1, case.box.dimension), MIDDLE)
    with pytest.raises(fp.InputError, match=key):
        propagator_of(case, points, points, 0.01)
