"""Outlines that all but touch give the answer of the true geometry, or are refused."""

import numpy as np
import pytest

import fpcloak as fp

CLOSED = {"box": fp.Box(bottom="reflecting"), "source": fp.Source("uniform")}
CHANNEL = {"box": fp.Box(left="reflecting", right="reflecting")}
SINK, SOLID = {"boundary": "absorbing"}, {"boundary": "reflecting"}
ROUGH = fp.FemSettings(1e-2)


def window(depth, **settings):
    return fp.Case(
        regions=[fp.Rectangle([0, -0.55 + depth], [0.02, 0.1], **SINK)], **CLOSED, **settings
    )


def wedge(gap):
    return {
        "regions": [fp.Polygon([[-0.6, -0.3], [0.5 - gap, 0], [-0.6, 0.3]], **SOLID)],
        **CHANNEL,
    }


@pytest.mark.parametrize("depth", [1e-12, 1e-7, 2e-7, 5e-7])
def test_a_sink_that_barely_reaches_through_a_wall_is_a_window(depth):
    fem = fp.solve(window(depth)).fem
    assert fem.passage["region-1"].share == pytest.approx(1)
    assert fem.mean_arrival_time == pytest.approx(1.4349, abs=2e-4)


def film(depth, **settings):
    """A sink that shows above the solid which covers it."""
    regions = [fp.Rectangle([0, depth], 0.2, **SINK), fp.Rectangle([0, 0], [0.3, 0.2], **SOLID)]
    return fp.Case(regions=regions, **settings)


def test_a_film_on_a_solid_takes_as_much_as_a_thin_layer():
    thinnest, thin = (fp.solve(film(d, fem=ROUGH)).fem.passage["region-1"] for d in (1e-11, 1e-5))
    assert thinnest.share == pytest.approx(thin.share, abs=2e-3) and thin.share > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("case", [window, film])
def test_the_particles_see_the_film_too(case):
    result = fp.compare(case(1e-7, particles=fp.ParticleSettings(4000, seed=1)), threads=1)
    assert result.particles.passage["region-1"].share > 0.6
    assert result.verdict == "agree"


@pytest.mark.parametrize("gap", [-3e-7, -1e-7, 1e-12, 1e-7, 2e-7, 5e-7])
def test_a_gap_that_carries_nothing_changes_nothing(gap):
    def mean_time(gap):
        regions = [
            fp.Rectangle([0.4 - gap, 0.2], 0.2, **SOLID),  # at a periodic wall
            fp.Disc([0, 0], 0.1, diffusivity=3.0),
            fp.Polygon([[0.1 + gap, 0], [0.3, 0.05], [0.3, -0.15]], **SINK),
            fp.Disc([-0.2, -0.4 + gap], 0.1, **SOLID),
        ]
        return fp.solve(fp.Case(regions=regions, fem=ROUGH)).fem.mean_arrival_time

    assert mean_time(gap) == pytest.approx(mean_time(0), rel=2e-3)


def test_the_time_through_a_gap_at_a_tip_grows_with_its_logarithm():
    wide, narrow = (
        fp.solve(fp.Case(**wedge(gap), fem=fp.FemSettings(1e-3))).fem for gap in (1e-4, 1e-6)
    )
    # Two sectors in series, of which the upper side's whole area must pass.
    opening, area_above = np.arctan2(1.1, 0.3), 0.5 - 0.3 / 1.1 / 2
    added = area_above * 2 * np.log(100) / opening
    assert narrow.mean_arrival_time - wide.mean_arrival_time == pytest.approx(added, rel=3e-3)


DECISIVE = {
    "at a tip": wedge,
    "the only way out": lambda d: {
        "regions": [fp.Rectangle([-0.1 - d, 0], [1.2, 0.1], **SOLID)],
        **CHANNEL,
    },
    "between corners": lambda d: {
        "regions": [fp.Rectangle([c, c], 0.2, **SOLID) for c in (-0.1, 0.1 + d)]
    },
    "a cap of a sink": lambda d: {"regions": [fp.Disc([0, -0.6 + d], 0.1, **SINK)], **CLOSED},
    "a ring of a sink": lambda d: {
        "regions": [fp.Disc([0, 0], 0.2 + d, **SINK), fp.Disc([0, 0], 0.2, diffusivity=2.0)]
    },
    "under the source": lambda d: {"regions": [fp.Rectangle([0, 0.45 - d], [0.2, 0.1], **SINK)]},
}


@pytest.mark.parametrize("width", [1e-12, 1e-9, 1e-7, 3e-7])
@pytest.mark.parametrize("name", DECISIVE)
def test_a_sliver_that_decides_the_answer_is_refused(name, width):
    with pytest.raises(fp.InputError, match=r"all but touch near \(.*meet exactly"):
        fp.solve(fp.Case(**DECISIVE[name](width)))
