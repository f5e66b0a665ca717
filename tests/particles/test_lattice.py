"""The walk on a lattice, which ``adaptive`` takes among the corners of a map of pixels."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.tables import resistors
from fpcloak.particles.tables.lattice import END, lattice_of
from fpcloak.particles.tables.step_limits import StepLimits

NOISE = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((32, 32)), 2, mode="wrap")
PHASES = np.digitize(NOISE / NOISE.std(), [-1.2, 0.3])
PHASES[:2] = 1


def picture(labels, form="fick", **tables):
    labelled = dict(zip("012", labels, strict=True))
    tables |= {"medium": {"diffusivity": {"values": PHASES, "labels": labelled}}}
    return fp.Case.from_dict(tables | {"dynamics": {"form": form}})


def lattice_at(case, tolerance):
    scaled = ScaledCase.of(case.updated({"particles.tolerance": tolerance}))
    return lattice_of(case.general, StepLimits.of(scaled), tolerance)


def error_of_the_mean_time(case, fem, tolerance):
    """The relative error that one walk adds, without noise.

    The chain is solved with the elements' values where it ends, as it does at every wall.
    """
    lattice = lattice_at(case, tolerance)
    kinds, nodes = lattice.kinds, np.arange(len(lattice.kinds))
    chances = np.diff(lattice.thresholds, prepend=0, append=2**32)[kinds] / 2**32
    targets = nodes[:, None] + lattice.moves[kinds]
    chain = sparse.csr_array((chances.ravel(), (nodes.repeat(4), targets.ravel())))
    walks = kinds != END
    points = lattice.origin + lattice.spacing * np.indices(lattice.zones.shape).reshape(2, -1).T
    exact, reached = (
        np.zeros(len(nodes)),
        np.unique(targets[walks][chances[walks] > 0]),
    )
    known = np.r_[reached[~walks[reached]], nodes[walks][::17]]
    exact[known] = fem.exit_time_at(points[known])
    from_ends = lattice.waits[kinds] + chain @ np.where(walks, 0, exact)
    system = sparse.eye_array(walks.sum()) - chain[walks][:, walks]
    found = spsolve(system.tocsc(), from_ends[walks])
    return found[::17].mean() / exact[walks][::17].mean() - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "form"),
    [((0.1, 1, 0.1), "ito"), ((0.2, 1, 1), "stratonovich"), ((1, 1, "reflecting"), "fick")],
)
def test_the_bias_is_small_and_falls_with_the_tolerance(labels, form):
    case = picture(labels, form, fem={"tolerance": 1e-5})
    fem = fp.solve(case).fem
    loose, tight = (abs(error_of_the_mean_time(case, fem, each)) for each in (6e-3, 7e-4))
    assert loose < 6e-4 and tight < loose / 3


def test_right_angles_need_their_correction(monkeypatch):
    case = picture((1, 1, "reflecting"))
    fem = fp.solve(case).fem
    corrected = error_of_the_mean_time(case, fem, 1e-3)
    monkeypatch.setattr(resistors, "_loss", lambda *_: 0.0)
    assert abs(error_of_the_mean_time(case, fem, 1e-3)) > 3 * abs(corrected)


@pytest.mark.slow
def test_the_ordinary_steps_take_over_at_sinks_and_at_other_regions():
    barrier = {"shape": "rectangle", "centre": [0, 0.21], "size": [0.6, 0.01]}
    case = picture(
        (4, 1, {"boundary": 0.5, "name": "cells"}),
        region=[barrier | {"boundary": "reflecting"}],
        particles={"count": 10_000, "tolerance": 4e-3},
        fem={"tolerance": 5e-3, "degree": 3},
    )
    assert lattice_at(case, 4e-3) is not None
    result = fp.compare(case)
    assert result.verdict == "agree"
    without_barrier = fp.solve(fp.Case.from_dict(case.to_dict() | {"region": []})).fem
    assert fp.judge(case, without_barrier, result.particles).verdict == "disagree"


def test_a_closed_picture_settles_as_one_over_d():
    closed = {"box": {"bottom": "reflecting"}, "output": {"times": [3]}}
    case = picture((1, 1, 0.25), "ito", particles={"count": 2000, "tolerance": 2e-2}, **closed)
    assert lattice_at(case, 2e-2) is not None
    x, y = fp.simulate(case).particles.tracks.snapshots[0].T
    rows, columns = (np.clip(32 * place, 0, 31).astype(int) for place in (0.5 - y, 0.5 + x))
    slow = np.mean(PHASES == 2)
    # A snapshot on a node of an interface counts for one side, which blurs it by half a cell.
    assert np.mean(PHASES[rows, columns] == 2) == pytest.approx(4 * slow / (1 + 3 * slow), abs=0.04)


def measured_map(form, length=3.0, **changes):
    """Rough maps of D and U in a mask, with a small sink."""
    mask = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((32, 32)), 1) > 0.2
    diffusivity = np.where(mask, np.nan, 0.4 * np.exp(0.5 * NOISE.T / NOISE.std()))
    walls = dict.fromkeys(["left", "right", "bottom"], "reflecting")
    sink = {"shape": "disc", "centre": [0, 0.3 * length], "radius": 0.12 * length}
    tables = {
        "box": {"size": length} | walls,
        "medium": {
            "diffusivity": {"values": diffusivity, "labels": {"nan": "reflecting"}},
            "potential": {"values": 0.4 * NOISE[::-1] / NOISE.std()},
        },
        "region": [sink | {"boundary": "absorbing"}],
        "dynamics": {"form": form},
        "source": {"kind": "uniform"},
        "particles": {"count": 20_000, "tolerance": 2e-3},
        "fem": {"tolerance": 1e-3},
    }
    return fp.Case.from_dict(tables).updated(changes)


@pytest.mark.slow
def test_a_measured_map_is_walked_by_each_nodes_own_law():
    case = measured_map("ito")
    assert len(scheme_for(case).tables[2].own_laws)
    result = fp.compare(case)
    assert result.verdict == "agree"
    other = fp.solve(measured_map("stratonovich")).fem
    assert (np.abs(other.absorbed - result.particles.absorbed) > 0.015).any()


def test_a_mask_over_a_field_that_resistors_cannot_stand_for_has_no_lattice():
    assert lattice_at(measured_map("fick", **{"medium.drift": [1.0, 0.0]}), 2e-3) is None
