"""Fits to the jumps of trajectories."""

import math
from dataclasses import replace
from pathlib import Path

import jump_data as shared
import numpy as np
import pytest
from jump_data import ENDS, INTERVAL, LINE, ONE_D, RING, D, closed, trial, walks
from support import launch, slow_but

import fpcloak as fp

KEY = "box.diffusivity"


def fitted(case, data, free=ONE_D, **settings):
    data = fp.Trajectories(data, INTERVAL) if isinstance(data, np.ndarray) else data
    return fp.fit(case, data, free, **{"method": "solve"} | settings)


def sigmas(done, truth):
    return np.max([abs(done.values[key] - true) / done.stderr[key] for key, true in truth.items()])


def said(done):
    return " ".join(done.warnings)


def test_free_jumps_give_the_closed_form_with_gaps_and_at_a_lag():
    random = np.random.default_rng(1)
    x = np.cumsum(random.normal(0, 0.3, 1200))
    x[1:][random.random(1199) < 0.2] = np.nan
    for lag in (1, 3):
        frames = np.flatnonzero(~np.isnan(x) & (np.arange(len(x)) % lag == 0))
        each = np.diff(x[frames]) ** 2 / (2 * INTERVAL * np.diff(frames))
        done = fitted(RING, fp.Trajectories(x, INTERVAL, lag=lag))
        assert done.values[KEY] == pytest.approx(each.mean(), rel=2e-3) and done.converged
        assert done.stderr[KEY] == pytest.approx(each.mean() * math.sqrt(2 / len(each)), rel=0.02)
        assert done.jumps[0].count == len(each) and "span a gap" in done.reading


@pytest.mark.parametrize(
    "name", slow_but(shared.TRUE_MODELS, "gaps", "mislinked spots", "given noise, 200 jumps")
)
def test_a_true_model_is_found_and_passes(name):
    asked, truth = shared.TRUE_MODELS[name]
    done = fitted(*asked(1))
    assert done.converged and done.test.passed and sigmas(done, truth) < 3.5
    assert not done.warnings


@pytest.mark.parametrize("name", shared.WRONG_MODELS)
def test_a_wrong_model_fails_for_its_own_reason(name):
    asked, words = shared.WRONG_MODELS[name]
    done = fitted(*asked(1))
    assert done.test.passed is False and words in " ".join(done.test.details)
    assert "fails the test of fit" in said(done)


def test_the_errors_allow_for_the_noise_that_successive_jumps_share():
    # With v = 2Dτ + 2σ², neighbours correlate by ρ = −σ²/v, and the variance grows by 1 + 2ρ².
    random, noise, count = np.random.default_rng(2), 1.0, 20_000
    x = np.cumsum(random.normal(0, 0.3, count + 1)) + random.normal(0, noise, count + 1)
    done = fitted(RING, fp.Trajectories(x, INTERVAL, noise=noise))
    variance = 0.3**2 + 2 * noise**2
    independent = variance * math.sqrt(2 / count) / (2 * INTERVAL)
    widening = math.sqrt(1 + 2 * (noise**2 / variance) ** 2)
    assert widening > 1.2 and done.stderr[KEY] / independent == pytest.approx(widening, rel=0.12)


def test_longer_lags_show_how_unmodelled_noise_fades():
    random = np.random.default_rng(3)
    x = np.cumsum(random.normal(0, 0.3, 8001)) + random.normal(0, 0.3, 8001)
    jumps = fitted(RING, fp.Trajectories(x, INTERVAL)).jumps[0]
    expected = [np.mean(np.diff(x[::lag]) ** 2) / (2 * INTERVAL * lag) for lag in (1, 2, 4, 8)]
    assert jumps.lags.tolist() == [1, 2, 4, 8]
    np.testing.assert_allclose(jumps.by_lag[KEY], expected, rtol=0.02)


def test_a_free_noise_explains_the_positions_behind_a_wall():
    data = fp.Trajectories(walks(2, 10, noise=0.05), INTERVAL, lag=2)
    done = fitted(LINE, data, ONE_D | {"noise": (0, 1)})
    assert sigmas(done, {KEY: D, "noise": 0.05}) < 3.5 and not done.warnings


def test_tracks_of_two_positions_cannot_tell_the_noise():
    x = np.random.default_rng(4).normal(0, 0.3, (500, 2, 1))
    done = fitted(RING, x, ONE_D | {"noise": (0, 0.3)})
    assert "noise is not determined" in said(done)


