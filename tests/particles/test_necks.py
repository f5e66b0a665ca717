"""Corners at which fast regions touch. ``necks.py`` derives the exact law that they are held to."""

import math
import re

import numpy as np
import pytest
from necks import bow_tie, diamond, excess_through, pixels, squares

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.general.setup import prepare_adaptive
from fpcloak.particles.tables import corner_table

# Coarse, so that a few particles resolve it.
TOLERANCE = 4e-3


@pytest.mark.parametrize(
    ("opening", "contrast", "at_a_sink"),
    [
        (90, 30.0, False),
        pytest.param(90, 6.0, False, marks=pytest.mark.slow),
        pytest.param(90, 100.0, False, marks=pytest.mark.slow),
        pytest.param(40, 100.0, False, marks=pytest.mark.slow),
        pytest.param(90, 1000.0, True, marks=pytest.mark.slow),
    ],
)
def test_the_right_share_passes_a_neck(opening, contrast, at_a_sink):
    excess, noise, warnings = excess_through(opening, contrast, 40_000, TOLERANCE, at_a_sink)
    assert abs(excess) < TOLERANCE + 3 * noise and not warnings


def test_with_the_usual_steps_too_few_do(monkeypatch):
    monkeypatch.setattr(corner_table, "neck_shares", lambda *_: 1.0)
    excess, noise, _ = excess_through(90, 30.0, 40_000, TOLERANCE)
    assert excess < -TOLERANCE - 3 * noise


@pytest.mark.parametrize("at_a_sink", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_neck_without_an_exact_law_is_named_with_its_bias(monkeypatch, at_a_sink):
    monkeypatch.setattr(corner_table, "matched_law", lambda _: None)
    contrast, count = 600.0, 5000
    excess, noise, (warning,) = excess_through(90, contrast, count, TOLERANCE, at_a_sink)
    skipped = float(re.search(r"touch at \(0, 0\).* about (\S+)%", warning)[1]) / 100
    # With that share shorted, the solution r^μ turns into (r^μ − share·r^−μ)/(1 − share), where r
    # is in units of the distance to the walls. For right angles, tan(μπ/4) = 1/√contrast.
    power = (0.05 / 0.55) ** (4 / math.pi * math.atan(contrast**-0.5))
    expected = (1 / power - power) * skipped / (1 - skipped) / (1 if at_a_sink else 2)
    assert excess > 4 * noise and 0.5 < excess / expected < 1.5


def test_a_fast_tip_on_a_sink_feeds_both_its_sides_alike():
    """Most particles end within 10⁻⁵ of the tip, which lies between two bins."""
    settings = fp.ParticleSettings(4000, tolerance=TOLERANCE, keep=0)
    regions, source = [diamond([0, -0.5], diffusivity=1000.0)], fp.Source("point", [0, -0.49])
    case = fp.Case(regions=regions, source=source, form="fick", times=[0.02], particles=settings)
    left, right = fp.simulate(case).particles.arrival[0, 9:11] * settings.count / case.bins
    assert left > 400 and abs(left - right) < 4 * math.sqrt(left + right)


def necks_in(form="fick", **keys):
    tables = prepare_adaptive(ScaledCase.of(fp.Case(form=form, **keys)))[1][0]
    return int(np.sum(tables.corners.discs["neck_share"] < 1))


def test_necks_are_found_however_they_are_given():
    """A checkerboard has one in the middle, and one on the periodic wall."""
    assert necks_in(regions=squares(2, diffusivity=30.0)) == 2
    assert necks_in(regions=squares(2, diffusivity=0.1), form="stratonovich") == 2
    assert necks_in(regions=squares(2, potential=-3.0)) == 2
    assert necks_in(medium=pixels(2, 4, 30.0)) == 2
    assert necks_in(regions=[diamond([0, -0.5], diffusivity=30.0)]) == 1
    assert necks_in(regions=[fp.Disc([0, y], 0.2, diffusivity=30.0) for y in (-0.2, 0.2)]) == 1


def test_other_corners_keep_their_steps():
    assert necks_in(regions=squares(2, diffusivity=30.0), form="ito") == 0
    assert necks_in(regions=bow_tie(20, diffusivity=100.0)[:1], box=fp.Box(left=0, right=0)) == 0
    assert necks_in(regions=[diamond([0, -0.2], boundary="absorbing")]) == 0
    assert necks_in(regions=[diamond([0, -0.5], diffusivity=0.01)]) == 0
