import csv
import html.parser
import os
from pathlib import Path

import pytest
from support import case, launch, sampled_rows

import fpcloak as fp
from fpcloak.results.exports import write_csv

FEW = ("--set", "particles.count=5000")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], Path(path).read_text()
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_importing_and_help_load_no_heavy_library():
    code = (
        "import sys, fpcloak.cli\ntry: fpcloak.cli.main(['--help'])\nfinally: "
        "print({'dolfinx', 'numba', 'vtkmodules', 'mpi4py', 'matplotlib'} & set(sys.modules))"
    )
    done = launch("-c", code)
    assert "compare" in done.stdout and done.stdout.endswith("set()\n")


def test_compare_writes_a_self_contained_report(cli):
    status, said = cli("compare", *FEW)
    assert status == 0
    assert "Verdict: agree" in said and "bare obstacle" in said and "100%" in said
    page = Page("fpcloak-results/report.html")
    assert page.tags.count("figure") == 9
    assert page.links and all(link.startswith("data:") for link in page.links)


def test_disagreement_is_exit_status_1_with_its_reason(cli):
    scheme = ("--set", "particles.scheme=paper", "--set", "particles.dt=1e-3")
    status, said = cli("compare", *FEW, *scheme, "--set", "dynamics.form=anti-ito", "-o", "out")
    assert status == 1
    assert "cannot converge" in said and "cannot converge" in Page("out/report.html").text


@pytest.mark.slow
def test_report_computes_nothing_and_keeps_text_as_text(cli, monkeypatch):
    name = "<script>$x_$"
    with Path(f"{name}.csv").open("w") as file:
        csv.writer(file).writerows([["r", "D_r", "D_phi"], *sampled_rows(5)])
    assert (
        cli("solve", "--set", "cloak.kind=table", "--set", f"cloak.file={name}.csv", "-o", name)[0]
        == 0
    )
    assert cli("simulate", *FEW, "--set", "box.dimension=3", "-o", "solid")[0] == 0
    Path(f"{name}.csv").unlink()
    monkeypatch.setattr(fp.api, "run", None)
    assert cli("report", name, "solid", "-o", "both.html")[0] == 0
    page = Page("both.html")
    assert "script" not in page.tags and "&lt;script&gt;" in page.text


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "table.csv", ["name", "value"], [{"name": "=1+1", "value": -2.5}])
    assert (tmp_path / "table.csv").read_text().splitlines()[1] == "'=1+1,-2.5"


def test_init_and_mesh_write_files_that_solve_reads(cli):
    assert cli("init")[0] == cli("mesh", "case.toml", "-o", "own.msh")[0] == 0
    assert cli("init")[0] == cli("mesh", "-o", "own.msh")[0] == 2
    assert cli("solve", "case.toml", "--set", "fem.mesh=own.msh", "-o", "out")[0] == 0
    assert fp.load("out").fem.absorbed[2] == pytest.approx(0.586978, abs=1e-4)


def test_the_commented_medium_of_the_template_is_a_case(cli):
    assert cli("init")[0] == 0
    text = Path("case.toml").read_text()
    own = text[text.index("# [medium]") : text.index("\n[cloak]")]
    Path("own.toml").write_text("\n".join(line[2:] for line in own.splitlines()))
    assert fp.Case.from_file("own.toml").sinks == ("bottom", "trap", "decay")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.toml"], "absent.toml"),
        (["solve", "broken.toml"], "line 1"),
        (["solve", "--set", "cloak.epsilon"], "table.key=value"),
        (["solve", "--set", "box.size=nan"], "box.size"),
        (["solve", "-o", "broken.toml"], "broken.toml"),
        (["simulate", "--threads", "0"], "threads"),
        (["report", "nowhere"], "summary.json"),
        (["sweep", "--vary", "cloak.epsilon=0.1,9"], "cloak.epsilon"),
        (["solv"], "--help"),
    ],
)
def test_bad_input_is_one_line_and_exit_status_2(cli, arguments, message):
    Path("broken.toml").write_text("[box\n")
    status, said = cli(*arguments)
    assert status == 2
    assert message in said and said.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["broken.toml"]


def test_a_sweep_skips_what_is_done(cli):
    forms = ("--vary", "dynamics.form=ito,fick")
    assert "4 computed" in cli("sweep", "--vary", "cloak.epsilon=0.1,0.2", *forms)[1]
    assert "2 computed, 4 skipped" in cli("sweep", "--vary", "cloak.epsilon=[0.1,0.2,0]", *forms)[1]
    with Path("fpcloak-sweep/sweep.csv").open() as file:
        rows = {
            (r["cloak.epsilon"], r["dynamics.form"], r["time"]): r for r in csv.DictReader(file)
        }
    assert len(rows) == 24
    assert float(rows["0.2", "fick", "0.5"]["absorbed"]) == pytest.approx(0.615224, abs=1e-4)
    assert Path("fpcloak-sweep/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert cli("sweep", *forms, "--set", "output.bins=4")[0] == 2


def test_a_result_plots_itself():
    result = fp.solve(case(output_times=[0.5]))
    curves = {line.get_label(): line.get_ydata() for line in result.plot().axes[0].lines}
    assert curves["finite elements"] == pytest.approx(result.fem.arrival[0])


@pytest.mark.slow
def test_doctor_names_each_fault_with_its_remedy(cli, tmp_path, monkeypatch):
    status, said = cli("doctor")
    assert status == 0 and "FAILED" not in said
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    # As with a NumPy that is too old: Numba works, but our kernels do not.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules['fpcloak.particles.numerics.numba_internals'] = None"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CC", os.devnull)
    status, said = cli("doctor")
    assert status == 2 and said.count("FAILED") == 3
    assert "libglu1-mesa" in said and "gcc" in said and 'upgrade "numba' in said
