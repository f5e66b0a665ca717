"""A formula's narrow features reach both solvers, or are refused."""

import numpy as np
import pytest
from support import case, largest

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.tables.starts import Starts


def bell(squared, width):
    return f"exp(-({squared})/(2*{width}^2))"


def medium(dimension=2, **keys):
    walls = ["left", "right", "back", "front"][: 2 * dimension - 2]
    plain = {"box_dimension": dimension, "cloak_kind": "none", "dynamics_form": "fick"}
    return case(**plain | {f"box_{wall}": "reflecting" for wall in walls} | keys)


POINT = {2: "(x-0.1234)^2+(y+0.3777)^2", 3: "(x-0.1234)^2+(y+0.3777)^2+(z-0.2)^2"}
LEVEL, ASLANT = "(y-0.1234)^2", "(0.6*x+0.8*y-0.1234)^2"


def spiked(dimension, width):
    """Half of its mass is even, and half in the spike."""
    return f"1+{bell(POINT[dimension], width)}/(2*pi*{width}^2)^{dimension / 2}"


@pytest.mark.parametrize(("length", "d0"), [(1, 1), (2e-5, 3e-11)])
def test_a_narrow_source_has_its_mean_time(length, d0):
    density = spiked(2, 0.0003).replace("(x", f"(x/{length}").replace("(y", f"(y/{length}")
    fem = fp.solve(medium(box_size=length, box_diffusivity=d0, source_density=density)).fem
    assert fem.mean_arrival_time * d0 / length**2 == pytest.approx(0.224077, rel=1e-4)


@pytest.mark.parametrize(("dimension", "width"), [(2, 3e-4), (2, 1e-5), (3, 2e-3), (3, 1e-4)])
def test_particles_start_in_a_narrow_source(dimension, width):
    points, _ = Starts(ScaledCase.of(medium(dimension, source_density=spiked(dimension, width))))(
        0, 40_000
    )
    offsets = (points - [0.1234, -0.3777, 0.2])[:, :dimension] / width
    in_spike = np.linalg.norm(offsets, axis=1) < 6
    assert in_spike.mean() == pytest.approx(0.5, abs=0.01)
    assert offsets[in_spike].std(axis=0) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "width", "depth"), [(2, 3e-4, 14), (3, 2e-3, 18)])
def test_a_narrow_well_delays_by_the_mass_that_it_holds(dimension, width, depth):
    r = np.linspace(0, 10 * width, 10_001)
    shells = 2 * (dimension - 1) * np.pi * r ** (dimension - 1)
    held = np.trapezoid(np.expm1(depth * np.exp(-((r / width) ** 2) / 2)) * shells, r)
    well = medium(dimension, medium_potential=f"-{depth}*{bell(POINT[dimension], width)}")
    delay = fp.solve(well).fem.mean_arrival_time - 0.5
    assert delay == pytest.approx(held * (0.5 - 0.3777), rel=0.01)


def test_particles_refuse_a_narrow_well_that_would_take_them_days():
    well = medium(medium_potential=f"-14*{bell(POINT[2], 3e-4)}")
    with pytest.raises(fp.InputError, match=r"steps in the narrow feature .* at \(0\.12"):
        fp.simulate(well)


@pytest.mark.slow
def test_particles_feel_a_narrow_slow_spot():
    keys = {"source_kind": "point", "source_position": [0.1234, -0.498], "output_times": [4e-6]}
    slow = f"1/(1+100*{bell('(x-0.1234)^2+(y+0.498)^2', 1e-4)})"
    spot = medium(medium_diffusivity=slow, dynamics_form="ito", particles_count=4000, **keys)
    fem, particles = fp.solve(spot).fem, fp.simulate(spot, threads=1).particles
    error = particles.stderr(fem.absorbed)
    assert largest((particles.absorbed - fem.absorbed) / error) < 3.5
    assert largest((particles.absorbed - fp.solve(medium(**keys)).fem.absorbed) / error) > 7


