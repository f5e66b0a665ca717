"""Particles among solids in 3D, against closed forms and the same cases in fewer dimensions."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import CUBE, TRIANGLES, ball
from scipy.special import ndtr
from solid_bodies import (
    CUBE_FROM_CENTRE,
    CUBE_FROM_UNIFORM,
    TURN,
    closed_box,
    cube,
    ellipsoid,
    point,
    turned,
)
from support import launch, slow_but
from walked_bodies import (
    ABSORBS,
    PAIRS,
    REFLECTS,
    LumpyBody,
    cell,
    differences,
    even_ball,
    on_axis,
    revolved,
    window,
)

import fpcloak as fp
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.solids.box_tree import LEAF, Forest, triangle_rows
from fpcloak.particles.tally import Tally

GO_ON = np.zeros(1, dtype=np.uint8)
PERIODIC = dict.fromkeys(("left", "right", "bottom", "top", "front", "back"), "periodic")
BODY = {"outside": True, "boundary": "reflecting", "name": "body"}


def log_of(case, count, kept=0, tolerance=5e-4):
    return scheme_for(case.updated({"particles.tolerance": tolerance})).run(0, count, kept, GO_ON)


def positions(case, count, tolerance=5e-4):
    """The snapshots [time][particle][axis] in the case's units, of a box about the origin."""
    return log_of(case, count, count, tolerance).snapshots * float(case.box.length_scale)


def assert_mean_time(case, expected, count, tolerance=5e-4):
    times = log_of(case, count, 0, tolerance).exit_time.astype(float) * case.box.time_scale
    allowed = 3.5 * times.std() / count**0.5 + 2 * tolerance * expected
    assert abs(times.mean() - expected) < allowed
    assert abs(times.mean() - 1.07 * expected) > allowed


def misfit(samples, edges, shares):
    """The largest difference of a histogram from these shares of all samples, in its errors."""
    expected = len(samples) * np.asarray(shares)
    return np.abs((np.histogram(samples, edges)[0] - expected) / np.sqrt(expected)).max()


def test_each_box_of_a_tree_holds_its_triangles_and_their_margins():
    vertices, faces = ball(300)
    rows, forest = triangle_rows(np.vstack([vertices[faces], 3 * CUBE[TRIANGLES]])), Forest()
    rows["margin"][::7] = 0.01
    forest.add(rows[:5])
    root, (nodes, triangles) = forest.add(rows), forest.arrays()
    for node in nodes:
        own = triangles[node["first"] : node["first"] + node["count"]]
        within = np.abs((own["corners"] - node["centre"]) @ node["axes"].T)
        assert (within + own["margin"][:, None, None] <= node["halves"]).all()
    assert nodes["count"][root:][nodes["child"][root:] == LEAF].sum() == len(rows)


@pytest.mark.parametrize("kind", slow_but(["Cuboid", "STL", ".msh"], "Cuboid"))
def test_the_mean_time_in_a_turned_cube(kind, tmp_path):
    case = cube(kind, tmp_path, source=point(0, 0, 0)).updated({"output.times": [2]})
    assert_mean_time(case, CUBE_FROM_CENTRE, 40_000)
    assert_mean_time(replace(case, source=fp.Source("uniform")), CUBE_FROM_UNIFORM, 60_000)


def test_the_mean_time_in_an_ellipsoid_even_from_just_within_it():
    assert_mean_time(*ellipsoid(times=[2]), 20_000)
    # A shell that absorbed within the height of a landing would take all of these at once.
    assert_mean_time(*ellipsoid((0, 0, 0.396), times=[2]), 400_000, tolerance=0.01)


def test_a_reactive_ellipsoid_in_other_units_away_from_the_origin():
    centre, radius, diffusivity, reactivity = np.array([10, -4, 7.0]), 3.0, 0.2, 0.1
    box = replace(closed_box(1.0), size=None, bounds=np.c_[centre - 4, centre + 5], diffusivity=0.2)
    body = fp.Ellipsoid(centre, [radius] * 3, TURN, **BODY | {"boundary": reactivity})
    case = fp.Case(box=box, regions=[body], source=point(*centre), times=[1000])
    expected = radius**2 / (6 * diffusivity) + radius / (3 * reactivity)
    assert_mean_time(case, expected, 6000, tolerance=2e-3)


