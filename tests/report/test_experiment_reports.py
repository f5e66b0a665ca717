"""What is printed, drawn and swept of reservoirs, round bodies, probes and the current."""

import csv
import html
import math
import re

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection

import fpcloak as fp
from fpcloak.report.case_report import case_report, result_report
from fpcloak.report.figures import plots_of
from fpcloak.report.pages import page
from fpcloak.report.plots import sheet
from fpcloak.report.streamlines import streamlines
from fpcloak.report.sweep_figures import sweep_panels

FEW, ROUGH = fp.ParticleSettings(count=4000), fp.FemSettings(tolerance=1e-2)
CLOSED = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
THICKNESS, DIFFUSIVITY, FEED = 2e-4, 1e-12, 30.0
LAG, FLUX = THICKNESS**2 / 6 / DIFFUSIVITY, DIFFUSIVITY * FEED / THICKNESS
UNDRAWN = {"medium": ("", [], "")}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words(markup):
    return " ".join(html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]+>", "", markup)).split())


def printed_rows(result, heading):
    """Return each row under a heading of the terminal's text, as pairs of value and error."""
    table = repr(result).partition(f"\n{heading}\n")[2].partition("\n\n")[0]
    rows = (re.findall(r"(\S+) ± (\S+)", line) for line in table.splitlines())
    return np.array([row for row in rows if row], dtype=float)


