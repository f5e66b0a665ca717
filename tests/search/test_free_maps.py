"""Fits in which the values of a map of D or U are free."""

import json

import numpy as np
import pytest
from free_maps import (
    LIMITS,
    D,
    Misses,
    U,
    arrivals_from,
    closed_line,
    closed_square,
    curves_of,
    film,
    fitted,
    flat,
    formula_at,
    open_line,
    tracked,
)
from mpi4py import MPI
from support import launch

import fpcloak as fp
from fpcloak.search.data_sets import data_sets
from fpcloak.search.likelihood import Likelihood
from fpcloak.search.maps.climb import Climb
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.smoothness import STIFF_LENGTH, roughness_matrix
from fpcloak.search.prediction import Delay

WAVE = "exp(0.8*sin(5*x))"


def model_of(case, data, free):
    return MapModel(case, data_sets(data, case, (), ()), free, Delay(0.0, case))


def field_of(case, points):
    return case.medium.diffusivity.field(D, case.box, case.box.bounds, positive=True)(points)


@pytest.mark.parametrize("wraps", [False, True])
def test_the_roughness_is_the_integral_of_slopes_and_curvatures(wraps):
    x, y = np.meshgrid((np.arange(40) + 0.5) / 40, (np.arange(24) + 0.5) / 48, indexing="ij")
    values = (np.cos(2 * np.pi * x) * np.cos(4 * np.pi * y)).ravel()
    matrix = roughness_matrix((40, 24), np.array([1 / 40, 1 / 48]), [wraps, wraps])
    squared = (2 * np.pi) ** 2 + (4 * np.pi) ** 2
    exact = (squared + STIFF_LENGTH**2 * squared**2) / 8
    # Between walls, the outer half pixels have no curvature.
    assert values @ matrix @ values == pytest.approx(exact, rel=0.02 if wraps else 0.15)
    assert np.abs(matrix.sum(axis=1)).max() < 1e-9 * matrix.max()


def test_a_map_that_is_not_limited_is_linear_and_closes_up():
    random, points = np.random.default_rng(0), np.random.default_rng(1).uniform(-0.5, 0.5, (50, 2))

    def logs(values, points=points, **keys):
        table = {"values": np.exp(values), **keys}
        case = fp.Case.from_dict(fp.Case(medium=fp.Medium(diffusivity=table)).to_dict())
        return np.log(field_of(case, points))

    one, other = random.normal(size=(2, 5, 6))
    free = {"limited": False}
    assert logs(one + other, **free) == pytest.approx(logs(one, **free) + logs(other, **free))
    assert np.abs(logs(one + other) - logs(one) - logs(other)).max() > 0.01
    ramp, ends = np.tile(np.arange(8.0), (3, 1)), np.array([[-0.5, 0.1], [0.5, 0.1]])
    assert np.ptp(logs(ramp, ends, **free)) < 1e-9 < 5 < np.ptp(logs(ramp, ends))


def test_the_splines_of_a_masked_map_follow_its_values():
    values = np.exp(np.random.default_rng(0).normal(0, 0.5, (5, 6)))
    values[1:3, 2] = np.nan
    box = fp.Box(bounds=[[2, 8], [-1, 3]], diffusivity=3)
    table = {"values": values, "labels": {"nan": "reflecting"}, "origin": "lower", "scale": 2}
    case = fp.Case(box=box, medium=fp.Medium(diffusivity=table))
    model = model_of(case, {"time": [1.0, 2.0]}, {D: LIMITS[D]})
    (free,), move = model.maps, np.random.default_rng(1).normal(size=28)
    points = np.random.default_rng(2).uniform(*box.bounds, (200, 2))
    above, below = (field_of(model.case_at(model.guess + s * move), points) for s in (1e-6, -1e-6))
    splines, changes = free.basis(model.case_at(model.guess))
    in_medium = np.isfinite(above)
    assert 170 < in_medium.sum() < 200
    expected = np.log(above / below)[in_medium] / 2e-6
    assert (splines(points) @ changes @ move)[in_medium] == pytest.approx(expected, abs=1e-6)
    at_nodes = field_of(model.case_at(model.guess), free.points(case).reshape(-1, 2))
    assert at_nodes == pytest.approx(2 * values.ravel(), nan_ok=True)


@pytest.fixture(scope="module")
def wavy_tracks():
    return tracked(closed_line(WAVE), 4000, 0.08, seed=1)


@pytest.fixture(scope="module")
def stored(wavy_tracks, tmp_path_factory):
    directory = tmp_path_factory.mktemp("map")
    return fitted(closed_line(WAVE), wavy_tracks, [12], output=directory), directory


def test_jumps_give_a_map_within_its_error(stored):
    done = stored[0]
    found, misses = done.maps[D], Misses.of(done.maps[D], WAVE)
    assert done.converged and done.test.passed and found.determined.all()
    assert misses.covered > 0.9 and misses.rms < 0.1 and np.median(found.error) < 0.1
    assert Misses.of(found, "exp(0.8*sin(5*x + 0.5))").covered < 0.5
    assert 4 < found.effective_parameters < 10
    assert field_of(done.case, found.points) == pytest.approx(done.values[D])
    assert list(done.jumps[0].by_lag) == [f"{D}.scale"]