def test_flat_mirrors_at_right_angles_fold_a_hop_exactly():
    end = fp.Cuboid(on_axis(-1), [1, 1, 1], TURN, within="body", **ABSORBS)
    bar = fp.Cuboid([0, 0, 0], [0.05, 0.02, 1], TURN, **BODY)
    case = fp.Case(box=closed_box(1.5), regions=[bar, end], source=point(0, 0, 0), times=[20])
    assert_mean_time(case, 3 / 8, 8000)
    assert log_of(case, 1000).steps[0] < 60 * 1000


def test_the_faces_between_the_parts_of_a_body_cost_nothing():
    whole = [fp.Cuboid([0, 0, 0], 1.0, TURN, outside=True, **ABSORBS)]
    parts = [*whole, fp.Cuboid([0, 0, 0], 0.4, diffusivity=1.0)]
    case = fp.Case(box=closed_box(1.8), regions=parts, source=point(0, 0, 0), times=[2])
    assert_mean_time(case, CUBE_FROM_CENTRE, 10_000)
    assert log_of(case, 1000).steps[0] < 30 * 1000


@pytest.mark.parametrize("roughness", slow_but([0.0, 0.3], 0.0))
def test_none_leaves_a_closed_body_and_they_stay_even(roughness):
    body = LumpyBody(600, roughness)
    seen = positions(body.case([0.01]), 12_000 if roughness else 40_000, tolerance=5e-3)[0]
    assert body.shares_within(seen)[0].max() < 1 + 1e-5
    errors, stderrs = body.unevenness(seen)
    assert np.abs(errors / stderrs).max() < 4


def test_a_wall_that_takes_some_makes_them_uneven():
    body = LumpyBody(600)
    seen = positions(body.case([0.01], boundary=3.0), 20_000, tolerance=5e-3)[0]
    errors, stderrs = body.unevenness(seen[~np.isnan(seen[:, 0])])
    assert np.abs(errors / stderrs).max() > 4


def test_a_gap_between_triangles_is_an_error():
    scheme = scheme_for(LumpyBody(600).case([0.5]))
    tables = scheme.tables[0]
    triangles = tables.faces.triangles.copy()
    triangles["normal"][::20] *= -1
    broken = tables._replace(faces=tables.faces._replace(triangles=triangles))
    with pytest.raises(RuntimeError, match="left the box"):
        replace(scheme, tables=(broken,)).run(0, 100, 0, GO_ON)


def hollow(*regions):
    everything = fp.Cuboid([0, 0, 0], 9.0, **REFLECTS)
    return [everything, *(replace(region, diffusivity=1.0) for region in regions)]


AWKWARD = {
    "capsule": hollow(
        fp.Cylinder(on_axis(-0.3), on_axis(0.3), 0.25),
        *(fp.Disc(on_axis(height), 0.25) for height in (-0.3, 0.3)),
    ),
    "lens": [fp.Disc(on_axis(height), 0.7, outside=True, **REFLECTS) for height in (-0.65, 0.65)],
    "ball on a wall": [fp.Disc([0, -0.35, 0], 0.4, **REFLECTS)],
    "sharp wedge": [
        fp.Surface(vertices=turned(CUBE * [1, 1, 0.02]), faces=TRIANGLES, **BODY),
        fp.Cuboid(on_axis(0.5), [2, 2, 1], np.add(TURN, [0.02, 0, 0]), **REFLECTS),
    ],
    "three materials": [
        fp.Cuboid([0, 0, 0], 0.8, TURN, **BODY),
        fp.Cuboid([0.2, 0.1, 0], 0.4, diffusivity=3.0),
        fp.Ellipsoid([0, 0.2, 0.1], [0.4, 0.2, 0.15], TURN, diffusivity=0.3, within="body"),
    ],
}


