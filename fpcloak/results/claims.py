"""Claiming a directory: a run locks it, and goes on only if it holds the same question.

``claimed`` takes the steps that all runs share. The ``examine_…`` functions say what counts as the
same question for a result, a transport and a sweep, and ``search_directory`` does so for a search.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fpcloak.errors import InputError
from fpcloak.model.answers.transport import ParticleTransport
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.identity import MESH, METHODS, identity, require_same
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.model.revisions import correction_since
from fpcloak.results import directory, old_files
from fpcloak.results.directory import ADVICE, CHECKPOINT, SUMMARY, TRANSPORT
from fpcloak.results.outcome import Outcome
from fpcloak.results.transport import read_transport
from fpcloak.runtime.archive import read_json, write_json
from fpcloak.runtime.mpi import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SWEEP_TABLE, SWEEP_FORMAT = "sweep.csv", 1


class Kind(NamedTuple):
    """A kind of run, as a claim sees it.

    ``record`` is the file that holds its question. ``contents`` names the files that it commits,
    and is None if it commits none. ``advice`` ends each of its refusals.
    """

    record: str
    contents: str | None
    advice: str = ADVICE


FOR_RESULT = Kind(SUMMARY, "a stored result")
FOR_TRANSPORT = Kind(TRANSPORT, "a result of transport")
FOR_SEARCH = Kind("search/question.json", "this search")
FOR_SWEEP = Kind("sweep.json", None, "Choose another directory, or pass --overwrite.")


@contextmanager
def claimed[T](
    path: Path | None,
    kind: Kind,
    examine: Callable[[Path, bool], T],
    overwrite: bool,
    comm: "Intracomm",
    for_other_ranks: Callable[[T], T] = lambda held: held,
) -> Iterator[T | None]:
    """Lock the directory for the block, and yield what ``examine`` finds in it. Collective.

    The run resumes if its record is there and is not to be overwritten. Files that a commit would
    replace are refused if no record goes with them. On rank 0, ``examine(path, resumes)`` then
    compares the stored question with the new one, and raises an InputError if they differ.
    Without a ``path``, this yields None.
    """
    if path is None:
        yield None
        return
    held = None
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                stack.enter_context(directory.locked(path))
                files = directory.tidy(path) if kind.contents else []
                resumes = (path / kind.record).exists() and not overwrite
                try:
                    if files and not resumes and not overwrite:
                        raise InputError(f"{files[0]} exists, and is not part of {kind.contents}.")
                    held = examine(path, resumes)
                except InputError as error:
                    raise InputError(f"{error} {kind.advice}") from error
        shared = comm.bcast(None if held is None else for_other_ranks(held))
        yield held if comm.rank == 0 else shared


@contextmanager
def refusing_damage(reason: str) -> Iterator[None]:
    """Raise an InputError with this reason if the block fails on a record that it cannot read."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(reason) from error


@dataclass
class StoredWork:
    """What a directory holds of a case. The ``outcome`` lacks the parts that are ``outdated``.

    ``checkpoint_warnings`` belong to the particles that go on from the checkpoint.
    """

    outcome: Outcome | None = None
    outdated: old_files.Outdated = field(default_factory=dict)
    checkpoint_warnings: list[str] = field(default_factory=list)

    @property
    def has_valid_report(self) -> bool:
        """A stored report stays valid unless it shows a part that is outdated."""
        return self.outcome is not None and not self.outdated.keys() - {"checkpoint"}

    def without_arrays(self) -> "StoredWork":
        return replace(self, outcome=self.outcome and self.outcome.without_arrays())


def examine_result(
    case: Case, solving: bool, overwrite: bool, path: Path, resumes: bool
) -> StoredWork:
    """Return what the directory holds of this case, and refuse the work of another.

    A run that is ``solving`` replaces the finite elements, so its mesh may have been edited.
    """
    work = _stored_result(path, case, solving) if resumes else StoredWork()
    if (path / CHECKPOINT).exists():
        try:
            _add_checkpoint(work, path, case)
        except InputError:
            if not overwrite:
                raise
            (path / CHECKPOINT).unlink()
    return work


