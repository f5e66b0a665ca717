"""Whatever both methods report is in the verdict. A new output fails here until it is."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from protocols import case_of

import fpcloak as fp
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution

# Shared names that describe a run or a grid, and not the physics.
NOT_QUANTITIES = {"seconds", "warnings", "times", "settled", "unfinished", "fed"}
NOT_QUANTITIES |= {"amount"}  # the scale of the others
CASE = fp.Case(
    cloak=fp.DiamondCloak(0.2, 0.4),
    regions=[fp.Disc([0.4, 0.3], 0.05, boundary="absorbing", name="trap")],
    times=[0.1, 0.4, 1],
    bins=4,
    fem=fp.FemSettings(tolerance=1e-3),
    particles=fp.ParticleSettings(10_000, tolerance=2e-3),
)
FED = fp.Case(
    box=fp.Box(bounds=[[0, 1]], left={"concentration": 1, "transfer": 3}),
    source=fp.Source("uniform", amount=0.5),
    probes={"position": "x"},
    times=[0.1, 0.4, 2.5],
    particles=fp.ParticleSettings(20_000),
)
BINDING = case_of("binding", {"particles.count": 10_000, "output.times": [0.1, 1]})


@pytest.fixture(scope="module")
def binding():
    return fp.compare(BINDING)


@pytest.fixture(scope="module")
def fed():
    return fp.compare(FED)


@pytest.fixture(scope="module")
def result():
    return fp.compare(CASE)


def parts(value):
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value if isinstance(value, dict) else None


def shared_paths(one, other):
    """To every number or array that both hold."""
    if one is None or other is None:
        return []
    if parts(one) is None:
        return [()]
    names = [name for name in parts(one) if name in parts(other) and name not in NOT_QUANTITIES]
    return [
        (name, *path)
        for name in names
        for path in shared_paths(parts(one)[name], parts(other)[name])
    ]


def spoiled(value, path):
    if not path:
        return 0.6 * value if np.abs(value).max() > 0.1 else value + 0.05
    change = {path[0]: spoiled(parts(value)[path[0]], path[1:])}
    return replace(value, **change) if is_dataclass(value) else value | change


def test_the_case_has_every_shared_quantity(result, fed, binding):
    declared = [{field.name for field in fields(kind)} for kind in (FemSolution, ParticleSolution)]
    results = (result, fed, binding)
    present = {path[0] for each in results for path in shared_paths(each.fem, each.particles)}
    # Particles have rates only between times, which are in their curves.
    assert set.intersection(*declared) - NOT_QUANTITIES - present == {"rate_by_wall"}
    assert not result.particles.rate_by_wall


def test_a_difference_in_any_shared_quantity_is_a_disagreement(result):
    assert result.verdict == "agree" and len(result.agreement.compared) == 7
    paths = shared_paths(result.fem, result.particles)
    assert ("passage", "trap", "variance") in paths and ("curves", "rate", "bottom") in paths
    unseen = [
        path
        for path in paths
        if fp.judge(CASE, result.fem, spoiled(result.particles, path)).verdict != "disagree"
    ]
    assert not unseen


def test_so_is_one_beside_a_reservoir_and_a_probe(fed):
    assert fed.verdict == "agree" and len(fed.agreement.compared) == 5
    paths = shared_paths(fed.fem, fed.particles)
    assert {("permeation", "right", "time_lag"), ("signal_curves", "start", "position")} < {*paths}
    unseen = [
        path
        for path in paths
        if fp.judge(FED, fed.fem, spoiled(fed.particles, path)).verdict != "disagree"
    ]
    # A line has no Π, and no method gives the rate of a signal.
    assert unseen == [("arrival_map",), ("signal_curves", "rate", "position")]


@pytest.mark.parametrize(
    "left", ["reflecting", pytest.param({"concentration": 1}, marks=pytest.mark.slow)]
)
def test_so_is_one_in_the_amount_in_a_state(binding, left):
    result = binding if left == "reflecting" else fp.compare(BINDING.updated({"box.left": left}))
    wrong = spoiled(result.particles, ("in_state", "bound"))
    agreement = fp.judge(result.case, result.fem, wrong)
    assert result.verdict == "agree" and agreement.verdict == "disagree"
    assert agreement.worst_quantity.endswith("in the state 'bound'")


def test_a_wrong_supplied_density_disagrees(fed):
    supplied = replace(fed.particles.supplied, position=fed.particles.supplied.position**1.3)
    agreement = fp.judge(FED, fed.fem, replace(fed.particles, supplied=supplied))
    assert agreement.verdict == "disagree" and "the mass" in agreement.worst_quantity


@pytest.mark.parametrize("quantity", ["share", "mean_time", "variance"])
def test_the_final_moments_of_the_elements_are_checked_by_unfinished_particles(result, quantity):
    assert result.particles.passage["bottom"].unfinished > 0
    wrong = spoiled(result.fem, ("passage", "bottom", quantity))
    assert fp.judge(CASE, wrong, result.particles).verdict == "disagree"


def test_snapshots_that_keep_off_a_thin_strip_disagree(result):
    tracks = result.particles.tracks
    snapshots = tracks.snapshots.copy()
    snapshots[..., 1] = np.minimum(snapshots[..., 1], 0.491)
    moved = replace(result.particles, tracks=replace(tracks, snapshots=snapshots))
    agreement = fp.judge(CASE, result.fem, moved)
    assert agreement.verdict == "disagree" and "from the top wall" in agreement.worst_quantity
