"""The three ways to answer a case. Each is collective: under MPI, every rank calls it."""

from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from fpcloak.baselines import bare_obstacle, by_elements, free_of, with_leak
from fpcloak.comparison.histogram import particle_solution
from fpcloak.comparison.quality import quality
from fpcloak.design import with_numeric_gain
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.solutions import FemSolution, FreeSolution, ParticleSolution
from fpcloak.model.case import Case
from fpcloak.model.identity import mesh_digest
from fpcloak.model.lowered_count import LoweredCount, budget_of
from fpcloak.model.revisions import REVISION
from fpcloak.report.case_warnings import case_warnings
from fpcloak.results import old_files
from fpcloak.results.claims import FOR_RESULT, StoredWork, claimed, examine_result
from fpcloak.results.directory import CHECKPOINT, REPORT, save_outcome
from fpcloak.results.outcome import Outcome
from fpcloak.results.portable import PortableEvaluator
from fpcloak.runtime.mpi import all_or_none, on_root, together, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.provenance import provenance
from fpcloak.runtime.resources import layout, threads_per_rank
from fpcloak.user_result import Result

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from fpcloak.report.background_report import BackgroundReport


class Options(TypedDict, total=False):
    """The keywords that say how a case is run. None of them changes the result."""

    overwrite: bool  # replace what ``output`` holds, even of another case
    progress: bool  # draw progress bars
    threads: int | None  # the most threads for each rank
    comm: "Intracomm | None"  # the ranks to use; all by default


type Output = str | PathLike[str] | None


def solve(case: Case | None = None, output: Output = None, **options: Unpack[Options]) -> Result:
    """Solve the Fokker–Planck equation of a case by finite elements.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The box, the medium and the source. The default is ``Case()``, the paper's cloak.
    output
        A directory for the result, which ``load`` reads back. If it holds particles of the same
        case, they are kept, and the result has a verdict. One that holds another case is refused.
    **options
        ``overwrite=True`` replaces what ``output`` holds, even if that is of another case.
        ``progress=True`` draws progress bars. ``threads`` is the most threads for each rank, and
        by default the ranks of a node share its cores. ``comm`` is the MPI communicator of the
        ranks to use, which by default are all.

    Returns
    -------
    Result
        Its ``fem`` has the solution and its estimated errors, in the case's units.

    Examples
    --------
    From the middle of an interval of length L, the mean time to either end is L²/8D.

    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> result = fp.solve(fp.Case(box=box, source=fp.Source("point", position=[0])))
    >>> print(round(result.fem.mean_arrival_time, 3), round(result.fem.passage["left"].share, 3))
    0.125 0.5
    """
    return run("solve", case, output, **options)


def simulate(case: Case | None = None, output: Output = None, **options: Unpack[Options]) -> Result:
    """Follow the particles of a case until they are absorbed, or to the last output time.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The box, the medium and the source. Its ``particles`` give the count and the seed. A count
        that is not stated is lowered, with a warning, if the run would take over a minute or so.
        The default is ``Case()``, the paper's cloak.
    output
        A directory for the result. An interrupted run of the same case there goes on from its
        checkpoint, and a finished one is reused.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Result
        Its ``particles`` have the counted fractions and their standard errors, in the case's units.

    Examples
    --------
    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> start, few = fp.Source("point", position=[0]), fp.ParticleSettings(count=1000)
    >>> left = fp.simulate(fp.Case(box=box, source=start, particles=few)).particles.passage["left"]
    >>> print(abs(left.share - 0.5) < 4 * left.share_stderr)
    True
    """
    return run("simulate", case, output, **options)


