import csv

import numpy as np
import pytest
from support import ROOT, case, launch

import fpcloak as fp
from fpcloak.runtime.resources import allowed_cores

SQUARE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n5
1 1 "bottom"\n1 2 "right"\n1 3 "top"\n1 4 "left"\n2 5 "outside"\n$EndPhysicalNames
$Nodes\n4\n1 -0.5 -0.5 0\n2 0.5 -0.5 0\n3 0.5 0.5 0\n4 -0.5 0.5 0\n$EndNodes
$Elements\n6\n1 1 2 1 1 1 2\n2 1 2 2 2 2 3\n3 1 2 3 3 3 4\n4 1 2 4 4 4 1
5 2 2 5 1 1 2 3\n6 2 2 5 1 1 3 4\n$EndElements\n"""


def command(name, output, changes, **options):
    keys = [key.replace("_", ".", 1) for key in changes]
    settings = [f"--set={key}={value}" for key, value in zip(keys, changes.values(), strict=True)]
    return launch("-m", "fpcloak", name, "-q", "-o", output, *settings, **options)


@pytest.mark.parametrize(
    ("ranks", "scheme"), [(2, "adaptive"), pytest.param(3, "paper", marks=pytest.mark.slow)]
)
def test_ranks_and_threads_change_nothing(tmp_path, ranks, scheme):
    changes = {"dynamics_form": 0.75, "cloak_centre": [0.1, 0.03], "particles_scheme": scheme}
    changes |= {"particles_count": 30_000, "particles_dt": 1e-3}
    done = command("compare", tmp_path, changes, ranks=ranks)
    assert done.stdout.count("Verdict") == 1, done.stderr
    assert f"× {ranks} ranks" in done.stdout
    parallel = fp.load(tmp_path)
    assert parallel.particles.threads * ranks <= max(ranks, len(allowed_cores()))
    fem = fp.solve(case(**changes)).fem
    for name in ("arrival", "trapped", "remaining", "mean_arrival_time"):
        assert getattr(parallel.fem, name) == pytest.approx(getattr(fem, name), abs=1e-9, rel=0)
    assert parallel.fem.field.density.shape == fem.field.density.shape
    for threads in (1, 2):
        particles = fp.simulate(case(**changes), threads=threads).particles
        np.testing.assert_array_equal(parallel.particles.arrival, particles.arrival)
        np.testing.assert_equal(vars(parallel.particles.tracks), vars(particles.tracks))


@pytest.mark.slow
def test_a_slow_rank_leaves_its_chunks_to_the_others():
    code = """
import time
import fpcloak as fp
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.runtime.mpi import world
run, firsts = Scheme.run, []
def slow_on_rank_1(scheme, first, count, kept, stop, *only):
    if not stop[0]:
        firsts.append(first)
        time.sleep(world().rank)
    return run(scheme, first, count, kept, stop, *only)
Scheme.run = slow_on_rank_1
case = fp.Case(particles=fp.ParticleSettings(200_000, keep=0))  # no runs for the time spent
steps = fp.simulate(case, threads=1).particles.steps
shares = world().gather(len(firsts))
fp.is_root() and print(steps, *shares)
"""
    done = launch("-c", code, ranks=2)
    assert done.returncode == 0, done.stderr
    steps, fast, slow = map(int, done.stdout.split())
    assert steps == fp.simulate(case(particles_count=200_000, particles_keep=0)).particles.steps
    assert fast + slow == 25 and fast > 2 * slow


def test_a_particles_path_does_not_depend_on_the_count():
    for keys in ({}, {"particles_scheme": "paper", "particles_dt": 1e-3}):
        few, many = (fp.simulate(case(particles_count=n, **keys)).particles for n in (7, 5000))
        np.testing.assert_array_equal(few.tracks.exit_time, many.tracks.exit_time[:7])


@pytest.mark.slow
def test_point_sources_small_fractions_and_evaluation_on_two_ranks():
    changes = {"source_kind": "point", "source_position": [0.3, 0], "output_times": [0.008]}
    code = (
        f"import fpcloak as fp, support; fem = fp.solve(support.case(**{changes})).fem\n"
        "values = fem.absorbed[0], *fem.density_at([[0.3, 0.1], [0.5, 0]], 0.1)\n"
        "fp.is_root() and print(*values)"
    )
    fem = fp.solve(case(**changes)).fem
    expected = [fem.absorbed[0], *fem.density_at([[0.3, 0.1], [0.5, 0]], 0.1)]
    done = launch("-c", code, ranks=2, cwd=ROOT / "tests")
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-7), done.stderr


@pytest.mark.slow
def test_more_ranks_than_cells_or_particles(tmp_path):
    (tmp_path / "square.msh").write_text(SQUARE)
    changes = {"cloak_kind": "none", "box_left": "reflecting", "box_right": "reflecting"}
    changes |= {"fem_mesh": tmp_path / "square.msh", "fem_degree": 6, "particles_count": 2}
    done = command("compare", tmp_path / "out", changes, ranks=3)
    result = fp.load(tmp_path / "out")
    assert (done.returncode, result.verdict) == (1, "undecided")  # two particles confirm nothing
    assert result.fem.absorbed[2:] == pytest.approx(result.free.absorbed[2:], abs=1e-4)


@pytest.mark.slow
def test_a_bad_mesh_ends_all_ranks_with_one_message(tmp_path):
    (tmp_path / "cut.msh").write_text(SQUARE[:-30])
    done = command(
        "solve", tmp_path / "out", {"fem_mesh": tmp_path / "cut.msh"}, ranks=2, timeout=60
    )
    assert done.returncode == 2
    assert done.stderr.count("truncated") == 1 and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "from fpcloak.fem.algebra.resolvents import Resolvents\n"
        "if not fp.is_root(): Resolvents.eventual_outflow = lambda *_: 1 / 0\n"
        "raise SystemExit(fp.cli.main(['solve', '-q']))",
        "fp.is_root() or 1 / 0\nfp.solve()",
    ],
    ids=["inside a solve", "in a script"],
)
def test_an_exception_on_one_rank_ends_all_with_one_message(tmp_path, code):
    done = launch(
        "-c", "import fpcloak as fp, fpcloak.cli\n" + code, ranks=2, timeout=60, cwd=tmp_path
    )
    assert done.returncode == 3
    assert done.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(
    "foreign",
    [{"OMPI_COMM_WORLD_SIZE": "4", "PMIX_NAMESPACE": "job", "PMIX_RANK": "0"}, {"PMI_SIZE": "4"}],
)
def test_a_foreign_launcher_is_refused_before_anything_is_written(tmp_path, foreign):
    done = command("solve", tmp_path / "out", {}, env=foreign)
    assert done.returncode == 2 and "another MPI" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_sweep_is_spread_over_ranks(tmp_path):
    vary = ("--vary", "dynamics.form=0,0.25,1", "--set", "output.times=[0.5]")
    done = launch("-m", "fpcloak", "sweep", *vary, "-o", tmp_path, ranks=2)
    assert done.stdout.count("3 computed") == 1, done.stderr
    with (tmp_path / "sweep.csv").open() as file:
        absorbed = [float(row["absorbed"]) for row in csv.DictReader(file)]
    assert absorbed == pytest.approx([0.586978, 0.602442, 0.101054], abs=1e-4)
