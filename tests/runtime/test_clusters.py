"""Control groups, file systems without locks, and the environments that launchers hand on."""

import errno
import fcntl
import os
import socket
import tempfile
from types import SimpleNamespace

import pytest
from support import ROOT, launch

import fpcloak as fp
from fpcloak.results.directory import locked
from fpcloak.runtime import files, resources


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def mount(membership, contents):
        for name, text in (contents | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "allowed_cores", lambda: set(range(64)))
    return mount


VERSION_2 = {
    "slurm/job/memory.max": "1000000",
    "slurm/job/cpu.max": "600000 100000",
    "slurm/job/task/memory.max": "max",
    "slurm/job/task/cpu.max": "max 100000",
    "slurm/other/memory.max": "1",
}
VERSION_1 = {
    "memory/slurm/job/memory.limit_in_bytes": "1000000",
    "memory/slurm/job/task/memory.limit_in_bytes": "9223372036854771712",
    "cpu/job/cpu.cfs_quota_us": "600000",
    "cpu/job/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize(
    ("membership", "contents"),
    [
        ("0::/slurm/job/task", VERSION_2),
        ("5:memory:/slurm/job/task\n3:cpu,cpuacct:/job", VERSION_1),
    ],
)
@pytest.mark.parametrize("ranks", [1, 3])
def test_the_limits_of_an_enclosing_group_are_shared(
    groups, monkeypatch, membership, contents, ranks
):
    groups(membership, contents)
    monkeypatch.setattr(resources, "_on_this_node", lambda _, value: [value] * ranks)
    comm = SimpleNamespace(allgather=lambda value: [value] * ranks)
    assert resources.threads_per_rank(comm, 100) == 6 // ranks
    resources.require_memory(0.9e6 / ranks, "It", "Shrink it.", comm)
    with pytest.raises(fp.InputError, match=r"0\.0011 GB.*slurm/job allows 0\.001 GB"):
        resources.require_memory(1.1e6 / ranks, "It", "Shrink it.", comm)


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS])
def lockless(request, tmp_path, monkeypatch):
    """A directory in which flock fails."""
    directory, flock = tmp_path / "shared", fcntl.flock

    def refusing(*arguments):
        if asked[-1].is_relative_to(directory):
            raise OSError(request.param, os.strerror(request.param))
        return flock(*arguments)

    def probe(dir):
        asked.append(dir)
        return temporary_file(dir=dir)

    asked, temporary_file = [directory], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", probe)
    monkeypatch.setattr(fcntl, "flock", refusing)
    return directory


def test_a_cache_without_locks_gives_way_to_one_on_the_node(lockless, tmp_path, monkeypatch):
    monkeypatch.setenv("FPCLOAK_CACHE", str(lockless))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    uncached = files.cache_directory.__wrapped__
    local = uncached("forms")
    assert local.parent == tmp_path and uncached("forms") == local
    local.chmod(0o777)
    assert uncached("forms") != local  # code is loaded from it
    (lockless / "forms/compiling.lock").touch()
    with files.compilation_lock(lockless / "forms"):
        pass


def test_a_directory_without_locks_still_has_one_writer(lockless):
    with locked(lockless), pytest.raises(fp.InputError, match="Another run"), locked(lockless):
        pass
    lease = lockless / ".lease"
    lease.write_text("1 another-node")
    with pytest.raises(fp.InputError, match=r"delete .*\.lease"), locked(lockless):
        pass
    os.utime(lease, (0, 0))
    with locked(lockless):
        assert lease.read_text().startswith(str(os.getpid()))
    ended = launch("-c", "import os; print(os.getpid())").stdout.strip()
    lease.write_text(f"{ended} {socket.gethostname()}")
    with locked(lockless):
        pass
    assert not lease.exists()


WITHOUT_LOCKS = """
import errno, fcntl, pathlib, sys
def flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = flock
from fpcloak.fem.discretisation.elements import forms
from fpcloak.results.directory import locked
with locked(pathlib.Path(sys.argv[1])):
    print(forms(2, 1).weights.sum().round(9))
"""


def test_forms_compile_with_no_locks_anywhere(tmp_path):
    scratch = {"FPCLOAK_CACHE": str(tmp_path), "TMPDIR": str(tmp_path)}
    done = launch("-c", WITHOUT_LOCKS, tmp_path / "out", env=scratch)
    assert done.stdout.strip() == "0.5", done.stderr


@pytest.mark.slow
def test_a_notebooks_backend_does_not_stop_a_report(tmp_path):
    notebook = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    stored = ROOT / "tests/data/format-1/result"
    command = f"from fpcloak.cli import main; main(['report', {str(stored)!r}, '-o', 'r.html'])"
    done = launch("-c", command, env=notebook, cwd=tmp_path)
    assert "Wrote" in done.stdout and (tmp_path / "r.html").exists(), done.stderr


def test_h5py_is_loaded_before_dolfinx(tmp_path):
    (tmp_path / "h5py.py").write_text("import sys; print('dolfinx' in sys.modules)")
    assert (
        launch("-c", "import fpcloak.fem.discretisation.space, h5py", cwd=tmp_path).stdout.strip()
        == "False"
    )


@pytest.mark.parametrize("text", ["", "\n# to do\n"])
def test_an_empty_case_file_is_named(cli, tmp_path, text):
    (tmp_path / "case.toml").write_text(text)
    status, said = cli("solve", "case.toml")
    assert status == 0 and "case.toml is empty" in said
    with pytest.warns(UserWarning, match="is empty"):
        assert fp.Case.from_file("case.toml") == fp.Case()