def test_draws_scatter_as_the_error_says(stored):
    done = stored[0]
    drawn = np.log([field_of(done.case.updated(each), done.maps[D].points) for each in done.draws])
    scatter = np.sqrt(np.mean((drawn - np.log(done.values[D])) ** 2, axis=0))
    assert np.mean(scatter / done.maps[D].error) == pytest.approx(1, abs=0.15)


def test_a_fitted_map_is_stored_and_reported(stored):
    done, directory = stored
    loaded = fp.load(directory)
    assert repr(loaded) == repr(done) and "chosen on held-out data" in repr(done)
    for name in ("values", "points", "error", "determined"):
        assert np.array_equal(getattr(loaded.maps[D], name), getattr(done.maps[D], name))
    assert np.array_equal(loaded.stderr[D], done.maps[D].error * done.values[D])
    assert loaded.case == done.case and loaded.draws == json.loads(json.dumps(done.draws))
    assert "The fitted map and its error" in (directory / "report.html").read_text()


def test_a_directory_knows_the_roughness(stored, wavy_tracks):
    with pytest.raises(fp.InputError, match="holds a search"):
        fitted(closed_line(WAVE), wavy_tracks, [12], output=stored[1], roughness=1.0)


def test_the_error_covers_the_bias_of_a_given_roughness(wavy_tracks):
    done = fitted(closed_line(WAVE), wavy_tracks, [12], roughness=1000.0)
    found, misses = done.maps[D], Misses.of(done.maps[D], WAVE)
    assert found.roughness == 1000 and found.effective_parameters < 2
    assert misses.rms > 0.3 and misses.covered > 0.9
    assert done.test.passed is False
    assert any("held-out data would choose" in text for text in done.warnings)


def test_a_place_without_data_is_not_believed():
    # Where there are data the map is flat, so the chosen penalty alone would claim small errors.
    formula = "1 + 4*exp(-((x - 0.9)/0.1)^2)"
    case = closed_line(formula).updated(
        {"source.kind": "density", "source.density": "exp(-(3*x)^8)"}
    )
    done = fitted(case, tracked(case, 3000, 0.02, seed=2, length=3), [12])
    found, x = done.maps[D], done.maps[D].points[:, 0]
    assert found.effective_parameters < 3
    assert found.error[x < 0.3].max() < 0.1 < 0.7 < found.error[x > 0.8].min()
    assert found.determined[x < 0.3].all() and not found.determined[x > 0.8].any()
    assert Misses.of(found, formula).covered > 0.9


def test_one_curve_does_not_determine_a_map():
    # The flux through a film is the same if the film is turned round.
    case = film(WAVE)
    done = fitted(case, curves_of(case, seed=0), [10], more={"offset": None})
    found = done.maps[D]
    assert done.converged and done.test.passed and found.determined.mean() < 0.4
    assert Misses.of(found, WAVE).covered == Misses.of(found, "exp(0.8*sin(5 - 5*x))").covered == 1
    assert abs(done.values["offset"]) < 3 * done.stderr["offset"] < 0.05
    assert any("determine only" in text for text in done.warnings)


def test_what_cannot_be_fitted_is_refused_by_name():
    case, data = open_line(flat(1.0, 6)), {"time": [0.1, 0.2, 0.3]}
    free = {D: LIMITS[D]}

    def refused(words, case=case, data=data, free=free, **options):
        with pytest.raises(fp.InputError, match=words):
            fp.fit(case, data, free, method="solve", **options)

    refused("roughness is the penalty on a free map", free={f"{D}.scale": (0.1, 9)}, roughness=1)
    refused("roughness must be", roughness=-1)
    refused(f"roughness names {U}", roughness={U: 1.0})
    refused(f"{D}.scale cannot be as well", free=free | {f"{D}.scale": (0.1, 9)})
    refused("lower limit", free={D: (0, 9)})
    refused("smooth matrix", case.updated({f"{D}.interpolation": "pixels"}))
    refused("at least two values", open_line(flat(1.0, 1)))
    refused("at most 1,024", open_line(flat(1.0, 1025)))
    refused("is a movie", data=fp.Movie(np.arange(24.0).reshape(3, 8), times=[0.1, 0.2, 0.3]))
    covered = fp.Case(
        box=case.box,
        medium=case.medium,
        source=fp.Source("uniform"),
        regions=[fp.Interval([-1, 2], diffusivity=2.0)],
    )
    refused("acts nowhere", covered)


@pytest.mark.slow
def test_a_free_potential_leaves_the_convention_open():
    case, barrier = closed_line(WAVE, "2*sin(6*x)"), "2*sin(6*x)"
    tracks = tracked(case, 4000, 0.1, seed=3)
    done = fitted(case, tracks, [10], [U], {"dynamics.form": (0, 1)})
    assert done.stderr["dynamics.form"] == np.inf and done.intervals["dynamics.form"] == (0, 1)
    assert "α is not determined" in done.warnings[0]
    found = done.maps[U]
    assert Misses.of(found, barrier).covered >= 0.9 > 0.5 > Misses.of(found, "0").covered
    assert found.values[found.determined].mean() == pytest.approx(0, abs=1e-9)

    ranked = fitted(case, tracks, [10], [U], forms=["ito", "anti-ito"])
    assert ranked.is_form_open and "no form can be told" in repr(ranked)