@pytest.mark.slow
def test_the_trial_gives_its_three_keys_and_ranks_the_forms():
    series = shared.tracks(trial(), 20, 0.01, 301, seed=1)
    done = fitted(trial(shared.FAR_FROM_THE_TRIAL), series, shared.FREE_IN_THE_TRIAL)
    assert done.converged and done.test.passed and not done.is_form_open
    for key, true in shared.TRIAL.items():
        low, high = done.intervals[key]
        assert abs(done.values[key] - true) < high - low < 0.5
    ranked = fitted(trial(), series, {"parameters.D0": (0.1, 10)}, forms=["ito", "anti-ito"])
    assert next(iter(ranked.ranking)) == "anti-ito" and "follow anti-ito" in str(ranked)


def test_with_a_free_potential_the_form_is_not_determined():
    series = shared.tracks(trial(), 20, 0.01, 101, seed=2)
    rich = trial({"parameters.c": 0.0, "medium.potential": "3*x + c*log((x + 0.05)/(x + 0.35))"})
    done = fitted(rich, series, {"dynamics.form": (0, 1), "parameters.c": (-2, 2)})
    assert "α is not determined" in said(done) and done.stderr["dynamics.form"] == math.inf
    sloped = trial({"parameters.g": 3.0, "medium.potential": "g*x"})
    ranked = fitted(sloped, series, {"parameters.g": (-20, 20)}, forms=["ito", "anti-ito"])
    assert ranked.is_form_open and "α is not determined" in said(ranked)
    assert "data follow" not in str(ranked)


@pytest.mark.slow
def test_a_decay_acts_only_if_tracks_end_at_sinks():
    case = closed([ENDS], {KEY: D, "medium.decay": 4.0, "box.right": "absorbing"})
    tracks, free = shared.tracks(case, 400, INTERVAL, 20, seed=3), {"medium.decay": (0.1, 100)}
    guess = case.updated({KEY: 1, "medium.decay": 1})
    done = fitted(guess, tracks, ONE_D | free)
    assert sigmas(done, {KEY: D}) < 3.5 and done.stderr["medium.decay"] == math.inf
    assert "say nothing about medium.decay" in said(done) and "ends_at_sinks" in said(done)
    whole = replace(tracks, ends_at_sinks=True)
    done = fitted(guess, whole, ONE_D | free)
    assert sigmas(done, {KEY: D, "medium.decay": 4}) < 3.5 and done.test.passed
    assert done.stderr["medium.decay"] < 0.5
    wrong = fitted(guess, whole)
    assert "Tracks do not end as the sinks predict" in " ".join(wrong.test.details)


@pytest.mark.slow
def test_a_free_interface_is_found_although_the_density_jumps_there():
    slow = {"shape": "interval", "bounds": ["edge", 7], "diffusivity": 0.6}
    case = closed(
        [ENDS], {KEY: D, "parameters.edge": 6.2, "region": [slow], "dynamics.form": "ito"}
    )
    tracks = shared.tracks(case, 40, INTERVAL, 101, seed=4)
    done = fitted(case.updated({"parameters.edge": 6}), tracks, {"parameters.edge": (5.5, 6.8)})
    assert sigmas(done, {"parameters.edge": 6.2}) < 3.5 and done.stderr["parameters.edge"] < 0.02
    assert done.converged and done.test.passed and "added a noise" in done.reading


@pytest.mark.slow
def test_conditions_and_other_kinds_of_data_share_the_keys():
    case = closed([ENDS], {"parameters.D": 1.0, "parameters.c": 1.0, KEY: "D*c"})
    both = np.vstack([walks(5, 10), walks(6, 10, spread=0.15)])
    table = fp.Trajectories(both, INTERVAL).to_dict()
    table["dose"] = np.where(table["particle"] < 10, 1, 0.25)
    free = {"parameters.D": (0.1, 100)}
    done = fitted(case, fp.Trajectories(table, conditions={"c": "dose"}), free)
    assert sigmas(done, {"parameters.D": D}) < 3.5 and done.test.passed
    assert [each.name for each in done.jumps] == ["c = 0.25", "c = 1"]
    unlabelled = [fp.Trajectories(each, INTERVAL) for each in np.split(both, 2)]
    assert "ask for different values" in said(fitted(case, unlabelled, free))

    leaky = case.updated({"box.right": "absorbing", "parameters.D": D})
    tracks = shared.tracks(leaky, 40, INTERVAL, 20, seed=5, noise=0.05)
    times = fp.simulate(leaky.updated({"particles.count": 500, "output.times": [50]}))
    arrivals = {"time": times.particles.tracks.exit_time + 0.1}
    clock = np.linspace(0.05, 1, 40)
    taken = fp.solve(leaky.updated({"output.times": clock.tolist()})).fem.absorbed
    noisy = taken + np.random.default_rng(0).normal(0, 0.02, 40)
    curve = fp.Curve({"time": clock + 0.1, "value": noisy}, of="absorbed")
    alone = fitted(leaky, tracks, free)
    joint = fitted(leaky, [curve, tracks, arrivals], free | {"noise": (0, 1)}, delay=0.1)
    assert sigmas(joint, {"parameters.D": D, "noise": 0.05}) < 3.5 and joint.test.passed
    assert joint.stderr["parameters.D"] < 0.7 * alone.stderr["parameters.D"]