@pytest.mark.slow
def test_a_thin_wall_adds_its_resistance_and_a_mesh_without_room_for_it_warns():
    wall = medium(medium_diffusivity=f"1/(1+199.471*{bell(LEVEL, 2e-3)})", fem_tolerance=1e-3)
    fem = fp.solve(wall).fem
    assert fem.mean_arrival_time == pytest.approx(0.8766, rel=1e-3) and not fem.warnings
    coarse = fp.solve(wall.updated({"fem.max_unknowns": 300, "fem.mesh_size": 2.0})).fem
    assert any("too coarse for a feature of medium.diffusivity" in w for w in coarse.warnings)


ON_LEVEL, AT_POINT = r"\(\S+, 0\.123\d*[,)]", r"\(0\.123\d*, -0\.377"
REFUSED = {
    "wall": (2, "medium_diffusivity", "1/(1+39894.2*exp(-(y-0.1234)^2/2e-10))", ON_LEVEL),
    "wall in 3D": (3, "medium_diffusivity", f"1/(1+1e3*{bell(LEVEL, 4e-4)})", ON_LEVEL),
    "thick wall in 3D": (3, "medium_diffusivity", f"1/(1+66*{bell(LEVEL, 6e-3)})", ""),
    "channel": (2, "medium_diffusivity", f"2+x+1e6*{bell(ASLANT, 1e-7)}", ""),
    "skin": (2, "medium_diffusivity", "1/(1+1e5*exp(-(y+0.5)/1e-5))", r"\(\S+, -0\.(5|4999)"),
    "ring": (2, "medium_potential", "9/(1+((hypot(x, y)-0.2)/1e-6)^2)", ""),
    "step": (2, "medium_potential", "tanh((y-0.1234)/1e-5)", ON_LEVEL),
    "entry": (2, "medium_diffusivity", [1, f"0.999*{bell(LEVEL, 5e-5)}", 1], ON_LEVEL),
    "jet": (2, "medium_drift", [0, "5e3*max(0, 1-abs(y-0.1234)/1e-5)"], ON_LEVEL),
    "thread": (3, "source_density", f"1+1e9*{bell('(x-y)^2+(z-0.3*x)^2', 1e-5)}", ""),
    "speck": (2, "source_density", spiked(2, 1e-9), AT_POINT),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_followed_is_refused_with_its_key_place_and_remedy(name):
    dimension, key, value, where = REFUSED[name]
    with pytest.raises(fp.InputError, match=f"{key.replace('_', '.')} has a .* at {where}.*Widen"):
        medium(dimension, **{key: value}).check_source()


def test_a_narrow_spot_of_invalid_values_is_refused():
    with pytest.raises(fp.InputError, match=rf"medium.diffusivity is -.* at {AT_POINT}"):
        medium(medium_diffusivity=f"1-2*{bell(POINT[2], 1e-4)}")


def test_a_formula_counts_only_where_it_acts():
    def in_gel(formula):
        return fp.Case(regions=[fp.Disc([0, 0.1], 0.05, name="gel", diffusivity=formula)])

    assert not in_gel(f"1/(1+4e4*{bell('(y-0.16)^2', 1e-5)})").general.features
    with pytest.raises(fp.InputError, match=r"region\.gel\.diffusivity has a feature"):
        in_gel(f"1/(1+4e4*{bell(LEVEL, 1e-5)})")


@pytest.mark.parametrize("dimension", [2, 3])
def test_ordinary_formulas_have_no_features(dimension):
    ordinary = medium(
        dimension,
        medium_diffusivity="exp(2*sin(6*x + 1)*cos(9*y) + abs(y))",
        medium_potential="-40*exp(-y^2/0.02)",
        source_density="exp(-50*(x^2 + y^2))",
    )
    assert not ordinary.general.features


@pytest.mark.parametrize(
    "keys",
    [
        {"medium_diffusivity": "2 + tanh((0.6*x + 0.8*y)/1e-4)"},
        {"medium_diffusivity": "2 + sin(9*x)/(9*x)"},
        {"medium_drift": ["-y/(x^2 + y^2)^0.5", "cos(3*atan2(y, x))"]},
        {"dimension": 3, "medium_potential": "3*tanh(y/0.015)"},
        {"source_density": "1/hypot(x, y)"},
    ],
)
def test_steps_and_weak_singularities_are_accepted(keys):
    assert medium(**keys).general.materials
