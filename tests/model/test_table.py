import numpy as np
import pytest
from support import case, fitted_order, largest, sampled_rows

import fpcloak as fp
from fpcloak.validation.reference import references

ROWS = ((0, 2, 2), (0.2, 2, 2), (0.2, 0.25, 1.5), (0.3, 0.5, 1.25))
PLAIN = "r,D_r,D_phi\n0,2,2\n0.2,2,2\n0.2,0.25,1.5\n0.3,0.5,1.25\n"
SPACED = PLAIN.replace(",", " ")
SPACED_ROWS = SPACED.partition("\n")[2]
INDEXED = "".join(f"{index},{row}\n" for index, row in enumerate(PLAIN.split()[1:]))


def read(tmp_path, text, encoding="utf-8", **keys):
    (tmp_path / "profile.csv").write_bytes(text.encode(encoding))
    return fp.TableCloak(tmp_path / "profile.csv", **keys)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "cp1252"),
        (PLAIN.replace(",", "  "), "utf-8"),
        (PLAIN.replace("D_phi\n", "D_phi\nm,m^2/s,m^2/s\n# a comment\n"), "utf-8"),
        ("sep=;\n" + PLAIN.replace(",", ";"), "utf-8"),
        ("Measured r and D_r and D_phi\n\n" + PLAIN.upper().replace("\n0.2", "\n,,\n0.2"), "utf-8"),
        ("# " + PLAIN.replace("D_phi", '"D_φ (m²/s)"'), "utf-8"),
        ("D_phi,note,R,d_r\n1.25,a,0.3,0.5\n1.5,,0.2,0.25\n2,,0.2,2\n2,,0,2E0", "utf-8"),
        ("# r, D_phi, D_r (sample 3)\n" + PLAIN, "utf-8"),
        ("# columns: r, D_r, D_phi\n# at 300 K\n" + SPACED_ROWS, "utf-8"),
        ("% Nodes,4\n% r,D_r (m^2/s) @ t=0,D_phi (m^2/s) @ t=0" + PLAIN[11:], "utf-8"),
        ("% Length unit: µm\n% r    D_r (m^2/s) @ t=0 D_phi (m^2/s)\n" + SPACED_ROWS, "cp1252"),
        ("r D_r D_theta\num um2/s um2/s\n" + SPACED_ROWS, "utf-8"),
        ("Radius\tD_r\tD_phi\nµm\t\t\nfit\tfit\tfit\n" + SPACED_ROWS.replace(" ", "\t"), "utf-8"),
        (SPACED.replace("0.25", "0.25D+00").replace("0.5 ", "500.0-003 "), "utf-8"),
        (PLAIN.replace("1.5", "1.5 # shell, outer").replace("D_phi", "D_phi # in SI"), "utf-8"),
        (",r,D_r,D_phi\n" + INDEXED, "utf-8"),
        ("D_r against r\n# r D_r D_phi\n# D_r and D_phi\n" + SPACED_ROWS, "utf-8"),
        ("   r  D_r  D_phi\n" + INDEXED.replace(",", "  "), "utf-8"),
        ("Sample,3,\nKelvin,300,\n" + PLAIN.replace("\n0.3", "\nr,D_r,D_phi\n0.3"), "utf-8"),
        (SPACED.replace(".", ",").replace("r D_r", "r/um D_r"), "utf-8"),
    ],
)
def test_tables_as_they_are_saved(tmp_path, text, encoding):
    cloak = read(tmp_path, text, encoding)
    assert cloak.rows == ROWS
    assert (cloak.inner_radius, cloak.outer_radius) == (0.2, 0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0.25", "-0.25"), "line 4.*negative"),
        (PLAIN.replace("1.5", "inf"), "line 4.*not finite"),
        (PLAIN.replace("1.5", "NaN"), "line 4.*not finite"),
        (PLAIN.replace("0.25", "0"), "line 4.*above 0"),
        (PLAIN.replace("1.5", ""), "line 4.*not a number"),
        (PLAIN.replace("1.25", "1,25"), "line 5.*4 cells"),
        (PLAIN.replace("0.3", "#DIV/0!"), "line 5.*not a number"),
        ("r;D_r;D_phi\n0;1.500;1\n1;1;1", "line 2.*ambiguous"),
        (PLAIN.replace("0.3", "0.2"), "line 5.*ambiguous"),
        (PLAIN.replace("0.3", "0.1"), "line 5.*out of order"),
        (PLAIN.replace(",", ";").replace("1.5", "1,500"), "line 4.*ambiguous"),
        ("r;D_r;D_phi\n0;1,500;1\n1;1;1", "line 2.*ambiguous"),
        (PLAIN.replace("D_phi", "D_phi,r"), "line 1.*twice"),
        (PLAIN.replace("D_phi", "D"), "line 1.*D_phi is missing"),
        (PLAIN.replace("0,2,2\n0.2,2,2\n", ""), "does not cover the core"),
        (PLAIN.replace("r,D_r,D_phi", "a,b,c"), "no header"),
        ("# r, D_r, D_phi\n" + PLAIN.replace("D_phi", "D_z"), "line 2.*D_phi is missing"),
        ("r,D_phi,D_r\n" + PLAIN, "lines 1 and 2.*disagree"),
        ("# r D_phi D_r\n# " + PLAIN, "lines 1 and 2.*disagree"),
        ("# " + PLAIN + "# r,D_phi,D_r\n0.4,1,2", "lines 1 and 6.*disagree"),
        (PLAIN.replace("0,2,2", "0,a,b"), "line 2.*not a number"),
        (SPACED.replace("0 2 2", "0 2"), "line 2.*2 cells"),
        (SPACED.replace("1.5", "******"), "line 4.*not a number"),
        (PLAIN.replace("1.5", "1.5 %"), "line 4.*not a number"),
        ("r,D_r,D_phi\n", "no rows of numbers"),
    ],
)
def test_faults_are_named_by_line(tmp_path, text, message):
    with pytest.raises(fp.InputError, match=message):
        read(tmp_path, text)


