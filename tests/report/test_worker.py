"""The second process that draws the command's report."""

import pytest
from support import launch

from fpcloak.runtime.resources import allowed_cores

pytestmark = pytest.mark.skipif(len(allowed_cores()) < 2, reason="it needs a second core")

JOBS = """
import os, signal
from fpcloak.runtime.worker import forked_worker
me = os.getpid()
def fatal():
    return "done here" if os.getpid() == me else os.kill(os.getpid(), signal.SIGKILL)
with forked_worker() as worker:
    print(worker.start(os.getpid)() != me, worker.start(fatal)(), worker.start(abs, -2)())
    try:
        worker.start(int, "x")()
    except ValueError:
        print("raised")
with forked_worker() as worker:
    worker.start(os.getpid)()
    os.kill(me, signal.SIGKILL)
"""


def test_its_death_loses_nothing_and_it_does_not_outlive_a_kill():
    """A worker that stayed would hold the output open, and the launch would time out."""
    done = launch("-u", "-c", JOBS, timeout=30)
    assert done.stdout == "True done here 2\nraised\n", done.stderr


AFTER_ITS_DEATH = """
import os, signal
from fpcloak.runtime.worker import forked_worker
with forked_worker() as worker:
    child = worker.start(os.getpid)()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # as the solvers' libraries leave it
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    print(worker.start(len, bytes(10**7))(), worker.start(abs, -2)())
"""


def test_a_job_for_a_dead_worker_raises_no_signal():
    done = launch("-c", AFTER_ITS_DEATH, timeout=30)
    assert (done.returncode, done.stdout) == (0, "10000000 2\n"), done.stderr


FAILING_REPORT = """
import os, signal, sys
import fpcloak.cli
from fpcloak.report import background_report
me, name, how = os.getpid(), sys.argv.pop(1), sys.argv.pop(1)
job = getattr(background_report, name)
def failing(*arguments):
    if os.getpid() == me:
        return job(*arguments)
    print("failed", flush=True)
    os.kill(os.getpid(), signal.SIGKILL) if how == "killed" else 1 / 0
setattr(background_report, name, failing)
sys.exit(fpcloak.cli.main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "how"), [("_get_ready", "killed"), ("_draw", "raises"), ("_draw", "killed")]
)
def test_compare_finishes_whenever_the_worker_fails(tmp_path, job, how):
    small = ("--set", "particles.count=2000", "--set", "output.times=[0.5]")
    done = launch("-c", FAILING_REPORT, job, how, "compare", *small, "-o", tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("failed"), done.stderr
    assert (tmp_path / "summary.json").exists()
    assert "Verdict: agree" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_its_page_is_the_one_drawn_without_it(tmp_path, cli):
    code = "import sys, fpcloak.cli\nfpcloak.cli.main()\nprint('matplotlib' in sys.modules)"
    done = launch("-c", code, "compare", "--set", "particles.count=2000", "-o", tmp_path / "out")
    assert done.stdout.endswith("False\n"), done.stderr
    assert cli("report", "out", "-o", "again.html")[0] == 0
    pages = [(tmp_path / name).read_text() for name in ("out/report.html", "again.html")]
    assert pages[0].splitlines() == pages[1].splitlines()
