"""Coatings in 1D that are far thinner than their substrate, as resistances in series."""

from dataclasses import replace

import numpy as np
import pytest

import fpcloak as fp

LENGTH, SUBSTRATE, COATING, PARTITION = 3e-3, 1e-8, 1e-15, 1e-4


def coated(spans, partition=PARTITION, membrane=None, **box):
    own = {"diffusivity": COATING, "potential": -np.log(partition), "membrane": membrane}
    return fp.Case(
        box=fp.Box(bounds=[[0, LENGTH]], diffusivity=SUBSTRATE, **box),
        regions=[fp.Interval(span, **own) for span in spans],
        form="fick",
    )


def across(case):
    return fp.transport(case, across="x", method="solve").fem


def resistance(thickness, partition=PARTITION):
    return (LENGTH - thickness) / SUBSTRATE + thickness / (COATING * partition)


@pytest.mark.parametrize("width", [1e-8, 1e-10])
@pytest.mark.parametrize("starts", [[0], [LENGTH], [1e-3], [0, 1e-3, 1e-3 + 3e-8, LENGTH]])
def test_the_conductance_of_coatings(width, starts):
    starts = np.minimum(starts, LENGTH - width)
    fem = across(coated([[start, start + width] for start in starts]))
    exact = LENGTH / resistance(width * len(starts))  # 3.0e-14 for one of 10 nm
    assert not fem.warnings and abs(fem.conductance / exact - 1) < fem.error_estimate < 1e-6


@pytest.mark.parametrize(("partition", "permeability"), [(PARTITION, 1e-11), (1.0, 1e-3)])
def test_a_membrane_adds_its_resistance_however_weak(partition, permeability):
    fem = across(coated([[1e-3, 1e-3 + 1e-8]], partition, permeability))
    exact = LENGTH / (resistance(1e-8, partition) + 2 / permeability)
    assert abs(fem.conductance / exact - 1) < fem.error_estimate < 1e-6


def test_a_thin_gap_between_regions_is_a_layer_too():
    substrate = [[0, 0.5], [0.5 + 3e-8, 1]]
    regions = [fp.Interval(span, diffusivity=1.0) for span in substrate]
    case = fp.Case(
        box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(1e-7), regions=regions, form="fick"
    )
    # Between reservoirs, the conductance is that of the layers in series.
    assert across(case).conductance == pytest.approx(1 / 1.3, rel=1e-6)


@pytest.mark.parametrize("wall", ["left", "right"])
def test_release_through_a_coating(wall):
    width, walls = 1e-8, {"left": "reflecting", "right": "reflecting", wall: "absorbing"}
    case = coated([[0, width] if wall == "left" else [LENGTH - width, LENGTH]], **walls)
    far = LENGTH if wall == "left" else 0.0
    fem = fp.solve(replace(case, source=fp.Source("point", position=[far]))).fem
    # From the far wall, T = ∫ (the capacity behind x)/(K D) dx.
    rest = LENGTH - width
    exact = rest**2 / (2 * SUBSTRATE) + (rest / PARTITION + width / 2) * width / COATING
    assert not fem.warnings and abs(fem.mean_arrival_time / exact - 1) < fem.error_estimate
    assert abs(fem.exit_time_at(far) - exact) < fem.exit_time_error < 1e-4 * exact


def test_what_is_too_thin_is_refused_by_name():
    with pytest.raises(fp.InputError, match=r"region\.1 must measure from 1e-08"):
        coated([[0, 1e-12]])


def test_particles_follow_the_thinnest_layer():
    case = coated([[0, 1e-8]]).updated({"particles.count": 20_000})
    assert fp.compare(case).verdict == "agree"
