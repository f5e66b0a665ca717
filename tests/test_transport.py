"""Long-time transport against closed forms, and by both methods."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import i0
from support import ROOT, launch, slow_but

import fpcloak as fp
from fpcloak.comparison.transport import judge_transport
from fpcloak.model.answers.transport import QUANTITIES

TORUS = fp.Box(bottom="periodic", top="periodic")
RING = fp.Box(dimension=1, left="periodic", right="periodic")
CELLS = ["20*pi*sin(2*pi*x)*cos(2*pi*y)", "-20*pi*cos(2*pi*x)*sin(2*pi*y)"]
FEW = fp.ParticleSettings(20_000, tolerance=2e-3)
# Each with D*ₓₓ.
PERIODIC = {
    "a cosine potential": (
        fp.Case(box=RING, medium=fp.Medium(potential="cos(2*pi*x)")),
        i0(1) ** -2,
    ),
    "a field under Itô": (
        fp.Case(box=TORUS, medium=fp.Medium("1/(2+sin(2*pi*x)*cos(2*pi*y))"), form="ito"),
        0.5,
    ),
    "a disc under Itô": (
        fp.Case(box=TORUS, regions=[fp.Disc([0.4, 0], 0.3, diffusivity=0.1)], form="ito"),
        1 / (1 + 0.81 * np.pi),
    ),
    "cellular flow": (fp.Case(box=TORUS, medium=fp.Medium(drift=CELLS)), 3.4165745),
    "membranes": (
        fp.Case(box=RING, regions=[fp.Interval([0, 0.5], membrane=3)]),
        1 / (1 + 1 / 1.5),
    ),
    "Taylor's plates": (
        fp.Case(box=fp.Box(bottom="reflecting"), medium=fp.Medium(drift=["30*(1-4*y^2)", 0])),
        1 + 2 / 105 * 100,
    ),
}
SQUARES = fp.Case(regions=[fp.Rectangle([0, 0], 0.5, boundary="reflecting")])


def solved(case, across=None):
    return fp.transport(case, across=across, method="solve").fem


@pytest.mark.parametrize("name", PERIODIC)
def test_the_elements_give_the_closed_forms(name):
    case, expected = PERIODIC[name]
    fem = solved(case)
    assert abs(fem.diffusivity[0, 0] / expected - 1) < 2 * fem.error_estimate + 3e-8 < 2e-4


def test_the_harmonic_mean_under_ito_in_3d():
    box = replace(TORUS, dimension=3)
    fem = solved(fp.Case(box=box, regions=[fp.Disc([0, 0, 0], 0.3, diffusivity=0.2)]))
    assert fem.diffusivity == pytest.approx(np.eye(3) / (1 + 4 * 0.036 * np.pi), abs=1e-4)


def washboard(force, height):
    """Reimann's quadratures for the velocity and the dispersion, with a unit period and D."""
    x = (np.arange(400) + 0.5) / 400
    y, weights = np.polynomial.legendre.leggauss(80)
    y, weights = (y + 1) / 2, weights / 2

    def energy(x):
        return height * np.cos(2 * np.pi * x) - force * x

    behind = np.exp(energy(x[:, None]) - energy(x[:, None] - y)) @ weights
    ahead = np.exp(energy(x[:, None] + y) - energy(x[:, None])) @ weights
    return -np.expm1(-force) / behind.mean(), (behind**2 * ahead).mean() / behind.mean() ** 3


@pytest.mark.parametrize(("force", "height"), [(3, 1), (60, 10), (20, 12)])
def test_a_tilted_washboard_in_other_units(force, height):
    box = fp.Box(bounds=[[1, 3]], diffusivity=5, left="periodic", right="periodic")
    fem = solved(
        fp.Case(box=box, medium=fp.Medium(drift=2.5 * force, potential=f"{height}*cos(pi*x)"))
    )
    velocity, dispersion = washboard(force, height)
    assert [fem.velocity[0] / 2.5, fem.diffusivity[0, 0] / 5] == pytest.approx(
        [velocity, dispersion], rel=1e-5
    )


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_a_laminate_has_the_tensor_of_its_convention(alpha):
    stripe = fp.Rectangle([0, 0], [0.3, 1], diffusivity=0.1)
    weights, diffusivities = np.array([0.7, 0.3 * 0.1 ** (alpha - 1)]), np.array([1, 0.1])
    across = 1 / ([0.7, 0.3] @ diffusivities**-alpha)
    expected = np.diag([across, weights @ diffusivities]) / weights.sum()
    assert solved(fp.Case(box=TORUS, regions=[stripe], form=alpha)).diffusivity == pytest.approx(
        expected, abs=1e-8
    )


