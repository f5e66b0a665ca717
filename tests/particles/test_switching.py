"""Particles on a line that switch states, are reset, or move in a medium that changes."""

import numpy as np
import pytest
from changing_lines import CLOSED_FORMS, D, line, measured, particles_of, relaxed
from protocols import REFERENCES, WITH_STATES, WITH_TIME, case_of
from support import launch, slow_but

import fpcloak as fp
from fpcloak.model import lowered_count
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.switching import setup, slicing
from fpcloak.particles.tally import Tally

GO_ON = np.zeros(1, dtype=np.uint8)
CLOSED = {"right": "reflecting"}
SWAPPING = [{"name": "a", "rates": {"b": 3}}, {"name": "b", "rates": {"a": 3}}]
EVERYTHING = {
    "box": {"dimension": 1, "bounds": [[1, 3]], "diffusivity": D},
    "medium": {"drift": ["0.3*sin(2*pi*t)"]},
    "source": {"kind": "density", "density": "x^2", "reset": "0.5*x"},
    "state": [
        {"name": "free", "rates": {"bound": "x"}},
        {"name": "bound", "immobile": True, "rates": {"free": 2}, "changes": {"medium.decay": 1}},
    ],
    "stage": [{"start": 0.5, "changes": {"box.left": 2.0}}],
    "dynamics": {"period": 1},
    "output": {"times": [0.3, 1, 1.6]},
    "particles": {"count": 20_000, "tolerance": 0.01},
}


def worst_score(name, changes=None, count=20_000):
    """The largest difference from a reference, in standard errors."""
    settings = {"particles.count": count, "particles.keep": 0, "particles.tolerance": 2e-3}
    particles = particles_of(case_of(name, settings | (changes or {})))
    found, reference = particles.absorbed_by_wall | particles.in_state, REFERENCES[name]
    known = reference["absorbed_by_wall"] | reference.get("in_state", {})
    exact = np.array([known[key] for key in found])
    stderr = np.sqrt((exact * (1 - exact) + 1 / count) / count)
    return np.abs((np.array(list(found.values())) - exact) / stderr).max()


@pytest.mark.parametrize("name", slow_but([*WITH_STATES, *WITH_TIME], *WITH_STATES, "quench"))
def test_the_references_are_met(name):
    assert worst_score(name) < 4


@pytest.mark.parametrize(
    ("name", "changes", "count"),
    [
        ("binding", {"state.bound.rates.free": 1.65}, 20_000),
        ("quench", {"stage.1.start": 0.315}, 100_000),
        pytest.param(
            "driven", {"medium.drift": ["3*cos(6*t+0.2)"]}, 20_000, marks=pytest.mark.slow
        ),
    ],
)
def test_a_wrong_rate_a_late_stage_and_a_wrong_phase_are_told_apart(name, changes, count):
    assert worst_score(name, changes, count) > 5


@pytest.mark.parametrize(
    "name", slow_but(CLOSED_FORMS, "reset_to_a_density", "flash", "growing_rate", "sliding_sinks")
)
def test_closed_forms_are_met(name):
    case, value_of, exact = CLOSED_FORMS[name]()
    _, mean, stderr = measured(case, value_of, 20_000, 2e-3)
    assert abs(mean - exact) < 4 * stderr < 0.06 * exact


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "power"),
    [("ito", -1), ("stratonovich", -0.5), ("transformed", -0.5), (0.8, -0.2), ("fick", 0)],
)
def test_each_form_has_its_own_equilibrium_after_a_stage(form, power):
    case, value_of, exact = relaxed(form, power)
    _, mean, stderr = measured(case, value_of, 8000, 2e-3)
    assert abs(mean - exact) < 4 * stderr < abs(relaxed(form, power + 0.2)[2] - exact)


def test_laps_are_carried_through_switches():
    """Velocities ±v that swap at the rate λ spread as a telegraph process does."""
    states = [
        s | {"changes": {"medium.drift": [v]}} for s, v in zip(SWAPPING, (4, -4), strict=True)
    ]
    ring = line([0, 0.4], [2], 0.2, {"left": "periodic", "right": "periodic"}, state=states)
    scheme = scheme_for(ring)
    object.__setattr__(scheme, "tables", (scheme.tables[0]._replace(counts_laps=True),))
    squares = (0.4 * scheme.run(0, 8000, 8000, GO_ON).snapshots[0, :, 0]) ** 2
    exact = 2 * D * 2 + 16 / 3 * (2 - 1 / 6)
    assert abs(squares.mean() - exact) < 4 * squares.std() / np.sqrt(8000) < 0.1 * exact


def test_an_immobile_particle_decays_at_the_rate_of_its_place():
    states = [{"name": "free", "rates": {"bound": 2}}, {"name": "bound", "immobile": True}]
    states[1]["changes"] = {"region.trap.decay": 50}
    trap = {"shape": "interval", "bounds": [1, 2], "name": "trap"}
    case = line([0, 2], [20], 0.0, CLOSED, state=states, region=[trap])
    particles, share, stderr = measured(case, lambda tracks: tracks.fate >= 0, 5000)
    assert abs(share - np.sinh(2) / np.sinh(4)) < 4 * stderr
    assert np.nanmin(particles.tracks.exit_position) > 1 > np.nanmax(particles.tracks.snapshots)


@pytest.mark.slow
def test_bounds_that_meet_take_every_particle_by_their_reactivities():
    case = line([5, "7-t"], [1, 2, 3], 5.5, {"left": 0.01, "right": 0.03})
    particles, share, stderr = measured(case, lambda tracks: tracks.fate == 1, 4000, 0.01)
    assert particles.absorbed[0] < 0.1 and particles.absorbed[1] == 1
    assert abs(share - 0.75) < 4 * stderr
    tracks, at_right = particles.tracks, particles.tracks.fate == 1
    assert tracks.exit_position[at_right, 0] == pytest.approx(7 - tracks.exit_time[at_right])
    assert np.nanmax(tracks.snapshots[0]) <= 6


