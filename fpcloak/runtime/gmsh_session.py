"""Access to gmsh that leaves a user's own session as it was."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InstallationError
from fpcloak.runtime.library_lock import one_thread_at_a_time

# Silent, repeatable, and raising its errors.
ALWAYS = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2}
# A line of an options file. A string starts with a quote, and a colour with a brace.
_ASSIGNMENT = re.compile(r"^([A-Z][\w.\[\]]+) = (.)(?!.*\(read-only\)$)", re.MULTILINE)


def load_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"gmsh does not load: {error}. On Debian or Ubuntu: "
            "'apt install libglu1-mesa libxcursor1 libxft2 libxinerama1'."
        ) from error
    return gmsh


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """Yield gmsh for this thread alone, with an empty model and default options but for these."""
    gmsh = load_gmsh()
    with one_thread_at_a_time():
        session = _borrowed_session if gmsh.isInitialized() else _own_session
        with session(gmsh):
            for name, value in {**ALWAYS, **options}.items():
                gmsh.option.setNumber(name, value)
            yield gmsh


@contextmanager
def _own_session(gmsh: Any) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        yield
    finally:
        gmsh.finalize()


@contextmanager
def _borrowed_session(gmsh: Any) -> Iterator[None]:
    """Set aside all that the models of a session share, and put it back afterwards."""
    model, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    # gmsh holds the one reference to a size callback here, and ours would free the user's.
    callback = vars(gmsh).get("api_callback_")
    corners = [[gmsh.option.getNumber(f"General.{e}{x}") for x in "XYZ"] for e in ("Min", "Max")]
    gmsh.option.setNumber("General.Terminal", 0)
    options = _changed_options(gmsh)
    _reset_options(gmsh)
    gmsh.model.add("fpcloak")
    try:
        yield
    finally:
        gmsh.model.remove()
        _reset_options(gmsh)
        _set_bounding_box(gmsh, corners)
        gmsh.model.setCurrent(model)
        gmsh.api_callback_ = callback
        for setter, arguments in options:
            with suppress(Exception):  # gmsh lists a few options that it cannot set
                setter(*arguments)
        gmsh.option.setNumber("General.Terminal", terminal)


def _reset_options(gmsh: Any) -> None:
    gmsh.option.restoreDefaults()
    gmsh.option.setNumber("General.Terminal", 0)


def _changed_options(gmsh: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """Return the calls that restore each option that is off its default. Only a file lists them."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "changed.opt"
        gmsh.write(str(path))
        listing = path.read_text(errors="replace")
    option, calls = gmsh.option, []
    for name, first in _ASSIGNMENT.findall(listing):
        if first == '"':
            calls.append((option.setString, (name, option.getString(name))))
        elif first == "{":
            calls.append((option.setColor, (name, *option.getColor(name))))
        else:
            calls.append((option.setNumber, (name, option.getNumber(name))))
    return calls


def _set_bounding_box(gmsh: Any, corners: list[list[float]]) -> None:
    """Restore the last built model's box, which sets the default cell size of every model."""
    gmsh.model.add("fpcloak")
    for corner in corners:
        gmsh.model.geo.addPoint(*corner)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()


def node_table(gmsh: Any, dimension: int) -> tuple[Counts, Array]:
    """Return the node tags in ascending order, and their coordinates [node][axis]."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    return tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order, :dimension]