@pytest.mark.parametrize("name", slow_but(AWKWARD, "lens"))
def test_particles_stay_even_within_awkward_shapes(name):
    keys = {"source": fp.Source("uniform"), "times": [1e-9, 0.02], "form": "fick"}
    case = fp.Case(box=closed_box(1.5), regions=AWKWARD[name], **keys)
    before, after = log_of(case, 5000, 5000, 0.01).snapshots.astype(float)
    zones = [case.general.zone_at(each) for each in (before, after)]
    # Snapshots are rounded to single precision, which may put one just behind a face.
    assert np.isin(zones[1], list(case.general.materials), invert=True).sum() <= 1
    for one, other in [zones, *zip(before.T**2, after.T**2, strict=True)]:
        assert (
            abs(np.mean(one - other))
            <= 4 * np.std(one - other) / len(one) ** 0.5 + 1e-3 * one.mean()
        )


def test_snapshots_beside_a_membrane_and_a_jump_have_their_equilibrium():
    inner = {"diffusivity": 0.5, "potential": -np.log(1.5), "membrane": 30.0}
    regions = [fp.Disc([0, 0, 0], 0.3, **BODY), fp.Disc([0, 0, 0], 0.2, **inner)]
    keys = {"source": fp.Source("uniform"), "times": np.arange(4, 10) * 0.01, "form": "ito"}
    seen = positions(fp.Case(box=closed_box(1.0), regions=regions, **keys), 1500, 2e-3)
    radii = np.linalg.norm(seen, axis=2).ravel()
    edges = np.array([0, 0.18, 0.19, 0.196, 0.2, 0.204, 0.21, 0.22, 0.29, 0.30001])
    for ratio, fits in [(3.0, True), (2.4, False)]:
        masses = np.diff(edges**3) * np.where(edges[1:] <= 0.2, ratio, 1)
        assert (misfit(radii, edges, masses / masses.sum()) < 4) == fits


def test_snapshots_beside_a_sink_in_a_drift():
    bar = fp.Cuboid([0, 0, 0], [0.3, 0.3, 3], TURN, **BODY)
    end = fp.Cuboid(on_axis(-0.5), 1.0, TURN, **ABSORBS)
    start, speed, time = 0.1, -4.0, 0.01
    keys = {"medium": fp.Medium(drift=on_axis(speed).tolist()), "source": point(*on_axis(start))}
    case = fp.Case(box=closed_box(3.5), regions=[bar, end], times=[time], **keys)
    heights = positions(case, 20_000, 2e-3)[0] @ on_axis(1.0)
    edges = np.array([0, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5])
    for guess, fits in [(speed, True), (0.7 * speed, False)]:
        direct, image = (
            np.diff(ndtr((edges - guess * time - x) / np.sqrt(2 * time))) for x in (start, -start)
        )
        assert (misfit(heights, edges, direct - np.exp(-guess * start) * image) < 4) == fits


@pytest.mark.slow
@pytest.mark.parametrize("name", ["triangulated cap", "membrane", "field", "spine", "targets"])
def test_a_body_has_the_answer_of_its_section(name):
    body, section = PAIRS[name]()
    fem = fp.solve(section.updated({"fem.tolerance": 3e-3})).fem
    settings = fp.ParticleSettings(3000, tolerance=5e-3, keep=0)
    errors, stderrs = differences(fp.simulate(replace(body, particles=settings)).particles, fem)
    assert (np.abs(errors) < 4 * stderrs + 0.01).all()
    assert abs(errors[-1] - 0.2) > 4 * stderrs[-1] + 0.01


def test_a_finer_triangulation_takes_no_more_steps():
    def steps(count):
        vertices, faces = even_ball(count)
        regions = [fp.Surface(vertices=vertices, faces=faces, **BODY)]
        case = fp.Case(box=closed_box(2.2), regions=regions, source=point(0, 0, 0), times=[1])
        return log_of(case, 300).steps[0]

    assert steps(8000) < 1.3 * steps(500)


