"""The general kernel where states and time cut its paths into legs, in 2D and 3D."""

import numpy as np
import pytest
from curves import inverted
from scipy import ndimage, special
from support import slow_but

import fpcloak as fp
from fpcloak.particles.scheme_choice import scheme_for

SIDES = {"left": "reflecting", "right": "reflecting"}
CLOSED = SIDES | {"top": "reflecting", "bottom": "reflecting"}
PAPER = {"kind": "nonlinear", "inner_radius": 0.25, "outer_radius": 0.35}
TIMES = np.array([0.15, 0.5, 1.2])
FORMS = ["ito", "stratonovich", "anti-ito", "fick", "transformed"]


def twins(rate):
    """Two states that are alike, so that swapping them only restarts the walk."""
    return [{"name": "a", "rates": {"b": rate}}, {"name": "b", "rates": {"a": rate}}]


def binding(on, off):
    return [
        {"name": "free", "rates": {"bound": on}},
        {"name": "bound", "immobile": True, "rates": {"free": off}},
    ]


def disc(centre, radius, **keys):
    return {"shape": "disc", "centre": centre, "radius": radius, **keys}


def case(times=TIMES, count=10_000, form="ito", **tables):
    settings = {"output": {"times": list(times)}, "particles": {"count": count}}
    return fp.Case.from_dict(settings | {"dynamics": {"form": form}} | tables)


def is_within(found, expected, count=10_000):
    noise = np.sqrt(expected * (1 - expected) / count)
    return bool((np.abs(found - expected) < 4 * noise + 5e-4).all())


def across_a_slab(s):
    """The transform of the density of the times to cross a unit slab from its reflecting face."""
    return 1 / np.cosh(np.sqrt(s))


def with_binding(density, on, off, times=TIMES):
    return inverted(lambda s: density(s * (1 + on / (s + off))) / s, times)


def with_resetting(density, rate, times=TIMES):
    return inverted(lambda s: (s + rate) / (rate + s / density(s + rate)) / s, times)


@pytest.mark.parametrize("dimension", slow_but([2, 3], 2))
def test_restarts_keep_the_equilibrium_across_a_membrane(dimension):
    """Under Itô's form the slow disc holds four times the density around it."""
    region = disc([0] * dimension, 0.3, diffusivity=0.25, membrane=20.0, name="cell")
    box, source = CLOSED | {"dimension": dimension}, {"kind": "uniform"}
    closed = case([0.5], 4000, box=box, region=[region], source=source, state=twins(300))
    volume = np.pi * 0.09 if dimension == 2 else 4 / 3 * np.pi * 0.027
    inside = fp.simulate(closed).particles.signals["cell"]
    assert is_within(inside, 4 * volume / (1 + 3 * volume), 4000)
    assert not is_within(inside, 3 * volume / (1 + 2 * volume), 4000)


def test_hundreds_of_restarts_take_no_particle_through_a_membrane():
    corners = [[-0.1, -0.1], [0.1, -0.1], [0.1, 0], [0, 0], [0, 0.1], [-0.1, 0.1]]
    region = {"shape": "polygon", "vertices": corners, "membrane": 1e-9, "name": "cell"}
    source = {"kind": "point", "position": [-0.05, -0.05]}
    sealed = case([0.2], 300, region=[region], source=source, state=twins(2000))
    x, y = fp.simulate(sealed).particles.tracks.snapshots[0].T
    assert (np.maximum(np.abs(x), np.abs(y)) <= 0.1).all() and (np.minimum(x, y) <= 0).all()
    assert is_within(np.mean(x > 0), 1 / 3, 300)


def test_laps_outlast_the_switches():
    """Velocities ±v that swap at the rate λ add v²/2λ to the diffusivity along a channel."""
    states = [
        {"name": name, "rates": {other: 8}, "changes": {"medium.drift": [speed, 0]}}
        for name, other, speed in (("a", "b", 6), ("b", "a", -6))
    ]
    scheme = scheme_for(case([2], box={"bottom": "reflecting"}, state=states))
    (tables,), points = scheme.tables, np.zeros((4000, 3))
    log, zones = scheme._blank(4000, 4000), scheme.scaled.case.general.zone_at(points[:, :2])
    scheme.kernel(
        tables._replace(counts_laps=True), points, zones, 1, 0, log, np.zeros(1, np.uint8)
    )
    expected = 2 * 2 * (1 + 36 / 16 * (1 - 1 / 32))
    assert np.mean(log.snapshots[0, :, 0] ** 2) == pytest.approx(expected, rel=0.09)
    assert np.abs(log.snapshots[0, :, 0] - log.laps[:, 0]).max() <= 0.5 + 1e-5


