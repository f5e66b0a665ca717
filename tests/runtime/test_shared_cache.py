"""Whatever makes the cache miss, one rank compiles, and says so."""

import json

import pytest
from support import launch

from fpcloak.fem.discretisation.elements import forms
from fpcloak.runtime.progress import progress_bar

PROGRAM = """
import json, time
from contextlib import contextmanager
from mpi4py import MPI
from fpcloak.particles.numerics import jit

def one():
    return 1

@contextmanager
def compiling():
    said.append(True)
    yield

said, jit.compiling, kernel = [], compiling, jit.Kernel(one, "one")
MPI.COMM_WORLD.Barrier()
assert kernel() == 1
compiled = not sum(kernel.dispatcher.stats.cache_hits.values())
found = MPI.COMM_WORLD.gather((compiled, bool(said)))
if found:
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_another_copy_or_processor_compiles_on_one_rank(tmp_path):
    def run(copy, **env):
        program = tmp_path / copy / "program.py"
        if not program.exists():
            program.parent.mkdir()
            program.write_text(PROGRAM)
        done = launch(program, ranks=2, env={"FPCLOAK_CACHE": str(tmp_path / "cache"), **env})
        assert done.returncode == 0, done.stderr
        return sorted(json.loads(done.stdout))

    other_processor = {"NUMBA_CPU_NAME": "generic"}
    for waiting, compiling in (run("first"), run("second"), run("first", **other_processor)):
        assert compiling == [True, True] and not waiting[0]
    assert run("first") == [[False, False]] * 2


def test_a_form_that_has_left_the_cache_is_said_to_compile(tmp_path, monkeypatch, capsys):
    def says_so():
        with progress_bar("elements", True):
            forms.__wrapped__(1, 1)
        return "compiling" in capsys.readouterr().err

    monkeypatch.setattr("fpcloak.fem.discretisation.elements.cache_directory", lambda _: tmp_path)
    assert says_so() and not says_so()
    next(tmp_path.glob("*.c.cached")).unlink()
    assert says_so() and not says_so()
