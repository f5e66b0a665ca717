"""The directory of a search, which keeps the best point of each start so that it can resume."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.identity import require_same
from fpcloak.results.directory import ADVICE, ResultDirectory, locked
from fpcloak.results.searches import FORMAT, check_directory
from fpcloak.runtime.files import atomic
from fpcloak.runtime.mpi import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_POINTS, _QUESTION = "search", "question.json"


@dataclass(frozen=True)
class SearchDirectory:
    """Without a ``path`` it keeps nothing. ``points`` are those that it held, by start."""

    path: Path | None
    points: dict[str, Array]

    def keep(self, start: int, point: Array) -> None:
        if self.path:
            with atomic(self.path / _POINTS / f"start-{start}.json") as scratch:
                scratch.write_text(json.dumps(point.tolist()))

    def resumed(self, start: int, point: Array) -> Array:
        held = self.points.get(f"start-{start}")
        return held if held is not None and held.shape == point.shape else point

    def of_check(self, number: int) -> Path | None:
        return self.path and check_directory(self.path, number)


@contextmanager
def search_directory(
    output: Any, question: dict[str, Any], overwrite: bool, comm: "Intracomm"
) -> Iterator[SearchDirectory]:
    """Locked, and made sure to hold no other ``question``. Collective."""
    if output is None:
        yield SearchDirectory(None, {})
        return
    with ExitStack() as stack:

        def claim() -> dict[str, Array]:
            stack.enter_context(locked(Path(output)))
            return _claim(Path(output), json.loads(json.dumps(question)), overwrite)

        yield SearchDirectory(Path(output), on_root(comm, claim))


def _claim(path: Path, question: dict[str, Any], overwrite: bool) -> dict[str, Array]:
    record, files = path / _POINTS / _QUESTION, ResultDirectory(path).tidied()
    try:
        if overwrite and record.exists():
            shutil.rmtree(record.parent)
        elif record.exists():
            require_same(
                json.loads(record.read_text())["question"], question, f"{path} holds a search"
            )
        elif files and not overwrite:
            raise InputError(f"{files[0]} exists, and is not part of this search.")
    except (KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, InputError) else f"{record} is damaged."
        raise InputError(f"{reason} {ADVICE}") from error
    record.parent.mkdir(exist_ok=True)
    with atomic(record) as scratch:
        scratch.write_text(json.dumps({"format": FORMAT, "question": question}, indent=1))
    points = {}
    for file in record.parent.glob("start-*.json"):
        with suppress(TypeError, ValueError):  # that start then begins anew
            points[file.stem] = np.array(json.loads(file.read_text()), float).clip(0, 1)
    return points
