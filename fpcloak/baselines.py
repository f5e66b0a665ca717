"""What a case is set against: itself without its cloak, and its core as an obstacle or a sink."""

from dataclasses import fields, replace
from importlib import import_module
from typing import TYPE_CHECKING

from fpcloak.comparison.free import empty_solution, free_solution
from fpcloak.errors import ComputationError, InputError, InstallationError
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.solutions import FemSolution, FreeSolution
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import Block, PlanarCloak
from fpcloak.model.cloaks.radial import Obstacle
from fpcloak.model.controls import has_changing_cloak, plain_box, without_cloak
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.general.boundaries import reservoirs_of
from fpcloak.model.geometry.regions import Disc, Polygon, Region
from fpcloak.model.geometry.shapes import Faceted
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
    """Return the answer for the case without its cloak, or for its plain box. Collective."""
    has_cloak = case.cloak.kind != "none"
    if case.is_static and _has_closed_form(case, keeps_medium=has_cloak):
        return in_amounts(free_solution(case), case.start_amount)
    settings = _settings_like(case, case.fem.tolerance)
    free = without_cloak(case, fem=settings, probes={}) if has_cloak else plain_box(case, settings)
    if free is None:
        return empty_solution(case)
    if not (case.is_static or free.switches) and _has_closed_form(free, keeps_medium=has_cloak):
        return in_amounts(free_solution(free), free.start_amount)
    try:
        solved = by_elements(free, comm, threads, arrivals_only=True)
    except (InputError, ComputationError) as error:
        if has_cloak or not free.changes_in_time:
            raise
        return _as_at_the_start(free, str(error), comm, threads)
    values = {field.name: getattr(solved, field.name) for field in fields(FreeSolution)}
    warnings = tuple(f"For the free solution: {text}" for text in solved.warnings)
    return replace(FreeSolution(**values), warnings=warnings)


def _as_at_the_start(
    plain: Case, refusal: str, comm: "Intracomm", threads: int | None
) -> FreeSolution:
    """Return the answer for a plain box that stays as it starts. Collective.

    Particles may follow changes that the elements cannot, and a baseline must not stop them.
    """
    first = plain.timetable.at(0.0)
    is_supplied = first.start_amount or first.is_fed
    free = free_of(first, comm, threads) if is_supplied else empty_solution(first)
    warning = f"The plain box is that of t = 0, since its changes could not be solved: {refusal}"
    return replace(free, warnings=(*free.warnings, warning))


def _has_closed_form(case: Case, keeps_medium: bool) -> bool:
    """Return whether what is left without a cloak is an empty box that does not change."""
    plain = not keeps_medium or (case.medium.plain and not case.regions)
    is_flat = not case.box.symmetry and not reservoirs_of(case.box, case.medium, case.regions)
    is_simple = case.source.kind not in ("region", "density") and not case.source.curve
    stays = not case.changes_in_time or (not case.stages and case.timetable.settles_at == 0)
    return plain and is_flat and is_simple and stays


def _settings_like(case: Case, tolerance: float | None) -> FemSettings:
    """Return the settings of a baseline, whose narrow features need the case's cells too."""
    mesh_size = None if case.fem.mesh else case.fem.mesh_size
    return FemSettings(tolerance, mesh_size=mesh_size, max_unknowns=case.fem.max_unknowns)


def bare_obstacle(case: Case, comm: "Intracomm", threads: int | None) -> FemSolution | None:
    """What the cloak has to beat: its core as a reflecting hole, to plotting accuracy."""
    if case.cloak.kind in ("none", "obstacle"):
        return None
    changes: dict = {"cloak": Obstacle(case.cloak.inner_radius, centre=case.centre)}
    if isinstance(case.cloak, PlanarCloak):
        core = Polygon(case.cloak.core_vertices(), boundary="reflecting", name="the bare core")
        changes = {"regions": [*case.regions, core]}
    settings = FemSettings(mesh_size=_settings_like(case, None).mesh_size, small_fractions=False)
    try:
        bare = without_cloak(case, fem=settings, probes={}, **changes)
    except InputError:  # the source is in the core
        return None
    solved = by_elements(bare, comm, threads, arrivals_only=True)
    return replace(solved, field=None, evaluator=None, curves=None, state_curves=None)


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
    if has_changing_cloak(case):  # its blocks are laid as regions, which would not change with it
        return fem
    shell = [_as_region(block, case) for block in cloak.blocks(case.box) if not block.core]
    core = Polygon(cloak.core_vertices(), boundary="absorbing", name=_ABSORBING_CORE)
    regions, settings = [*case.regions, *shell, core], _settings_like(case, tolerance)
    try:
        absorbing = without_cloak(case, regions=regions, fem=settings)
    except InputError:  # the source is in the core
        return fem
    solved = by_elements(absorbing, comm, threads, arrivals_only=True)
    taken = solved.absorbed_by_wall[_ABSORBING_CORE]
    return replace(fem, entered_core=taken, entered_core_error=solved.error_estimate)


def _as_region(block: Block, case: Case) -> Region:
    if isinstance(block.shape, Faceted):
        return Polygon(block.shape.area.exterior.coords[:-1], diffusivity=block.tensor)
    return Disc(case.centre, case.cloak.outer_radius, diffusivity=block.tensor)