@pytest.fixture(scope="module")
def whole():
    return fp.simulate(fp.Case.from_dict(EVERYTHING), threads=1).particles


def assert_same(one, other):
    np.testing.assert_equal(vars(one.tracks), vars(other.tracks))
    np.testing.assert_equal(
        one.in_state | one.absorbed_by_wall, other.in_state | other.absorbed_by_wall
    )


def test_the_states_of_the_tracks_are_those_that_are_counted(whole):
    states = whole.tracks.states
    assert list(whole.absorbed_by_wall) == ["left", "right", "decay"]
    assert whole.absorbed_by_wall["left"][0] == 0 < whole.absorbed_by_wall["left"][1]
    assert sum(whole.in_state.values()) + whole.absorbed == pytest.approx(1)
    np.testing.assert_array_equal(states < 0, np.isnan(whole.tracks.snapshots[..., 0]))
    for number, amounts in enumerate(whole.in_state.values()):
        np.testing.assert_array_equal((states == number).mean(axis=1), amounts)
    assert whole.sealed is None and whole.visits is None


def test_a_path_is_the_same_in_a_part_of_its_chunk_and_if_it_is_not_kept():
    scheme = scheme_for(fp.Case.from_dict(EVERYTHING))
    chunk, part = scheme.run(0, 512, 512, GO_ON), scheme.run(0, 512, 0, GO_ON, range(128, 256))
    np.testing.assert_array_equal(chunk.exit_time[128:256], part.exit_time)


@pytest.mark.slow
def test_a_checkpoint_resumes(whole, tmp_path, monkeypatch):
    add = Tally.add

    def add_one_and_stop(tally, chunk):
        add(tally, chunk)
        tally.save(tmp_path / "checkpoint.npz")
        raise fp.ComputationError("stopped")

    with monkeypatch.context() as patch, pytest.raises(fp.ComputationError, match="stopped"):
        patch.setattr(Tally, "add", add_one_and_stop)
        fp.simulate(fp.Case.from_dict(EVERYTHING), tmp_path)
    assert_same(fp.simulate(fp.Case.from_dict(EVERYTHING), tmp_path, threads=2).particles, whole)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_change_nothing(whole, ranks, tmp_path):
    code = f"import fpcloak as fp; fp.simulate(fp.Case.from_dict({EVERYTHING}), r'{tmp_path}')"
    done = launch("-c", code, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert_same(fp.load(tmp_path).particles, whole)


def test_a_pocket_is_sealed_only_if_no_state_opens_it():
    def sealed(membrane):
        shut = SWAPPING[1] | {"changes": {"region.cell.membrane": membrane}}
        cell = {"shape": "interval", "bounds": [0.5, 1.5], "name": "cell", "membrane": 0}
        case = line([0, 2], [0.1], {"kind": "uniform"}, state=[SWAPPING[0], shut], region=[cell])
        return particles_of(case.updated({"particles.count": 2000})).sealed

    assert sealed(0) == pytest.approx(0.75, abs=0.04) and sealed(1) is None


def test_a_default_count_is_lowered_by_the_work_of_the_switches(monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", 0.03)
    slow, fast = (
        fp.simulate(line([0, 2], [1], {"kind": "uniform", "reset": rate})).particles.count
        for rate in (1, 100)
    )
    assert 200 < fast < slow / 5


def with_rate(rate):
    return [SWAPPING[0] | {"rates": {"b": rate}}, SWAPPING[1] | {"rates": {"a": 3e4}}]


HOLE = {"shape": "interval", "bounds": [0.3, 1.3], "boundary": "reflecting"}
REFUSALS = {
    r"state\.a\.rates\.b would stop": lambda: line([0, 2], [90], 1.0, state=with_rate(1e5)),
    r"dynamics\.period would stop": lambda: line(
        [0, 2], [90], 1.0, stage=[{"start": 1e-5}], dynamics={"period": 2e-5}
    ),
    r"particles\.scheme": lambda: line(
        [0, 2], [1], 1.0, state=SWAPPING, particles={"scheme": "paper"}
    ),
    r"dynamics\.mass": lambda: line([0, 2], [1], 1.0, state=SWAPPING, dynamics={"mass": 0.1}),
    r"immobile": lambda: line([0, "2+t"], [1], 1.0, state=[{"name": "a", "immobile": True}]),
    r"over 5,000 times": lambda: line(["300*t", "2+300*t"], [1], 1.0),
    r"box\.bounds pass": lambda: line(
        ["t", 2], [0.5], 0.1, CLOSED, region=[HOLE], particles={"tolerance": 0.02}
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_run_is_refused_by_name(message, monkeypatch):
    monkeypatch.setattr(setup, "_ROUNDS_OF_THE_TRIAL", 200)
    with pytest.raises(fp.InputError, match=message):
        particles_of(REFUSALS[message]())


def test_tables_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(slicing, "_MOST_BYTES", 2e6)
    with pytest.raises(fp.InputError, match=r"give dynamics\.period"):
        particles_of(line([0, 2], [1], 1.0, medium={"drift": ["sin(5*t)"]}))


def test_a_narrow_peak_of_a_rate_is_bounded():
    source = {"kind": "uniform", "reset": "1+900*exp(-((x-0.7371)/1e-5)^2)"}
    scheme = scheme_for(line([0, 2], [1e-3], source))
    bound = next(scheme.kernel.slicing.slices()).frozen(0).switches.bounds[0]
    assert 901 <= bound < 1200