def test_nothing_is_extrapolated_unless_asked(tmp_path):
    with pytest.raises(fp.InputError, match="does not cover the cloak"):
        read(tmp_path, PLAIN, outer_radius=0.35)
    annulus = read(tmp_path, PLAIN.replace("0,2,2\n0.2,2,2\n", ""), core_diffusivity=2)
    assert fp.Case(cloak=annulus).radial.at([0.1])[0] == 2


def test_the_path_is_relative_to_the_case_file(tmp_path):
    (tmp_path / "profile.csv").write_text(PLAIN)
    (tmp_path / "case.toml").write_text('[cloak]\nkind = "table"\nfile = "profile.csv"')
    assert fp.Case.from_file(tmp_path / "case.toml").cloak.rows == ROWS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regularised-alpha-0.0", "regularised-alpha-1.0"])
def test_a_sampled_cloak_converges_to_the_cloak(name):
    reference, counts = references()[name], np.array([4, 8, 16, 32])
    keys = {"cloak_kind": "table", "dynamics_form": reference.case.form, "fem_tolerance": 1e-7}
    solutions = [fp.solve(case(cloak_rows=sampled_rows(n + 1), **keys)).fem for n in counts]
    errors = [largest(fem.arrival - reference.arrival) for fem in solutions]
    assert errors[-1] < 1e-6
    assert 2.7 < fitted_order(1 / counts, errors) < 4.5


def test_both_methods_see_a_barrier_two_rows_wide():
    rows = np.column_stack([np.linspace(0, 0.35, 2001), np.ones((2001, 2))])
    rows[1600:1602, 1] = 1e-3
    keys = {"cloak_kind": "table", "dynamics_form": "fick", "particles_count": 50_000}
    result = fp.compare(case(cloak_rows=rows, **keys))
    assert result.verdict == "agree"
    assert result.cloaking["fem"].distance > 0.02