def test_an_array_of_squares_has_obnosovs_conductance():
    fem = solved(SQUARES, "y")
    assert [fem.conductance, fem.porosity, fem.connected] == pytest.approx([3**-0.5, 0.75, 1], 1e-4)
    assert fem.tortuosity == pytest.approx(0.75 * 3**0.5, 1e-4) and fem.diffusivity is None
    periodic = solved(replace(SQUARES, box=TORUS))
    assert periodic.diffusivity == pytest.approx(np.eye(2) / fem.tortuosity, abs=1e-4)


def test_resistances_in_series_in_other_units():
    slab = fp.Interval([1, 2], diffusivity=0.5, potential=12, membrane=1e-3)
    case = fp.Case(box=fp.Box(bounds=[[0, 4]], diffusivity=3), regions=[slab], form="fick")
    assert solved(case, "x").conductance == pytest.approx(4 / (1 + 2 * np.exp(12) + 2000), 1e-8)
    uniform = fp.Case(box=fp.Box([2, 1], 3), medium=fp.Medium([5, 0, 7], potential=2))
    assert solved(uniform, "y").conductance == pytest.approx(7)


def test_sealed_pores_count_in_the_porosity_and_not_as_connected():
    cage = [fp.Rectangle([0, 0], 0.5, boundary="reflecting"), fp.Disc([0, 0], 0.2, diffusivity=1)]
    result = fp.transport(fp.Case(box=TORUS, regions=cage, particles=FEW))
    porosity = 0.75 + 0.04 * np.pi
    assert [result.fem.porosity, result.fem.connected] == pytest.approx([porosity, 0.75 / porosity])
    assert result.fem.diffusivity[0, 0] == pytest.approx(3**-0.5 / 0.75, 1e-4)
    assert result.verdict == "agree"


def test_a_wall_across_the_sample_lets_nothing_through(tmp_path):
    wall = fp.Case(box=TORUS, regions=[fp.Rectangle([0, 0], [1, 0.1], boundary=0)], particles=FEW)
    fp.transport(wall, tmp_path, across="y")
    stored = fp.load(tmp_path)
    assert (stored.fem.conductance, stored.fem.connected, stored.verdict) == (0, 0, "agree")
    assert stored.fem.tortuosity == stored.particles.tortuosity == np.inf
    assert solved(wall).diffusivity == pytest.approx(np.diag([1, 0]))


@pytest.mark.parametrize(
    "name", slow_but(PERIODIC, "a cosine potential", "a disc under Itô", "membranes")
)
def test_particles_agree(name):
    result = fp.transport(replace(PERIODIC[name][0], particles=FEW))
    assert result.verdict == "agree" and result.agreement.detectable < 0.25 and not result.warnings


def test_particles_follow_the_current_along_an_oblique_tensor():
    block = fp.Rectangle([0, 0], [0.6, 0.4], 0.3, diffusivity=[3, 1, 0.6])
    case = fp.Case(box=TORUS, regions=[block], medium=fp.Medium(drift=[3, 0]), particles=FEW)
    assert fp.transport(case).verdict == "agree"


@pytest.mark.slow
@pytest.mark.parametrize("across", [None, "x"])
@pytest.mark.parametrize("wrong", [{"dynamics.form": 0.5}, {"region.1.membrane": 1.5}])
def test_a_wrong_convention_or_permeability_disagrees(wrong, across):
    slab = fp.Interval([-0.3, 0.2], diffusivity=0.1, membrane=3)
    case = fp.Case(box=RING, regions=[slab], particles=replace(FEW, count=50_000))
    result = fp.transport(case, across=across)
    other = solved(case.updated(wrong), across)
    assert (result.verdict, judge_transport(case, other, result.particles).verdict) == (
        "agree",
        "disagree",
    )


@pytest.mark.parametrize("across", [None, "y"])
def test_every_coefficient_is_in_the_verdict(across):
    case = replace(SQUARES, box=TORUS, particles=FEW)
    result = fp.transport(case, across=across)
    shared = vars(result.fem).keys() & vars(result.particles).keys()
    assert result.verdict == "agree" and shared - set(QUANTITIES) == {"seconds", "warnings"}
    for name in (name for name in QUANTITIES if getattr(result.fem, name) is not None):
        wrong = replace(result.particles, **{name: getattr(result.particles, name) - 0.3})
        assert judge_transport(case, result.fem, wrong).verdict == "disagree", name


