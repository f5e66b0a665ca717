"""Access to gmsh that leaves a user's own session as it was."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InstallationError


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
    """gmsh, silent, with an empty model of our own."""
    gmsh = load_gmsh()
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, "General.NumThreads": 1, **options}
    before = {name: gmsh.option.getNumber(name) for name in options}
    current = gmsh.model.getCurrent()
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("fpcloak")
    try:
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)


def node_table(gmsh: Any, dimension: int) -> tuple[Counts, Array]:
    """The node tags in ascending order, and their coordinates."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    return tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order, :dimension]