def line_named(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return np.array(line.get_data(), dtype=float)


def points_of(axes):
    """Return the x, the values and the half lengths of the particles' error bars."""
    (dots, _, (bars,)), *_ = axes.containers
    return *np.array(dots.get_data(), dtype=float), np.ptp(bars.get_segments(), axis=1)[:, 1] / 2


def lines_of(axes):
    drawn = [each for each in axes.collections if isinstance(each, LineCollection)]
    return drawn[-1].get_segments() if drawn else []


@pytest.fixture(scope="module")
def film():
    box = fp.Box(bounds=[[0, THICKNESS]], diffusivity=DIFFUSIVITY, left={"concentration": FEED})
    half = fp.Interval([0, THICKNESS / 2], name="near half")
    return fp.compare(fp.Case(box=box, regions=[half], times=[LAG, 12 * LAG], particles=FEW))


@pytest.fixture(scope="module")
def bead():
    box = fp.Box(bounds=[[0, 2]], symmetry="sphere")
    source = fp.Source("uniform", amount=250)
    return fp.compare(fp.Case(box=box, source=source, times=[0.01, 0.2, 6], particles=FEW))


def test_the_printed_permeation_covers_the_closed_form_by_both_methods(film):
    rows = printed_rows(film, "Permeation")
    permeability = DIFFUSIVITY / THICKNESS
    exact = np.repeat([[-FLUX, -2 * LAG, permeability], [FLUX, LAG, permeability]], 2, axis=0)
    assert (np.abs(rows[..., 0] - exact) < 4 * rows[..., 1]).all()
    assert (rows[..., 1] < 0.5 * np.abs(exact)).all()
    value, error = printed_rows(film, "Signals")[-1].T
    assert (np.abs(value - 3 / 8 * FEED * THICKNESS) < 4 * error).all()


def test_the_net_amount_is_drawn_with_its_asymptote_and_time_lag(film):
    left, right = film.plot().axes
    assert line_named(right, "time lag").ravel() == pytest.approx([LAG, 0])
    assert line_named(right, "steady state")[1] == pytest.approx([0, 11 * LAG * FLUX])
    assert line_named(left, "finite elements")[1, -1] == pytest.approx(-14 * LAG * FLUX)
    times, amounts, errors = points_of(left)
    assert (np.abs(amounts - film.fem.absorbed_at(times, "left")) < 4 * errors).all()
    assert film.plot("current").axes[0].lines[0].get_ydata() == pytest.approx(FLUX, rel=1e-4)


@pytest.mark.parametrize("name", ["film", "bead"])
def test_amounts_are_not_called_fractions(name, request):
    result = request.getfixturevalue(name)
    captions = " ".join(plot.caption for plot in plots_of(result).values() if plot)
    for text in (repr(result), words(page(result_report(result), UNDRAWN)), captions):
        assert "amount" in text and not re.search(r"\bfraction|reach no sink|could hardly", text)


@pytest.mark.parametrize("name", ["film", "bead"])
def test_the_particles_are_drawn_as_a_density_in_the_user_s_units(name, request):
    result = request.getfixturevalue(name)
    x, density, errors = points_of(result.plot("particles").axes[1])
    misses = (density - result.fem.density_at(x, result.times[1]))[errors > 0] / errors[errors > 0]
    assert len(misses) > 30 and 0.3 < np.mean(misses**2) < 2.5


def test_a_release_prints_amounts_beside_shares(bead):
    n = np.arange(1, 400)
    released = 250 * (1 - 6 / np.pi**2 * np.sum(np.exp(-((n * np.pi) ** 2) * 0.05) / n**2))
    _, by_elements, by_particles = printed_rows(bead, "Absorbed amount A(t)")[1]
    assert by_elements[0] == pytest.approx(released, rel=1e-4)
    assert by_particles[1] == pytest.approx(math.sqrt(released * (250 - released) / 4000), rel=0.1)
    assert printed_rows(bead, "First passage")[:, 0, 0] == pytest.approx(1, abs=1e-3)
    _, total = bead.plot("passage").axes
    _, amounts, errors = points_of(total)
    assert amounts[-1] == pytest.approx(250, rel=0.01) and 1 < errors.max() < 2.1


def test_a_round_body_shows_its_axis_and_its_equation(bead):
    assert "4πx²" in words(page(case_report(bead.case), UNDRAWN))
    assert "masses are of the whole body" in " ".join(repr(bead).split())
    (axes,) = bead.plot("medium").axes
    assert {"axis", "absorbing"} <= set(axes.get_legend_handles_labels()[1])
    assert "reflecting" not in axes.get_legend_handles_labels()[1]


def test_an_uptake_says_what_the_medium_holds_in_the_end():
    box = fp.Box(bounds=[[0, 2]], symmetry="cylinder", right={"concentration": 3, "transfer": 4})
    result = fp.solve(fp.Case(box=box))
    held = re.search(r"no steady flux. In the end the medium holds (\S+)", words(repr(result)))
    assert float(held[1]) == pytest.approx(3 * 4 * math.pi, rel=1e-5)
    assert plots_of(result)["current"] is None


def test_a_closed_box_prints_and_draws_its_probes():
    """From the wall at x = 0, the mean of cos πx falls as e^(−π²t)."""
    box = fp.Box(bounds=[[0, 1]], right="reflecting")
    probes = {"<mode> $1$": "cos(pi*x)"}
    result = fp.compare(fp.Case(box=box, probes=probes, times=[0.05, 0.2], particles=FEW))
    rows, exact = printed_rows(result, "Signals"), np.exp(-(np.pi**2) * np.array([[0.05], [0.2]]))
    assert (np.abs(rows[..., 0] - exact) < 4 * rows[..., 1]).all() and rows[..., 1].max() < 0.02
    times, signal = line_named(result.plot().axes[0], "finite elements")
    assert signal == pytest.approx(np.exp(-(np.pi**2) * times), abs=1e-4)
    cell = result._repr_html_()
    assert "<h2>Probes</h2>" in cell and "<mode>" not in cell


@pytest.mark.slow
def test_many_probes_keep_the_terminal_short_and_are_all_on_the_page():
    probes = {f"power {n}": f"x^{n}" for n in range(20)}
    result = fp.solve(fp.Case(box=fp.Box(bounds=[[0, 1]]), probes=probes))
    assert "first 6 of 20 probes" in repr(result) and len(repr(result).splitlines()) < 50
    assert all(f"<td>{name}</td>" in page(result_report(result), UNDRAWN) for name in probes)


def test_a_probe_is_outlined_where_it_lies():
    spot = fp.Disc([12, 3], 0.5, name="spot")
    case = fp.Case(box=fp.Box(bounds=[[10, 14], [2, 4]]), regions=[spot])
    (axes,) = sheet(plots_of(case)["medium"].panels).axes
    outline = axes.collections[0].get_paths()[0].vertices
    assert np.linalg.norm(outline - [12, 3], axis=1) == pytest.approx(0.5, abs=0.02)
    assert [text.get_text() for text in axes.texts] == ["spot"]


def test_streamlines_of_a_rotation_are_circles():
    offsets = np.add.outer(np.arange(61) - 30, 1j * (np.arange(41) - 20))
    lines = [line - (30 + 20j) for line in streamlines(1j * offsets)]
    lines = [line for line in lines if abs(line[0]) > 3]  # a step is 0.7
    assert len(lines) > 8 and max(np.ptp(np.abs(line)) for line in lines) < 0.1
    assert all((np.angle(line[1:] / line[:-1]) > 0).all() for line in lines)


@pytest.mark.parametrize("on_grid", [False, True])
def test_streamlines_follow_the_current_and_keep_out_of_holes(on_grid):
    pixels = np.ones((12, 24), int)
    pixels[2:8, 8:12] = 0
    walls = CLOSED | {"left": {"concentration": 1e-9}, "right": "absorbing"}
    case = fp.Case(
        box=fp.Box(bounds=[[0, 24e-6], [0, 12e-6]], diffusivity=1e-9, **walls),
        medium=fp.Medium({"values": pixels, "labels": {0: "reflecting", 1: 1e-9}}),
        fem=fp.FemSettings(tolerance=1e-2, image_grid=on_grid),
    )
    result = fp.solve(case)
    lines = lines_of(result.plot("steady").axes[0])
    middles = np.vstack([(line[1:] + line[:-1]) / 2 for line in lines])
    steps, current = (
        np.vstack([np.diff(line, axis=0) for line in lines]),
        result.fem.current_at(middles),
    )
    angles = np.abs(np.angle((steps @ [1, 1j]) / (current @ [1, 1j])))
    assert len(lines) > 8 and np.percentile(angles, 90) < 0.15
    assert not (np.abs(middles - [10e-6, 7e-6]) < [1.9e-6, 2.9e-6]).all(axis=1).any()


GEL = fp.Disc([0, 0], 0.2, diffusivity=0.01)
SOAKED = fp.Box(**CLOSED | {"bottom": {"concentration": 1}})


@pytest.mark.parametrize(
    ("keys", "flows"),
    [
        ({"box": fp.Box(**CLOSED), "source": fp.Source("uniform"), "regions": [GEL]}, False),
        ({"box": SOAKED, "regions": [GEL], "medium": fp.Medium(potential="3*x*(y + 0.5)")}, False),
        ({"box": SOAKED, "medium": fp.Medium(drift=[0, -3])}, False),
        ({"box": SOAKED, "medium": fp.Medium(drift=["-y", "x"])}, True),
        ({"box": SOAKED, "medium": fp.Medium(decay=1e-6)}, True),
        ({"box": fp.Box(**CLOSED), "regions": [GEL]}, True),
    ],
)
def test_a_current_is_drawn_unless_it_is_only_the_error_of_zero(keys, flows):
    result = fp.solve(fp.Case(**keys, cloak=fp.NoCloak(), form="fick", times=[0.1], fem=ROUGH))
    assert bool(plots_of(result)["current"]) == flows
    assert bool(lines_of(result.plot("steady").axes[0])) == (flows and result.case.is_fed)


@pytest.mark.slow
def test_a_sweep_has_the_permeation_and_the_signals(tmp_path):
    box = fp.Box(bounds=[[1, 2]], left={"concentration": 1})
    case = fp.Case(box=box, probes={"held": 1}, times=[9])
    vary = {"box.left.concentration": [1, 3], "box.symmetry": ["cylinder", "sphere"]}
    done = fp.sweep(case, vary, tmp_path)
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    fluxes = np.outer([1, 3], [2 * math.pi / math.log(2), 8 * math.pi]).ravel()
    assert [float(row["steady_flux_of_right"]) for row in rows] == pytest.approx(fluxes, rel=1e-5)
    assert float(rows[1]["time_lag_of_right"]) == pytest.approx(1 / 6, rel=1e-5)
    assert float(rows[3]["signal_of_held"]) == pytest.approx(8 * math.pi, rel=1e-5)
    panels = {a.get_ylabel(): a for a in sheet(sweep_panels(done.points, done.results)).axes}
    assert panels["steady flux of right"].lines[1].get_ydata() == pytest.approx(fluxes[1::2])
    assert "held, at the last time" in panels and fp.sweep(case, vary, tmp_path).computed == 0


@pytest.mark.slow
def test_a_sweep_may_vary_the_amount_and_turn_a_reservoir_off(tmp_path):
    box = fp.Box(bounds=[[0, 1]], left={"concentration": 1})
    case = fp.Case(box=box, source=fp.Source("uniform"), times=[5], particles=FEW)
    vary = {"source.amount": [1, 40], "box.left.concentration": [0, 2]}
    rows = fp.sweep(case, vary, tmp_path, "compare").rows()
    exact = np.repeat(np.add.outer([0.5, 20], [0, 2 * (5 - 1 / 6)]), 2)
    assert [row["absorbed_by_right"] for row in rows] == pytest.approx(exact, rel=0.1)
    assert {row["verdict"] for row in rows} == {"agree"}
    assert rows[3]["time_lag_stderr_of_right"] > 0 and "time_lag_of_right" not in rows[1]