@pytest.mark.slow
def test_a_perfect_cloak_hides_its_core_from_particles_that_bind_or_are_reset():
    perfect = {"form": "transformed", "cloak": PAPER}
    bound = fp.simulate(case(state=binding(60, 60), **perfect)).particles
    assert is_within(bound.absorbed, with_binding(across_a_slab, 60, 60))
    assert not is_within(bound.absorbed, with_binding(across_a_slab, 75, 60))
    reset = fp.simulate(case(source={"reset": 4}, **perfect)).particles
    assert is_within(reset.absorbed, with_resetting(across_a_slab, 4))
    assert not is_within(reset.absorbed, with_resetting(across_a_slab, 5))
    assert not bound.entered_core.any() and not reset.entered_core.any()


@pytest.mark.slow
def test_restarts_in_a_cloak_that_is_the_plain_medium_keep_the_spread_and_the_drift():
    plain = {"cloak": PAPER | {"epsilon": 0.25}, "medium": {"drift": [8, 0]}}
    source = {"kind": "point", "position": [0.03, 0.04]}
    found = fp.simulate(case([0.004], 20_000, source=source, state=twins(5000), **plain)).particles
    places, variance = found.tracks.snapshots[0], 2 * 0.004
    assert np.abs(places.mean(axis=0) - [0.062, 0.04]).max() < 4 * np.sqrt(variance / len(places))
    assert np.abs(places.var(axis=0) / variance - 1).max() < 4 * np.sqrt(2 / len(places))


@pytest.mark.slow
def test_binding_about_an_axis():
    """From the axis of a unit cylinder, the time to its side has the transform 1/I₀(√s)."""
    box = CLOSED | {"bounds": [[0, 1], [0, 1]], "symmetry": "cylinder", "right": "absorbing"}
    source = {"kind": "point", "position": [0, 0.5]}
    found = fp.simulate(case(box=box, source=source, state=binding(30, 30))).particles.absorbed
    assert is_within(found, with_binding(lambda s: 1 / special.iv(0, np.sqrt(s)), 30, 30))
    assert not is_within(found, with_binding(across_a_slab, 30, 30))


@pytest.mark.slow
def test_restarts_on_a_lattice_keep_the_equilibrium():
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(32, 32)), 1.5) > 0
    medium = {"diffusivity": {"values": 1 - 0.75 * noise, "interpolation": "pixels"}}
    tables = {"box": CLOSED, "medium": medium, "source": {"kind": "uniform"}, "state": twins(100)}
    closed = case([0.3], 4000, fem={"image_grid": False}, **tables)
    closed = closed.updated({"particles.tolerance": 5e-3})
    assert next(scheme_for(closed).kernel.slicing.slices()).frozen(0).mover.tables[-1]
    x, y = fp.simulate(closed).particles.tracks.snapshots[0].T
    slow = noise[(32 * (0.5 - y)).astype(int), (32 * (0.5 + x)).astype(int)].mean()
    assert is_within(slow, 4 * noise.mean() / (1 + 3 * noise.mean()), 4000)
    assert not is_within(slow, 3 * noise.mean() / (1 + 2 * noise.mean()), 4000)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_gated_target_beside_a_cell_that_binds_agrees_with_the_elements(form):
    regions = [
        disc([0.1, 0.15], 0.2, diffusivity="0.3 + 0.5*y", membrane=5.0),
        disc([-0.2, -0.2], 0.12, boundary="absorbing", name="target"),
    ]

    def gated(opening):
        shut = {"region.target.boundary": "reflecting"}
        states = [
            {"name": "open", "rates": {"shut": 30, "bound": "20*exp(-8*x^2)"}},
            {"name": "shut", "rates": {"open": opening}, "changes": shut},
            {"name": "bound", "immobile": True, "rates": {"open": 10}},
        ]
        return case(TIMES / 2, 5000, form, region=regions, state=states, fem={"tolerance": 2e-3})

    result = fp.compare(gated(15))
    assert result.verdict == "agree"
    if form == "ito":
        wrong = fp.solve(gated(20)).fem
        assert fp.judge(gated(15), wrong, result.particles).verdict == "disagree"