def test_positions_that_were_folded_through_periodic_walls_are_unwrapped():
    ring, x = closed([[0, 3]], walls="periodic"), shared.free_walks(1, count=5)
    folded, whole = fitted(ring, x % 3), fitted(ring, x)
    assert folded.values == pytest.approx(whole.values, rel=1e-4)
    assert "passed through them" in said(folded) and not whole.warnings


@pytest.mark.slow
def test_a_slow_core_in_a_disc_gives_both_diffusivities_and_its_radius():
    tracks = shared.tracks(shared.disc(), 40, 0.001, 41, seed=1)
    done = fitted(shared.disc(shared.FAR_FROM_THE_DISC), tracks, shared.FREE_IN_THE_DISC)
    assert done.converged and done.test.passed and sigmas(done, shared.INCLUSION) < 3.5
    assert done.stderr["region.core.radius"] < 0.02


def test_the_source_and_the_output_times_play_no_part():
    odd = LINE.updated({"source.kind": "point", "source.position": [6.9], "output.times": [1e3]})
    assert fitted(odd, walks(7, 5)).values == fitted(LINE, walks(7, 5)).values
    done = fitted(odd, walks(7, 5), ONE_D | {"source.position": (5.1, 6.95)})
    assert "say nothing about source.position" in said(done)


HOLE = {"shape": "interval", "bounds": [6, 6.2], "boundary": "reflecting"}


