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
from fpcloak.model.answers.supplied import Supplied
from fpcloak.model.identity import MESH, METHODS, identity
from fpcloak.results import exports
from fpcloak.results.outcome import Outcome
from fpcloak.results.summary import FORMAT, result_of, summary_of
from fpcloak.runtime.archive import read_arrays, stored_record, to_json
from fpcloak.runtime.files import flush, write_failure
from fpcloak.runtime.locks import Busy, sole_use

SUMMARY, REPORT, CHECKPOINT = "summary.json", "report.html", "checkpoint.npz"
TRANSPORT, FLUX = "transport.json", "flux.npz"
_OURS = re.compile(
    r"(summary|transport|fit|optimum)\.json|report\.html|best\.toml"
    r"|(arrival|first_passage|permeation|signals|states)\.csv"
    r"|(density|flux|occupancy|particles|supplied|visits)\.npz"
    r"|density(\.pvd|_\d+\.vt[iu])|flux\.vti|faces\.vtu"
)
# The fields of the particles' solution that have files of their own.
_OF_PARTICLES = {
    "tracks": ("particles.npz", Tracks),
    "visits": ("visits.npz", Visits),
    "supplied": ("supplied.npz", Supplied),
}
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
    """Return the newest version of a file, which a kill may have left in ``.ready``."""
    return path / ".ready" / name if (path / ".ready" / name).exists() else path / name


def read_outcome(directory: str | PathLike[str], arrays: bool = True) -> Outcome:
    """Read a stored result. ``arrays=False`` leaves out its density field and tracks."""
    path = Path(directory)
    with stored_record(current(path, SUMMARY), FORMAT) as summary:
        result = result_of(summary)
        return _with_arrays(result, path) if arrays else result


def _with_arrays(result: Outcome, path: Path) -> Outcome:
    if result.fem and (density := current(path, "density.npz")).exists():
        arrays = read_arrays(density)
        kind = GridField if "filled" in arrays else DensityField
        if "current_time" in arrays:
            arrays["current_time"] = float(arrays["current_time"])
        arrays = {"exit_time": None, "steady": None} | arrays
        field = kind(**arrays, times=result.case.times)
        result = replace(result, fem=replace(result.fem, field=field))
    if result.fem and (cells := current(path, "occupancy.npz")).exists():
        occupancy = Occupancy.from_arrays(read_arrays(cells))
        result = replace(result, fem=replace(result.fem, occupancy=occupancy))
    for name, (file, record) in _OF_PARTICLES.items():
        if result.particles and current(path, file).exists():
            stored: dict[str, Any] = {name: record(**read_arrays(current(path, file)))}
            result = replace(result, particles=replace(result.particles, **stored))
    return result


def stored_identity(stored: Outcome) -> dict[str, Any]:
    """Return a stored result's identity, with the mesh as it was at the solve, if recorded."""
    held = identity(stored.case.to_dict(), *METHODS)
    return held | ({MESH: stored.provenance["mesh"]} if "mesh" in stored.provenance else {})


def read_header(checkpoint: Path) -> dict[str, Any]:
    return json.loads(str(read_arrays(checkpoint)["header"]))


def tidy(path: Path) -> list[Path]:
    """Finish or remove what a kill cut short, and return the files that a commit would replace."""
    _finish_commit(path)
    for partial in path.glob(".*.partial*"):
        partial.unlink()
    return _our_files(path)


def _our_files(path: Path) -> list[Path]:
    return sorted(file for file in path.iterdir() if _OURS.fullmatch(file.name))


def commit(path: Path, write: Callable[[Path], None]) -> None:
    """Replace all our files at once, by those that ``write`` puts in an empty directory.

    Call it on one rank, while the directory is locked.
    """
    staging = path / ".staging"
    try:
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        write(staging)
        (staging / ".manifest").write_text("\n".join(file.name for file in staging.iterdir()))
        for file in staging.iterdir():
            flush(file)
        staging.rename(path / ".ready")
    except OSError as error:
        shutil.rmtree(staging, ignore_errors=True)
        raise write_failure(path, error) from error
    _finish_commit(path)


def _finish_commit(path: Path) -> None:
    ready = path / ".ready"
    with suppress(FileNotFoundError):
        names = (ready / ".manifest").read_text().split()
        for file in _our_files(path):
            if file.name not in names:
                file.unlink()
        # The summary goes last, so that whoever sees the new one sees the rest too.
        for file in sorted(ready.iterdir(), key=lambda file: file.name == SUMMARY):
            if _OURS.fullmatch(file.name):
                file.replace(path / file.name)
    shutil.rmtree(ready, ignore_errors=True)


def save_outcome(result: Outcome, path: Path, keep_report: bool) -> None:
    """Commit the result's files, and delete the checkpoint if the particles have finished."""

    def write(staging: Path) -> None:
        _write_files(result, staging)
        if keep_report and (path / REPORT).exists():
            shutil.copy(path / REPORT, staging)

    commit(path, write)
    if result.particles is not None:
        (path / CHECKPOINT).unlink(missing_ok=True)


def _write_files(result: Outcome, directory: Path) -> None:
    (directory / SUMMARY).write_text(to_json(summary_of(result)))
    if result.case.box.dimension > 1:
        exports.write_arrival(directory / "arrival.csv", result)
    exports.write_curves(directory / "first_passage.csv", result)
    exports.write_permeation(directory / "permeation.csv", result)
    exports.write_signals(directory / "signals.csv", result)
    exports.write_states(directory / "states.csv", result)
    exports.write_faces(directory / "faces.vtu", result.case)
    if result.fem and result.fem.field:
        arrays = {name: part for name, part in vars(result.fem.field).items() if part is not None}
        del arrays["times"]  # they are in the summary
        np.savez(directory / "density.npz", **arrays)
        exports.write_density(directory, result.fem.field, result.times, list(result.fem.in_state))
    if result.fem and result.fem.occupancy:
        np.savez(directory / "occupancy.npz", **result.fem.occupancy.to_arrays())
    for name, (file, _) in _OF_PARTICLES.items():
        if record := getattr(result.particles, name, None):
            arrays = {name: part for name, part in vars(record).items() if part is not None}
            np.savez(directory / file, **arrays)