def compare(case: Case | None = None, output: Output = None, **options: Unpack[Options]) -> Result:
    """Answer a case by finite elements and by particles, and test whether the two agree.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The box, the medium and the source. The default is ``Case()``, the paper's cloak.
    output
        A directory for the result and for ``report.html``. Particles of the same case that are
        stored there are reused.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Result
        It has ``fem``, ``particles`` and their ``verdict``. A case with a mass has no verdict,
        since the elements then show its overdamped limit.

    Examples
    --------
    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> start, few = fp.Source("point", position=[0]), fp.ParticleSettings(count=2000)
    >>> fp.compare(fp.Case(box=box, source=start, particles=few)).verdict
    'agree'
    """
    from fpcloak.report.background_report import BackgroundReport

    return run("compare", case, output, report=BackgroundReport(), **options)


def check_method(method: str, case: Case) -> None:
    """Refuse at once a case that the method would refuse later."""
    if not isinstance(case, Case):
        raise checks.refuse("case", case, "a Case, such as Case.from_file(path)")
    case.check_walls()
    case.check_source()
    if method == "solve" and case.mass > 0:
        raise InputError(
            "There is no finite-element solver for dynamics.mass above 0. Use simulate, or "
            "compare, which shows the overdamped limit."
        )
    if method != "solve":
        case.check_scheme()


def run(
    method: str,
    case: Case | None,
    output: Output,
    *,
    report: "BackgroundReport | None" = None,
    awaits_particles: bool = True,
    budget: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
    threads: int | None = None,
    comm: "Intracomm | None" = None,
) -> Result:
    """Answer the case by ``"solve"``, ``"simulate"`` or ``"compare"``, and store it. Collective.

    A ``report`` is given each part as soon as it is there, and is written at the end. With
    ``awaits_particles=False``, a solve leaves out what only a later verdict would need. The count
    is lowered to fit ``budget`` [s] of processor time, and by default only if it is not stated.
    """
    comm = comm or world()
    case = Case() if case is None else case
    shown = progress and comm.rank == 0
    with all_or_none(comm):
        check_method(method, case)
        if threads is not None:
            checks.whole("threads", threads, 1, 100_000)
        path, case = None if output is None else Path(output), with_numeric_gain(case, comm)
        if path and not overwrite:
            case = old_files.with_stored_defaults(case, path, comm)
        examine = partial(examine_result, case, method != "simulate", overwrite)
        with claimed(path, FOR_RESULT, examine, overwrite, comm, StoredWork.without_arrays) as work:
            work = work or StoredWork()
            stored = work.outcome
            fem, obstacle, particles = (
                (stored.fem, stored.obstacle, stored.particles) if stored else (None, None, None)
            )
            mesh = stored and fem and stored.provenance.get("mesh")
            lowered = LoweredCount.recorded_in(stored.provenance) if stored and particles else None
            if report:
                report.add_medium(case)
            if method != "simulate":
                mesh = mesh_digest(case)
                fem = _by_elements(case.overdamped(), comm, threads, shown)
                if report:
                    report.add_fields(case, fem)
            if method == "compare" and fem:
                obstacle = bare_obstacle(case, comm, threads)
                fem = with_leak(fem, case.overdamped(), comm, threads)
            if method != "solve" and particles is None:
                checkpoint = path / CHECKPOINT if path else None
                budget = budget or budget_of(case)
                particles, lowered = _by_particles(case, comm, threads, checkpoint, shown, budget)
                warnings = (*particles.warnings, *work.checkpoint_warnings)
                particles = replace(particles, warnings=warnings)
            origin = provenance(comm.size) | ({"mesh": mesh} if mesh else {})
            if lowered:
                case, origin = lowered.applied_to(case), origin | lowered.record
            free = free_of(case, comm, threads)
            # Every result has a free solution, so it carries what concerns no one method.
            set_aside = old_files.outdated_warnings(work.outdated, method)
            free = replace(free, warnings=(*case_warnings(case), *set_aside, *free.warnings))
            result = result_from(case, free, fem, particles, obstacle, stored, origin)
            if report:
                report.add_particles(result)
            # By the time of a verdict the mesh may be gone, or the other ranks elsewhere.
            may_be_judged = method == "compare" or particles or awaits_particles
            is_new = method != "simulate" and (path or comm.size > 1)
            if fem and fem.evaluator and may_be_judged and is_new:
                fem = replace(fem, occupancy=fem.evaluator.occupancy())
                result = replace(result, fem=fem)
            if fem and particles and case.mass == 0:
                agreement = on_root(
                    comm, lambda: old_files.judge_despite_bias(case, fem, particles)
                )
                result = replace(result, agreement=agreement)
            result = result.with_warnings(old_files.accuracy_warnings(result))
            if lowered:
                result = _with_count_warning(result, lowered)
            with together(comm):
                if path and comm.rank == 0:
                    save_outcome(result, path, keep_report=work.has_valid_report)
                    if report:
                        report.write(result, path / REPORT)
    return result