@pytest.mark.slow
def test_the_convention_is_found_beside_a_free_map_of_d():
    tracks = tracked(closed_line(WAVE, form="stratonovich"), 20_000, 0.08, seed=5)
    done = fitted(closed_line(WAVE), tracks, [12], more={"dynamics.form": (0, 1)})
    assert abs(done.values["dynamics.form"] - 0.5) < 3 * done.stderr["dynamics.form"] < 0.5


@pytest.mark.slow
def test_held_out_gains_are_those_of_fits_without_each_fold(wavy_tracks):
    from scipy.optimize import minimize

    case = closed_line(flat(1.0, 4))
    model = model_of(case, wavy_tracks, {D: LIMITS[D]})
    likelihood = Likelihood(model, (), model.guess, 0, MPI.COMM_SELF)
    stand = Climb(model, likelihood, MPI.COMM_SELF).from_point(model.guess, None, lambda _: None)[0]
    (part,), (free,), weight = likelihood.jumps, model.maps, 30.0
    (slopes,), moves = stand.jumps, 1e-4 * np.eye(4)
    above, below = (np.array(part.terms(list(slopes.point + s * moves))) for s in (1, -1))
    assert np.linalg.norm(slopes.columns - (above - below).T / 2e-4) < 0.02 * np.linalg.norm(
        slopes.columns
    )

    def cost(point):
        value = weight * point @ free.roughness @ point - part.terms([point])[0].sum()
        pull = slopes.moved(model, part, point, MPI.COMM_SELF).sum(axis=0)
        return value, 2 * weight * free.roughness @ point - pull

    best = minimize(cost, stand.point, jac=True, method="L-BFGS-B", tol=1e-7).x
    lost = part.terms([best])[0].sum() - stand.terms.sum()
    # So stiff a map has few parameters, so a fold loses about what it would if it were fitted too.
    assert lost < -10 and stand.penalised.held_out(np.array([weight])) == pytest.approx(
        lost, rel=0.4
    )


@pytest.mark.slow
def test_arrivals_give_a_potential_beside_a_delay():
    case = open_line(potential="2*sin(6*x)")
    data = arrivals_from(case, [0.25, 0.75], 1500, seed=0)
    data["time"] = np.round(data["time"] + 0.1, 3)
    done = fitted(case, fp.Arrivals(data, width=0.001), [8], [U], {"delay": (0, 0.2)})
    assert done.converged and done.test.passed
    assert abs(done.values["delay"] - 0.1) < 3 * done.stderr["delay"] < 0.01
    assert (
        Misses.of(done.maps[U], "2*sin(6*x)").covered > 0.8 > Misses.of(done.maps[U], "0").covered
    )


@pytest.mark.slow
def test_a_masked_map_in_the_plane(tmp_path):
    formula, nodes = "exp(1.5*x - y)", (np.arange(6) - 2.5) / 6
    values = formula_at(formula, np.stack(np.meshgrid(nodes, nodes[::-1]), axis=-1))
    values[:2, :2] = np.nan
    labels = {"labels": {"nan": "reflecting"}}
    case = closed_square({"values": values} | labels)
    tracks = tracked(case, 2000, 0.08, seed=4)
    guess = case.updated({D: {"values": 0 * values + 2} | labels})
    done = fp.fit(guess, tracks, {D: LIMITS[D]}, tmp_path, method="solve")
    found = fp.load(tmp_path).maps[D]
    assert done.converged and done.test.passed
    assert np.array_equal(np.isnan(found.values), np.isnan(values))
    assert np.array_equal(found.determined, np.isfinite(values))
    assert Misses.of(found, formula).covered > 0.9 > 0.6 > Misses.of(found, "1").covered


@pytest.mark.slow
def test_the_command_fits_two_maps_on_two_ranks(wavy_tracks, tmp_path):
    wavy_tracks.save(tmp_path / "tracks.csv")
    (tmp_path / "case.toml").write_text(
        '[box]\nbounds = [[0, 1]]\nleft = "reflecting"\nright = "reflecting"\n'
        '[dynamics]\nform = "ito"\n[medium]\ndiffusivity = {values = 2.0, shape = [8]}\n'
        "potential = {values = 0, shape = [4]}\n"
    )
    command = ["-m", "fpcloak", "fit", "case.toml", "tracks.csv", "--method=solve", "-q"]
    command += [f"--free={D}=0.01,100", f"--free={U}=-8,8", "--roughness=2"]
    done = launch(*command, ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and "2, given" in done.stdout, done.stdout + done.stderr
    maps = fp.load(tmp_path / "fpcloak-fit").maps
    assert Misses.of(maps[D], WAVE).covered > 0.8 and Misses.of(maps[U], "0").covered > 0.7