@pytest.mark.parametrize(
    ("changes", "given", "free", "settings", "words"),
    [
        ({"box.bounds": [[0, 1]]}, {}, {}, {}, r"outside the box.*box.bounds = \[\[5.0, 7.0\]\]"),
        ({"box.bounds": [[5, 6.5]]}, {"noise": 0.01}, {}, {}, "too far for noise = 0.01"),
        ({"region": [HOLE]}, {}, {}, {}, "where the case has no medium"),
        ({"source.reset": 2}, {}, {}, {}, "source.reset"),
        ({}, {"ends_at_sinks": True}, {}, {}, "ends_at_sinks needs a sink"),
        ({}, {"conditions": {"c": 1}}, {}, {}, "conditions names 'c'"),
        ({}, {}, {}, {"delay": 0.1}, "delay cannot act on jumps"),
        ({}, {}, {"delay": (0, 1)}, {}, "delay cannot act on jumps"),
        ({}, {}, {"amplitude": None}, {}, "amplitude belongs to a Curve"),
        ({}, {}, {"noise": (-1, 1)}, {}, "noise must be from 0"),
        ({}, {}, {"noise": None}, {}, "limits of noise"),
        ({}, {}, {"noise.2": (0, 1)}, {}, "noise.2 names no trajectories"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(changes, given, free, settings, words):
    data = fp.Trajectories(walks(8, 10), INTERVAL, **given)
    with pytest.raises(fp.InputError, match=words):
        fitted(LINE.updated(changes), data, ONE_D | free, **settings)


def test_other_dimensions_and_tracks_without_jumps_are_refused():
    for shape, words in [((5, 9, 3), "cannot be fitted in 3D"), ((5, 9, 2), "dimension = 2")]:
        with pytest.raises(fp.InputError, match=words):
            fitted(LINE, np.full(shape, 6.0))
    with pytest.raises(fp.InputError, match="no jumps"):
        fitted(LINE, np.full((5, 1, 1), 6.0))
    with pytest.raises(fp.InputError, match="No particle ever moves"):
        fitted(LINE, np.full((5, 3, 1), 6.0))
    with pytest.raises(fp.InputError, match="must be one number along each track"):
        fp.Trajectories({"x": [1, 2], "frame": [0, 1], "c": [1, 2]}, 1, conditions={"c": "c"})
    with pytest.raises(fp.InputError, match="belongs to Trajectories"):
        fp.fit(fp.Case(box=fp.Box(dimension=1)), {"time": [1.0]}, {"noise": (0, 1)})


@pytest.mark.slow
def test_two_states_are_found_and_their_errors_allow_for_the_time_that_a_state_lasts():
    # Half of the particles are ten times as slow for good, so their share has a binomial error.
    is_slow = np.random.default_rng(0).random(100) < 0.5
    x = shared.free_walks(1, count=100, frames=21) * np.where(is_slow, 0.1**0.5, 1)[:, None, None]
    x += np.random.default_rng(1).uniform(0, 30, (100, 1, 1))
    slow = {"name": "slow", "rates": {"fast": "0.01*(1 - share)"}, "changes": {KEY: 0.3}}
    states = [{"name": "fast", "rates": {"slow": "0.01*share"}}, slow]
    case = closed([[0, 30]], {"parameters.share": 0.3, "state": states}, walls="periodic")
    done = fitted(case, x, ONE_D | {"parameters.share": (0.01, 0.99)}, method="compare")
    assert sigmas(done, {KEY: D, "parameters.share": 0.5}) < 3.5 and done.test.passed
    assert done.stderr["parameters.share"] == pytest.approx(0.05, rel=0.3)
    assert done.verdict == "agree"


def test_a_fit_is_stored_and_goes_on_only_with_the_same_jumps(tmp_path):
    done = fitted(RING, shared.free_walks(1, count=3), output=tmp_path)
    stored = fp.load(tmp_path)
    assert str(stored) == str(done) and stored.jumps[0].lags.tolist() == [1, 2, 4]
    again = fitted(RING, shared.free_walks(1, count=3), output=tmp_path)
    assert again.values == pytest.approx(done.values, rel=1e-3)
    with pytest.raises(fp.InputError, match="data"):
        fitted(
            RING, fp.Trajectories(shared.free_walks(1, count=3), INTERVAL, lag=2), output=tmp_path
        )


def test_particles_check_the_propagator(monkeypatch):
    from fpcloak import jump_check

    done = fitted(LINE, walks(9, 5), method="compare")
    assert done.verdict == "agree" and "20,000 simulated jumps follow" in str(done)

    def faster(case, *arguments, **options):
        return fp.trajectories(case.updated({KEY: 1.07 * case.box.diffusivity}), *arguments)

    monkeypatch.setattr(jump_check, "trajectories", faster)
    assert fitted(LINE, walks(9, 5), method="compare").verdict == "disagree"


@pytest.mark.slow
def test_the_command_fits_a_trackers_table_and_stores_the_fit(cli):
    table = fp.Trajectories(walks(10, 20, noise=0.05) / 0.16, INTERVAL).to_dict()
    rows = zip(table["particle"], table["frame"], table["x"], strict=True)
    Path("spots.csv").write_text(
        "trajectory,frame,x\n" + "".join(f"{p},{f},{x}\n" for p, f, x in rows)
    )
    Path("case.toml").write_text('[box]\nbounds = [[5, 7]]\nright = "reflecting"\n')
    asked = f"--free {KEY}=0.1,100 --free noise=0,1 --method solve"
    cli(*f"fit case.toml spots.csv --interval {INTERVAL} --scale 0.16 {asked}".split())
    done = fp.load("fpcloak-fit")
    direct = fitted(LINE, fp.Trajectories("spots.csv", INTERVAL, 0.16), ONE_D | {"noise": (0, 1)})
    assert done.values == pytest.approx(direct.values, rel=0.01)
    np.testing.assert_allclose(done.jumps[0].by_lag[KEY], direct.jumps[0].by_lag[KEY], rtol=0.01)
    assert "Longer lags" in Path("fpcloak-fit/report.html").read_text()
    assert "motion blur" in done.reading and len(done.plot("data", "lags").axes) == 4

    listed = f'[[trajectories]]\nfile = "spots.csv"\ninterval = {INTERVAL}\nscale = 0.16\nlag = 2\n'
    Path("sets.toml").write_text(listed)
    assert cli(*f"fit case.toml sets.toml {asked}".split())[0] == 2  # it holds other data
    assert "τ = 0.03" in cli(*f"fit case.toml sets.toml {asked} --overwrite".split())[1]
    status, words = cli(*f"fit case.toml spots.csv {asked} --lag 2 --window 3".split())
    assert status == 2 and "--window is for arrivals, and not for trajectories" in words


@pytest.mark.slow
def test_two_ranks_give_the_same_fit():
    program = (
        "import jump_data as shared, fpcloak as fp\n"
        "done = fp.fit(*shared.TRUE_MODELS['free noise'][0](1))\n"
        "print(' '.join([done.verdict, *(f'{value:.8f}' for value in done.values.values())]))"
    )
    here = fitted(*shared.TRUE_MODELS["free noise"][0](1))
    done = launch("-c", program, ranks=2, cwd=Path(shared.__file__).parent)
    expected = " ".join(["agree", *(f"{value:.8f}" for value in here.values.values())])
    assert done.stdout.count(expected) == 2, done.stdout + done.stderr