def _as_asked(held: dict[str, Any], record: dict[str, Any], case: Case) -> dict[str, Any]:
    """Return a stored identity, in which a lowered count is the default if the case states none.

    ``record`` is the provenance or the checkpoint's header.
    """
    lowered = LoweredCount.recorded_in(record)
    if lowered and not is_given(case.particles.count):
        return held | {"particles.count": lowered.default}
    return held


def _stored_result(path: Path, case: Case, solving: bool) -> StoredWork:
    stored = directory.read_outcome(path)
    held, wanted = directory.stored_identity(stored), identity(case.to_dict(), *METHODS)
    old_mesh, new_mesh = stored.case.fem.mesh, case.fem.mesh
    if solving and old_mesh and new_mesh and Path(old_mesh).resolve() == Path(new_mesh).resolve():
        held[MESH] = wanted[MESH]
    require_same(_as_asked(held, stored.provenance, case), wanted, f"{path} holds results")
    outdated = old_files.outdated_parts(stored, case)
    valid = old_files.without(stored, outdated)
    return StoredWork(valid.with_warnings(old_files.jump_warnings(held, case)), outdated)


def _add_checkpoint(work: StoredWork, path: Path, case: Case) -> None:
    """Refuse the checkpoint of another case, and note in ``work`` whether it is outdated."""
    with refusing_damage(f"{path / CHECKPOINT} is not a whole checkpoint."):
        header = directory.read_header(path / CHECKPOINT)
        tables, revision = header["case"], int(header.get("revision", 1))
    held, wanted = identity(tables, "particles"), identity(case.to_dict(), "particles")
    require_same(_as_asked(held, header, case), wanted, f"{path} holds a checkpoint")
    if correction := correction_since(revision, "particles", case):
        work.outdated["checkpoint"] = correction
    else:
        work.checkpoint_warnings = old_files.jump_warnings(held, case)


def examine_transport(
    case: Case, across: str | None, path: Path, resumes: bool
) -> tuple[ParticleTransport | None, LoweredCount | None, old_files.Outdated]:
    """Return the particles' stored transport, how their count was lowered, and what is outdated.

    The first two are None if the particles are outdated. Unless the run ``resumes``, nothing is
    read. If it does, a result that is stored for another case or direction is refused.
    """
    if not resumes:
        return None, None, {}
    stored = read_transport(path, arrays=False)
    held = _as_asked(_transport_identity(stored.case, stored.across), stored.provenance, case)
    require_same(held, _transport_identity(case, across), f"{path} holds the transport")
    outdated = old_files.outdated_transport(stored, case)
    if "particles" in outdated:
        return None, None, outdated
    return stored.particles, LoweredCount.recorded_in(stored.provenance), outdated


def _transport_identity(case: Case, across: str | None) -> dict[str, Any]:
    """Return what decides a transport. Of the source and the output, only the start state does."""
    keys = identity(case.to_dict(), *METHODS) | {"across": across}
    if case.states:
        keys["the state of the source"] = case.source.state or case.state_names[0]
    return {key: value for key, value in keys.items() if not key.startswith(("source.", "output."))}


def examine_sweep(
    cases: list[Case], transport: str | None, overwrite: bool, path: Path, resumes: bool
) -> None:
    """Refuse another sweep, and record the keys that are the same in all cases of this one.

    A sweep may gain or lose values, but what was fixed in both runs must not change.
    """
    keys = [identity(each.to_dict(), *METHODS) for each in cases]
    fixed = {key: value for key, value in keys[0].items() if all(k.get(key) == value for k in keys)}
    fixed.pop(MESH, None)  # a refined mesh gives new cases, beside the old ones
    asked, record = {"transport": transport}, path / FOR_SWEEP.record
    if resumes or (not overwrite and (path / SWEEP_TABLE).exists()):
        with refusing_damage(f"{path} holds another {SWEEP_TABLE}."):
            held = {"transport": None} | read_json(record)["fixed"]
            require_same(fixed | held, held | fixed | asked, f"{path} holds a sweep")
    write_json(record, {"format": SWEEP_FORMAT, "fixed": fixed | (asked if transport else {})})