def _by_elements(
    case: Case, comm: "Intracomm", threads: int | None, shown: bool = False
) -> FemSolution:
    with progress_bar("finite elements", shown) as progress:
        solution = by_elements(case, comm, threads, progress)
    return replace(solution, evaluator=PortableEvaluator(case, solution.evaluator))


def _by_particles(
    case: Case,
    comm: "Intracomm",
    threads: int | None,
    checkpoint: Path | None,
    shown: bool,
    budget: float,
) -> tuple[ParticleSolution, LoweredCount | None]:
    from fpcloak.particles import ensemble

    threads = threads_per_rank(comm, threads)
    with progress_bar(f"particles, {layout(threads, comm.size)}", shown) as progress:
        counted, lowered = ensemble.simulate(case, comm, threads, checkpoint, progress, budget)
    return in_amounts(particle_solution(counted, case.times), case.amount_unit), lowered


def _with_count_warning(result: Result, lowered: LoweredCount) -> Result:
    """Return the result with the warning that its count was lowered.

    It depends on the verdict, so it goes with the free solution, which every run renews.
    """
    warning = lowered.warning(result.agreement.detectable_absorbed if result.agreement else None)
    return replace(result, free=replace(result.free, warnings=(*result.free.warnings, warning)))


def result_from(
    case: Case,
    free: FreeSolution,
    fem: FemSolution | None,
    particles: ParticleSolution | None,
    obstacle: FemSolution | None,
    stored: Outcome | None,
    origin: dict[str, Any],
) -> Result:
    """Return the result that has these solutions, with their cloaking rated but no verdict."""
    rated = {"fem": fem, "particles": particles, "obstacle": obstacle}
    if stored:
        origin["versions"] = stored.provenance["versions"] | origin["versions"]
    origin |= {"threads": particles.threads if particles else 1, "seed": case.particles.seed}
    origin["revision"] = REVISION  # whatever was reused is still valid in it
    return Result(
        case=case,
        free=free,
        fem=fem,
        particles=particles,
        obstacle=obstacle,
        agreement=None,
        cloaking={name: quality(solution, free) for name, solution in rated.items() if solution},
        provenance=origin,
    )


def write_mesh(case: Case, path: str | PathLike[str]) -> int:
    """Write the curved mesh of a radial cloak in a plain box as a gmsh file.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The case to mesh. Its ``fem.mesh_size`` sets the size of the cells.
    path
        The file to write, whose name ends in ``.msh``. A case can name it as its ``fem.mesh``.

    Returns
    -------
    int
        The number of cells.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.write_mesh(fp.Case(), "cloak.msh") > 100
    True
    """
    if not case.is_radial:
        raise InputError(
            "A mesh is written only for a radial cloak in a plain box, since other media are "
            "meshed as they are solved. Draw yours in gmsh, and name its groups in [[region]]."
        )
    comm = world()
    case = with_numeric_gain(case, comm)
    if Path(path).suffix != ".msh":
        raise checks.refuse("The mesh's path", str(path), "a file name that ends in .msh")
    from fpcloak.fem.radial import msh_writer

    return on_root(comm, lambda: msh_writer.write_mesh(case, Path(path)))
