"""The second process that draws the command's report."""

import pytest
from support import launch

from fpcloak.runtime.resources import allowed_cores

pytestmark = pytest.mark.skipif(len(allowed_cores()) < 2, reason="it needs a second core")

JOBS = """
import os, signal
from fpcloak.runtime.assistant import forked_assistant
me = os.getpid()
def fatal():
    return "done here" if os.getpid() == me else os.kill(os.getpid(), signal.SIGKILL)
with forked_assistant() as assistant:
    print(assistant.start(os.getpid)() != me, assistant.start(fatal)(), assistant.start(abs, -2)())
    try:
        assistant.start(int, "x")()
    except ValueError:
        print("raised")
with forked_assistant() as assistant:
    assistant.start(os.getpid)()
    os.kill(me, signal.SIGKILL)
"""


def test_its_death_loses_nothing_and_it_does_not_outlive_a_kill():
    """An assistant that stayed would hold the output open, and the launch would time out."""
    done = launch("-u", "-c", JOBS, timeout=30)
    assert done.stdout == "True done here 2\nraised\n", done.stderr


@pytest.mark.slow
def test_its_page_is_the_one_drawn_without_it(tmp_path, cli):
    code = "import sys, fpcloak.cli\nfpcloak.cli.main()\nprint('matplotlib' in sys.modules)"
    done = launch("-c", code, "compare", "--set", "particles.count=2000", "-o", tmp_path / "out")
    assert done.stdout.endswith("False\n"), done.stderr
    assert cli("report", "out", "-o", "again.html")[0] == 0
    pages = [(tmp_path / name).read_text() for name in ("out/report.html", "again.html")]
    assert pages[0].splitlines() == pages[1].splitlines()
