"""The directory of a search, which keeps the best point of each start so that it can resume.

A stored fit or optimum stays whole until the next one is complete. The new checks wait in
``.checks``, beside a digest of the record that they belong to. They count from the moment that
this record is committed, and only then take the place of the old ones.
"""

import hashlib
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.identity import require_same
from fpcloak.results.claims import FOR_SEARCH, claimed, refusing_damage
from fpcloak.results.directory import SUMMARY, commit
from fpcloak.results.searches import FORMAT, check_directory, stored_search
from fpcloak.runtime.archive import plain, read_json, write_json

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_POINTS = "search"
_NEW_CHECKS, _OWNER = ".checks", "owner.json"
_CHECK = re.compile(r"check-\d+")

# A point, and the value that an objective from Python has there.
type Sample = tuple[Array, float]


@dataclass(frozen=True)
class SearchDirectory:
    """The place where a search keeps its progress. Without a ``path`` it keeps nothing.

    ``points`` are those that it held when it was claimed, by names such as ``"start-0"``.
    """

    path: Path | None
    points: dict[str, Array]

    def keep(self, start: int, point: Array) -> None:
        self._write(f"start-{start}.json", point)

    def resumed(self, start: int, point: Array) -> Array:
        held = self.points.get(f"start-{start}")
        return held if held is not None and held.shape == point.shape else point

    def keep_samples(self, name: str, samples: list[Sample]) -> None:
        """Store values of an objective from Python, by which a later run can recognise it."""
        self._write(f"samples-{name}.json", samples)

    def samples(self) -> list[Sample]:
        """Return all stored values of the objective, or none if a file of them is damaged."""
        files = sorted((self.path / _POINTS).glob("samples-*.json")) if self.path else []
        try:
            rows = [row for file in files for row in read_json(file)]
            return [(np.array(point, float), float(value)) for point, value in rows]
        except (TypeError, ValueError):
            return []

    def forget_progress(self) -> None:
        """Delete the stored points and samples. A finished result stays."""
        if self.path:
            _forget_progress(self.path)

    def _write(self, name: str, content: Any) -> None:
        if self.path:
            write_json(self.path / _POINTS / name, content)

    def new_check(self, number: int) -> Path | None:
        """Return the directory in which a check of the best case waits for ``commit``."""
        return self.path and check_directory(self.path / _NEW_CHECKS, number)

    def commit(self, write: Callable[[Path], None], checks: int) -> None:
        """Replace the stored result by the files of ``write`` and so many new checks, at once."""
        if not (path := self.path):
            return

        def write_and_sign(staging: Path) -> None:
            write(staging)
            (path / _NEW_CHECKS).mkdir(exist_ok=True)
            write_json(path / _NEW_CHECKS / _OWNER, {"digest": _digest(staging), "checks": checks})

        commit(path, write_and_sign)
        _move_in_checks(path)


def stored_check(path: Path, number: int) -> Path:
    """Return the directory of a stored search's check, even if a kill left it waiting."""
    waiting = check_directory(path / _NEW_CHECKS, number)
    is_committed = _committed_checks(path) is not None
    return waiting if is_committed and waiting.exists() else check_directory(path, number)


def _digest(path: Path) -> str | None:
    record = stored_search(path)
    return hashlib.sha256(record.read_bytes()).hexdigest() if record else None


def _committed_checks(path: Path) -> int | None:
    """Return how many checks the stored record has, if those that wait are its own."""
    with suppress(OSError, KeyError, TypeError, ValueError):
        owner = read_json(path / _NEW_CHECKS / _OWNER)
        if owner["digest"] == _digest(path):
            return int(owner["checks"])
    return None


def _move_in_checks(path: Path) -> None:
    """Replace the old checks by the new ones, if those are committed. Repeating it is safe."""
    if (count := _committed_checks(path)) is None:
        return
    wanted = [check_directory(path, number) for number in range(count)]
    for old in list(path.iterdir()):
        is_check = _CHECK.fullmatch(old.name) and (old / SUMMARY).exists()
        if is_check and old not in wanted:
            shutil.rmtree(old)
    for place in wanted:
        if (waiting := path / _NEW_CHECKS / place.name).exists():
            shutil.rmtree(place, ignore_errors=True)
            waiting.rename(place)
    shutil.rmtree(path / _NEW_CHECKS)


@contextmanager
def search_directory(
    output: Any, question: dict[str, Any], overwrite: bool, comm: "Intracomm"
) -> Iterator[SearchDirectory]:
    """Lock the directory, and make sure that it holds no other ``question``. Collective."""
    path = None if output is None else Path(output)

    def examine(path: Path, resumes: bool) -> dict[str, Array]:
        _move_in_checks(path)
        record = path / FOR_SEARCH.record
        if resumes:
            with refusing_damage(f"{record} is damaged."):
                held = read_json(record)["question"]
                require_same(held, plain(question), f"{path} holds a search")
        else:  # before the question changes, so that no point outlives its own
            _forget_progress(path)
        record.parent.mkdir(exist_ok=True)
        write_json(record, {"format": FORMAT, "question": question})
        return _stored_points(path)

    with claimed(path, FOR_SEARCH, examine, overwrite, comm) as points:
        yield SearchDirectory(path, points or {})


def _stored_points(path: Path) -> dict[str, Array]:
    points = {}
    for file in (path / _POINTS).glob("start-*.json"):
        with suppress(TypeError, ValueError):  # that start then begins anew
            points[file.stem] = np.array(read_json(file), float).clip(0, 1)
    return points


def _forget_progress(path: Path) -> None:
    for pattern in ("start-*.json", "samples-*.json"):
        for file in list((path / _POINTS).glob(pattern)):
            file.unlink()
