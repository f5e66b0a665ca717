"""A directory of results: one writer, one case, and never half of a result.

New files are written in ``.staging``. Renaming that to ``.ready`` commits them all at once, and
only then do they replace the old ones. Readers and later runs finish what a kill cut short.
"""

import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.occupancy import Occupancy
from fpcloak.model.answers.solutions import DensityField, Tracks, Visits
from fpcloak.model.case import Case
from fpcloak.model.cloaks.recorded import jumps_beyond_fingerprint
from fpcloak.model.identity import MESH, METHODS, differences, identity, lacks_digest, require_same
from fpcloak.model.revisions import correction_since
from fpcloak.results import exports
from fpcloak.results.outcome import Outcome
from fpcloak.results.outdated import outdated_parts, without
from fpcloak.results.summary import FORMAT, result_of, summary_of
from fpcloak.runtime.archive import read_arrays, stored_record
from fpcloak.runtime.files import flush, write_failure
from fpcloak.runtime.locks import Busy, sole_use

SUMMARY, REPORT, CHECKPOINT = "summary.json", "report.html", "checkpoint.npz"
TRANSPORT, FLUX = "transport.json", "flux.npz"
_OURS = re.compile(
    r"(summary|transport|fit|optimum)\.json|report\.html|best\.toml"
    r"|(arrival|first_passage)\.csv"
    r"|(density|flux|occupancy|particles|visits)\.npz"
    r"|density(\.pvd|_\d+\.vt[iu])|flux\.vti"
)
ADVICE = "Choose another directory, or pass --overwrite (in Python, overwrite=True)."


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the directory, and keep other runs out of it."""
    with ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(sole_use(path))
        except Busy as error:
            message = f"Another run is writing to {path}. Wait for it, or choose another directory."
            raise InputError(" ".join([message, *error.args])) from error
        except OSError as error:
            raise InputError(
                f"Cannot write to the directory {path}: {error.strerror}. Choose another."
            ) from error
        yield


def current(path: Path, name: str) -> Path:
    return path / ".ready" / name if (path / ".ready" / name).exists() else path / name


def read_outcome(directory: str | PathLike[str], arrays: bool = True) -> Outcome:
    """Read a stored result. With ``arrays=False``, without its density field and tracks."""
    path = Path(directory)
    with stored_record(current(path, SUMMARY), FORMAT) as summary:
        result = result_of(summary)
        return _with_arrays(result, path) if arrays else result


def _with_arrays(result: Outcome, path: Path) -> Outcome:
    density, tracks = current(path, "density.npz"), current(path, "particles.npz")
    if result.fem and density.exists():
        arrays = read_arrays(density)
        kind = GridField if "filled" in arrays else DensityField
        field = kind(**arrays, times=result.case.times)
        result = replace(result, fem=replace(result.fem, field=field))
    if result.fem and (cells := current(path, "occupancy.npz")).exists():
        occupancy = Occupancy.from_arrays(read_arrays(cells))
        result = replace(result, fem=replace(result.fem, occupancy=occupancy))
    if result.particles and tracks.exists():
        kept = Tracks(**read_arrays(tracks))
        result = replace(result, particles=replace(result.particles, tracks=kept))
    if result.particles and (file := current(path, "visits.npz")).exists():
        visits = Visits(**read_arrays(file))
        result = replace(result, particles=replace(result.particles, visits=visits))
    return result


def stored_identity(stored: Outcome) -> dict[str, Any]:
    """With the mesh as it was when it was solved on, if that was recorded."""
    held = identity(stored.case.to_dict(), *METHODS)
    return held | ({MESH: stored.provenance["mesh"]} if "mesh" in stored.provenance else {})


def doubts(held: dict[str, Any], case: Case) -> list[str]:
    """What cannot be checked of work that the first release stored under the identity ``held``."""
    jumps = jumps_beyond_fingerprint(case.cloak, case.box) if lacks_digest(held) else []
    return [
        "This takes up work of an earlier fpcloak, which did not record where the medium jumps. "
        f"Unless that run too had its jump at r = {radius:g}, run again with --overwrite."
        for radius in jumps
    ]


def as_begun(case: Case, path: Path) -> Case:
    """The case, with the defaults of a mesh if the directory holds it with those.

    Earlier releases meshed every 2D image, and their work there has to go on.
    """
    if (meshed := case.with_mesh_defaults()) is case:
        return case
    for name in (SUMMARY, TRANSPORT, CHECKPOINT):
        methods = ("particles",) if name == CHECKPOINT else METHODS
        with suppress(OSError, KeyError, TypeError, ValueError):  # a claim will report those
            held = identity(_record(current(path, name))["case"], *methods)
            if not differences(held, identity(meshed.to_dict(), *methods)):
                return meshed
    return case


def _record(file: Path) -> dict[str, Any]:
    if file.name == CHECKPOINT:
        return json.loads(str(read_arrays(file)["header"]))
    return json.loads(file.read_text(encoding="utf-8-sig"))


def _same_place(first: str | None, second: str | None) -> bool:
    return bool(first and second and Path(first).resolve() == Path(second).resolve())


class ResultDirectory:
    """Use it on one rank, while ``locked``."""

    def __init__(self, path: Path) -> None:
        self.path, self.checkpoint = path, path / CHECKPOINT
        self.checkpoint_doubts: list[str] = []
        self.outdated: dict[str, str] = {}  # what a claim has set aside, and why

    def claim(self, case: Case, overwrite: bool, solving: bool = False) -> Outcome | None:
        """Make sure that the case may be written here. Returns what is stored of it already.

        That is without what is ``outdated``. A run that is ``solving`` replaces the finite
        elements, so its mesh may have been edited.
        """
        strays = self.tidied()
        wanted, stored = identity(case.to_dict(), *METHODS), None
        try:
            if (self.path / SUMMARY).exists() and not overwrite:
                stored = read_outcome(self.path)
                held = stored_identity(stored)
                if solving and _same_place(stored.case.fem.mesh, case.fem.mesh):
                    held[MESH] = wanted[MESH]
                require_same(held, wanted, f"{self.path} holds results")
                self.outdated = outdated_parts(stored, case)
                stored = without(stored, self.outdated).with_warnings(doubts(held, case))
            elif not overwrite and strays:
                raise InputError(f"{strays[0]} exists, and is not part of a stored result.")
            if self.checkpoint.exists():
                self._claim_checkpoint(case)
        except InputError as error:
            if not overwrite:
                raise InputError(f"{error} {ADVICE}") from error
            self.checkpoint.unlink()
        return stored

    def tidied(self) -> list[Path]:
        """Our files, once what a kill cut short is finished or gone."""
        self._finish_commit()
        for partial in self.path.glob(".*.partial*"):
            partial.unlink()
        return self._files()

    def _claim_checkpoint(self, case: Case) -> None:
        try:
            header = _record(self.checkpoint)
            tables, revision = header["case"], int(header.get("revision", 1))
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{self.checkpoint} is not a whole checkpoint.") from error
        held, wanted = identity(tables, "particles"), identity(case.to_dict(), "particles")
        require_same(held, wanted, f"{self.path} holds a checkpoint")
        if correction := correction_since(revision, "particles", case):
            self.outdated["checkpoint"] = correction
        else:
            self.checkpoint_doubts = doubts(held, case)

    def _files(self) -> list[Path]:
        return sorted(file for file in self.path.iterdir() if _OURS.fullmatch(file.name))

    def save(self, result: Outcome, keep_report: bool) -> None:
        def write(staging: Path) -> None:
            _write_files(result, staging)
            shows_outdated = self.outdated.keys() - {"checkpoint"}
            if keep_report and not shows_outdated and (self.path / REPORT).exists():
                shutil.copy(self.path / REPORT, staging)

        self.commit(write)
        if result.particles is not None:
            self.checkpoint.unlink(missing_ok=True)

    def commit(self, write: Callable[[Path], None]) -> None:
        """Replace all our files at once, by those that ``write`` puts in an empty directory."""
        staging = self.path / ".staging"
        try:
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            write(staging)
            (staging / ".manifest").write_text("\n".join(file.name for file in staging.iterdir()))
            for file in staging.iterdir():
                flush(file)
            staging.rename(self.path / ".ready")
        except OSError as error:
            shutil.rmtree(staging, ignore_errors=True)
            raise write_failure(self.path, error) from error
        self._finish_commit()

    def _finish_commit(self) -> None:
        ready = self.path / ".ready"
        with suppress(FileNotFoundError):
            names = (ready / ".manifest").read_text().split()
            for file in self._files():
                if file.name not in names:
                    file.unlink()
            # The summary goes last, so that whoever sees the new one sees the rest too.
            for file in sorted(ready.iterdir(), key=lambda file: file.name == SUMMARY):
                if _OURS.fullmatch(file.name):
                    file.replace(self.path / file.name)
        shutil.rmtree(ready, ignore_errors=True)


def _write_files(result: Outcome, directory: Path) -> None:
    (directory / SUMMARY).write_text(json.dumps(summary_of(result), indent=1, allow_nan=False))
    if result.case.box.dimension > 1:
        exports.write_arrival(directory / "arrival.csv", result)
    exports.write_curves(directory / "first_passage.csv", result)
    if result.fem and result.fem.field:
        arrays = {name: part for name, part in vars(result.fem.field).items() if part is not None}
        del arrays["times"]  # they are in the summary
        np.savez(directory / "density.npz", **arrays)
        exports.write_density(directory, result.fem.field, result.times)
    if result.fem and result.fem.occupancy:
        np.savez(directory / "occupancy.npz", **result.fem.occupancy.to_arrays())
    if result.particles and result.particles.tracks:
        np.savez(directory / "particles.npz", **vars(result.particles.tracks))
    if result.particles and result.particles.visits:
        np.savez(directory / "visits.npz", **vars(result.particles.visits))