CASE_FILE = """
[parameters]
side = 0.5
[[region]]
shape = "rectangle"
centre = [0, 0]
size = "side"
boundary = "reflecting"
[particles]
count = 20000
"""


def test_the_command_its_files_and_a_sweep(cli, tmp_path):
    (tmp_path / "case.toml").write_text(CASE_FILE)
    status, said = cli("transport", "case.toml", "--across", "y", "-o", "out")
    assert status == 0 and "Verdict: agree" in said and "100% of the pore space" in said
    assert "1.299" in (tmp_path / "out/report.html").read_text()
    assert fp.load("out").to_xarray().tortuosity.sel(solution="fem") == pytest.approx(1.299, 1e-3)
    assert cli("report", "out", "-o", "again.html")[0] == 0
    for other in (
        ("transport", "case.toml", "--across", "y", "--set", "parameters.side=0.4"),
        ("solve",),
    ):
        status, said = cli(*other, "-o", "out")
        assert status == 2 and "--overwrite" in said
    assert (
        cli("sweep", "case.toml", "--transport", "y", "--vary", "parameters.side=0.2,0.5")[0] == 0
    )
    with (tmp_path / "fpcloak-sweep/sweep.csv").open() as file:
        assert [float(row["porosity"]) for row in csv.DictReader(file)] == pytest.approx(
            [0.96, 0.75]
        )
    assert cli("sweep", "case.toml", "--vary", "parameters.side=0.2,0.5")[0] == 2


@pytest.mark.slow
def test_ranks_change_nothing(tmp_path):
    cell = fp.Disc([0.4, 0], 0.3, diffusivity=0.3, membrane=4)
    case = fp.Case(box=TORUS, regions=[cell], particles=replace(FEW, count=5000))
    program = "import json, sys, fpcloak as fp\nfor n, axis in enumerate([None, 'x']):\n"
    program += (
        "    fp.transport(fp.Case.from_dict(json.loads(sys.argv[1])), f'{sys.argv[2]}/{n}', axis)"
    )
    done = launch("-c", program, json.dumps(case.to_dict()), tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    for number, across in enumerate([None, "x"]):
        parallel, serial = fp.load(tmp_path / str(number)), fp.transport(case, across=across)
        assert parallel.entries("particles") == serial.entries("particles")
        assert parallel.entries("fem") == pytest.approx(serial.entries("fem"), abs=1e-8)


@pytest.mark.parametrize(
    ("case", "across", "message"),
    [
        (SQUARES, None, "'bottom' does. Set box.bottom"),
        (SQUARES, "z", "across = 'z' is unknown"),
        (fp.Case(box=fp.Box(dimension=1)), None, "No wall of this box is periodic"),
        (
            fp.Case(box=RING, medium=fp.Medium(decay=1)),
            None,
            "transport cannot follow medium.decay",
        ),
        (fp.Case(box=TORUS), None, "radial cloak"),
        (fp.Case(medium=fp.Medium(drift=[0, 1])), "y", "medium.drift has no conductance"),
        (
            fp.Case(regions=[fp.Disc([0, 0], 0.2, diffusivity=[1, 0, 2])]),
            "y",
            "currents of its own",
        ),
        (
            fp.Case(
                box=fp.Box(bottom="reflecting"),
                medium=fp.Medium(drift=["y", 0]),
                regions=[fp.Rectangle([0, 0], [1, 0.1], boundary=0)],
            ),
            None,
            "separate channels",
        ),
    ],
)
def test_what_has_no_answer_is_refused(case, across, message):
    with pytest.raises(fp.InputError, match=message):
        solved(case, across)


def test_stored_results_of_format_1_open_whole(cli):
    stored = ROOT / "tests/data/format-1-transport"
    periodic, across = fp.load(stored / "periodic"), fp.load(stored / "across")
    assert periodic.fem.diffusivity == pytest.approx(np.eye(2) / (0.75 * 3**0.5), abs=1e-5)
    assert periodic.particles.diffusivity_stderr[0, 0] == pytest.approx(0.0201807, rel=1e-5)
    assert across.fem.conductance == pytest.approx(3**-0.5, rel=1e-5)
    assert across.verdict == "agree" and across.case.parameters == {"side": 0.5}
    assert cli("report", stored / "across", "-o", "report.html")[0] == 0
