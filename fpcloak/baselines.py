"""What a case is set against: itself without its cloak, and its core as an obstacle or a sink."""

from dataclasses import fields, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.comparison.free import free_solution
from fpcloak.errors import InputError, InstallationError
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.solutions import FemSolution, FreeSolution
from fpcloak.model.box import WALLS, Boundary, Box
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import Block, PlanarCloak
from fpcloak.model.cloaks.radial import NoCloak, Obstacle
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.general.boundaries import reservoirs_of
from fpcloak.model.general.parts import region_name
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.geometry.regions import Disc, Polygon, Region
from fpcloak.model.geometry.shapes import Faceted
from fpcloak.model.maps.labels import Label
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.terms import CONTENTS
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_ABSORBING_CORE = "the absorbing core"
_LEAK_TOLERANCE = 1e-3


def by_elements(
    case: Case,
    comm: "Intracomm",
    threads: int | None = None,
    progress: Progress = silent,
    arrivals_only: bool = False,
) -> FemSolution:
    """Solve a case by finite elements. Collective.

    With ``arrivals_only``, the steady state and the exit time neither refine a mesh nor warn.
    """
    load_elements(comm)
    from fpcloak.fem import solver

    return solver.solve(case, comm, progress, threads, arrivals_only)


def load_elements(comm: "Intracomm") -> None:
    """DOLFINx is loaded only here, so that particles can run without it. Collective."""
    with together(comm):
        try:
            import_module("fpcloak.fem.solver")
        except ImportError as error:
            raise InstallationError(
                f"DOLFINx does not load: {error}. 'fpcloak doctor' names the remedy."
            ) from error


def free_of(case: Case, comm: "Intracomm", threads: int | None = None) -> FreeSolution:
    """The case without its cloak, or the plain box if it has none. Collective."""
    has_cloak = case.cloak.kind != "none"
    plain = not has_cloak or (case.medium.plain and not case.regions)
    is_flat = not case.box.symmetry and not reservoirs_of(case.box, case.medium, case.regions)
    is_simple = case.source.kind not in ("region", "density") and not case.source.curve
    if plain and is_flat and is_simple:
        return in_amounts(free_solution(case), case.amount_unit)
    settings = FemSettings(case.fem.tolerance, max_unknowns=case.fem.max_unknowns)
    free = (
        replace(case.overdamped(), cloak=NoCloak(), fem=settings, probes={})
        if has_cloak
        else _plain_box(case, settings)
    )
    solved = by_elements(free, comm, threads, arrivals_only=True)
    values = {field.name: getattr(solved, field.name) for field in fields(FreeSolution)}
    warnings = tuple(f"For the free solution: {text}" for text in solved.warnings)
    return replace(FreeSolution(**values), warnings=warnings)


def _plain_box(case: Case, settings: FemSettings) -> Case:
    """Return the case without its medium, but with all that supplies particles.

    That is the region that is the source, or the holes that it lies on or that are reservoirs.
    """
    source, emptied = case.source, dict.fromkeys(CONTENTS)
    holes: dict[str, Boundary] = {name: "reflecting" for name in (source.curve,) if name}
    holes |= {name: kind for name, kind in case.reservoirs.items() if name not in WALLS}
    kept, medium = [], Medium(**_only_labels(case.medium, holes, case.box))
    for index, region in enumerate(case.regions):
        if (name := region_name(index, region)) == source.region:
            kept.append(replace(region, **emptied, name=name))
        elif name in holes or (name == EXTERIOR and holes):
            kept.append(replace(region, boundary=holes.get(name, "reflecting"), name=name))
        elif image := _only_labels(region, holes, case.box):
            kept.append(replace(region, **emptied | image))
    if case.voxels and medium.plain:  # its density is given by voxel
        ones = np.ones(case.voxels.counts[::-1], np.uint8)
        medium = Medium(diffusivity={"values": ones, "labels": {1: case.box.diffusivity}})
    settings = replace(settings, image_grid=True) if case.voxels else settings
    return replace(case.overdamped(), medium=medium, regions=kept, fem=settings, probes={})


def _only_labels(holder: Medium | Region, kept: dict[str, Boundary], box: Box) -> dict[str, Any]:
    """Return a holder's map with nothing but the ``kept`` holes, or no key if it has none."""
    given = holder.diffusivity
    holes = given.holes if isinstance(given, Map) else {}
    if not (names := {pixel: name for pixel, (name, _) in holes.items() if name in kept}):
        return {}
    labels = dict.fromkeys(given.labels, Label(box.diffusivity))
    labels |= {pixel: Label(boundary=kept[name], name=name) for pixel, name in names.items()}
    return {"diffusivity": replace(given, labels=labels, scale=1.0) if given.segmented else given}


def bare_obstacle(case: Case, comm: "Intracomm", threads: int | None) -> FemSolution | None:
    """What the cloak has to beat: its core as a reflecting hole, to plotting accuracy."""
    if case.cloak.kind in ("none", "obstacle"):
        return None
    changes: dict = {"cloak": Obstacle(case.cloak.inner_radius, centre=case.centre)}
    if isinstance(case.cloak, PlanarCloak):
        core = Polygon(case.cloak.core_vertices(), boundary="reflecting", name="the bare core")
        changes = {"cloak": NoCloak(), "regions": [*case.regions, core]}
    try:
        bare = replace(
            case.overdamped(), fem=FemSettings(small_fractions=False), probes={}, **changes
        )
    except InputError:  # the source is in the core
        return None
    solved = by_elements(bare, comm, threads, arrivals_only=True)
    return replace(solved, field=None, evaluator=None, curves=None)


def with_leak(
    fem: FemSolution,
    case: Case,
    comm: "Intracomm",
    threads: int | None = None,
    tolerance: float = _LEAK_TOLERANCE,
) -> FemSolution:
    """With the fraction ever in a planar cloak's core: what that core would absorb. Collective."""
    cloak = case.cloak
    # A source that is spread over the box would start otherwise among regions.
    if not isinstance(cloak, PlanarCloak) or case.source.kind in ("uniform", "density"):
        return fem
    if case.is_fed:  # particles come and go without end, so no fraction of them has entered
        return fem
    shell = [_as_region(block, case) for block in cloak.blocks(case.box) if not block.core]
    core = Polygon(cloak.core_vertices(), boundary="absorbing", name=_ABSORBING_CORE)
    settings = FemSettings(tolerance, max_unknowns=case.fem.max_unknowns)
    try:
        absorbing = replace(
            case, cloak=NoCloak(), regions=[*case.regions, *shell, core], fem=settings
        )
    except InputError:  # the source is in the core
        return fem
    solved = by_elements(absorbing, comm, threads, arrivals_only=True)
    taken = solved.absorbed_by_wall[_ABSORBING_CORE]
    return replace(fem, entered_core=taken, entered_core_error=solved.error_estimate)


def _as_region(block: Block, case: Case) -> Region:
    if isinstance(block.shape, Faceted):
        return Polygon(block.shape.area.exterior.coords[:-1], diffusivity=block.tensor)
    return Disc(case.centre, case.cloak.outer_radius, diffusivity=block.tensor)