@pytest.mark.slow
def test_paths_run_on_through_periodic_walls_that_cut_a_solid():
    # Along the rod the motion is free, and across it is slowed as Rayleigh found.
    rod = fp.Cylinder([0.4, 0.45, -1], [0.4, 0.45, 1], 0.3, **REFLECTS)
    settings = {"source": fp.Source("uniform"), "particles": fp.ParticleSettings(tolerance=5e-3)}
    case = fp.Case(box=closed_box(1.0, **PERIODIC), regions=[rod], **settings)
    paths = fp.trajectories(case, 1500, 1.0, 3).positions
    offsets = (paths[..., :2] - [0.4, 0.45] + 0.5) % 1 - 0.5
    assert np.linalg.norm(offsets, axis=2).min() > 0.3
    ratios = (np.diff(paths, axis=1) ** 2).mean(axis=(0, 1)) / 2
    assert ratios == pytest.approx([0.79, 0.79, 1], rel=0.08)


def with_states(case, **second):
    states = [fp.State("a", rates={"b": 20}), fp.State("b", rates={"a": 60}, **second)]
    return replace(case, states=states)


def test_rests_in_an_immobile_state_lengthen_the_mean_time():
    case, alone = ellipsoid(times=[5])
    assert_mean_time(with_states(case, immobile=True), 4 / 3 * alone, 15_000)


def test_zones_that_one_state_joins_are_apart_in_another():
    # The core is the same as the rest in "a", and in "b" it removes all that rest within it.
    regions = [fp.Disc([0, 0, 0], 0.4, **BODY), fp.Cuboid([0, 0, 0], 0.4, decay=0.0, name="core")]
    resting = fp.State("b", immobile=True, changes={"region.core.decay": 1e4})
    keys = {"source": fp.Source("uniform"), "states": [fp.State("a", rates={"b": 100}), resting]}
    log = log_of(fp.Case(box=closed_box(1.0), regions=regions, times=[0.5], **keys), 3000)
    assert np.mean(log.fate >= 0) == pytest.approx(0.4**3 / (4 / 3 * np.pi * 0.4**3), abs=0.03)


@pytest.mark.slow
def test_restarts_at_faces_change_nothing():
    # The mean time from the centre, through a membrane to a reactive wall, under Fick's law.
    inner = {"diffusivity": 0.5, "membrane": 4.0}
    case = revolved([cell(3.0), ((0, 0.6), inner)], 0.0)[0]
    expected = 0.36 / 3 + 0.6 / 12 + 0.64 / 6 + 1 / 9
    assert_mean_time(with_states(case), expected, 5000, tolerance=5e-3)


SMALL = replace(
    revolved([cell(), window(1.0)], 0.0)[0],
    times=[0.05, 0.2],
    particles=fp.ParticleSettings(1500, tolerance=5e-3),
)


def test_threads_and_a_checkpoint_change_nothing(tmp_path, monkeypatch):
    whole, add = fp.simulate(SMALL, threads=2).particles, Tally.add

    def add_one_and_stop(tally, chunk):
        add(tally, chunk)
        assert not tally.arrays["done"].all()
        tally.save(tmp_path / "checkpoint.npz")
        raise fp.ComputationError("stopped")

    with monkeypatch.context() as patch, pytest.raises(fp.ComputationError, match="stopped"):
        patch.setattr(Tally, "add", add_one_and_stop)
        fp.simulate(SMALL, tmp_path)
    resumed = fp.simulate(SMALL, tmp_path, threads=1).particles
    np.testing.assert_equal(vars(resumed.tracks), vars(whole.tracks))


@pytest.mark.slow
def test_ranks_change_nothing(tmp_path):
    code = f"import fpcloak as fp; fp.simulate(fp.Case.from_dict({SMALL.to_dict()}), r'{tmp_path}')"
    done = launch("-c", code, ranks=3)
    assert done.returncode == 0, done.stderr
    found, alone = fp.load(tmp_path).particles, fp.simulate(SMALL).particles
    np.testing.assert_equal(vars(found.tracks), vars(alone.tracks))


@pytest.mark.parametrize(("contrast", "warns"), [(5.0, False), (100.0, True)])
def test_fast_regions_that_touch_along_a_line_warn(contrast, warns):
    bars = [fp.Cuboid([x, x, 0], [0.2, 0.2, 3], diffusivity=contrast) for x in (-0.1, 0.1)]
    case = fp.Case(box=fp.Box(dimension=3), regions=bars, form="fick")
    assert any("meet along a line" in each for each in scheme_for(case).warnings) == warns
