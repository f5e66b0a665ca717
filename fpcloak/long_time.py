"""Long-time transport: how a periodic medium carries and spreads, or what a sample lets through."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from fpcloak.api import Options, Output
from fpcloak.baselines import load_elements
from fpcloak.comparison.transport import judge_transport
from fpcloak.design import with_numeric_gain
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.transport import ParticleTransport
from fpcloak.model.case import Case
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.model.revisions import REVISION
from fpcloak.model.transport_question import Question
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.idle_changes import late_stage_warnings
from fpcloak.report.pages import page, save_page
from fpcloak.report.transport_report import transport_report
from fpcloak.results.claims import FOR_TRANSPORT, claimed, examine_transport
from fpcloak.results.directory import REPORT, commit
from fpcloak.results.old_files import outdated_warnings, with_stored_defaults
from fpcloak.results.transport import write_transport
from fpcloak.runtime.mpi import all_or_none, on_root, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.provenance import provenance
from fpcloak.runtime.resources import layout, threads_per_rank
from fpcloak.user_result import Transport

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

METHODS = ("solve", "compare")


def transport(
    case: Case,
    output: Output = None,
    across: str | None = None,
    method: str = "compare",
    **options: Unpack[Options],
) -> Transport:
    """Find how a periodic medium carries and spreads particles, or what a sample lets through.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The medium and its box. Nothing in it may absorb, and its source and times play no part.
        It may have states, and stages or formulas of t that repeat with its ``period``. Of stages
        that do not repeat, only the last counts.
    output
        A directory for ``transport.json`` and ``report.html``. Particles of the same question that
        are stored there are reused.
    across
        None asks for the ``velocity`` [length/time] and the tensor ``diffusivity`` [length²/time]
        at long times, where the medium repeats across its periodic walls. ``"x"``, ``"y"`` or
        ``"z"`` puts reservoirs on the two walls of that axis, and asks for the ``conductance``
        [length²/time] and the ``tortuosity``, which has no unit.
    method
        ``"compare"`` has particles check the finite elements, and ``"solve"`` does not.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Transport
        Its ``fem`` and ``particles`` have those quantities, and the ``porosity``.

    Examples
    --------
    A periodic potential U slows diffusion by the factor ⟨exp U⟩⟨exp −U⟩, here I₀(1)².

    >>> import fpcloak as fp
    >>> ring = fp.Box(dimension=1, left="periodic", right="periodic")
    >>> washboard = fp.Case(box=ring, medium=fp.Medium(potential="cos(2*pi*x)"))
    >>> print(fp.transport(washboard, method="solve").fem.diffusivity.round(3))
    [[0.624]]
    """
    comm, threads = options.get("comm") or world(), options.get("threads")
    path = None if output is None else Path(output)
    with all_or_none(comm), ExitStack() as stack:
        overwrite = options.get("overwrite", False)
        question = checked_question(case, across, method)
        across = question.across
        if path and not overwrite:
            case = with_stored_defaults(case, path, comm)
        if (settled := with_numeric_gain(case, comm)) is not question.given:
            question = Question(settled, across)
        examine = partial(examine_transport, question.case, question.across)
        claim = claimed(path, FOR_TRANSPORT, examine, overwrite, comm)
        particles, lowered, outdated = stack.enter_context(claim) or (None, None, {})
        load_elements(comm)
        from fpcloak.fem.general.transport import solve_transport

        shown = options.get("progress", False) and comm.rank == 0
        with progress_bar("finite elements", shown and bool(question.closed.voxels)) as progress:
            fem = solve_transport(question, comm, threads, progress)
        about_the_case = case_warnings(case, has_reservoirs=bool(across))
        of_output_times = late_stage_warnings(case)
        about_the_case = [text for text in about_the_case if text not in of_output_times]
        set_aside = outdated_warnings(outdated, method)
        warnings = (*about_the_case, *set_aside, *question.warnings, *fem.warnings)
        fem = replace(fem, warnings=warnings)
        if method == "compare" and not particles:
            particles, lowered = _by_particles(question, comm, threads, shown)
        agreement = judge_transport(case, fem, particles) if particles else None
        origin = provenance(comm.size) | {"seed": case.particles.seed, "revision": REVISION}
        answered = question.case
        if lowered and agreement:
            answered, origin = lowered.applied_to(answered), origin | lowered.record
            warning = lowered.warning(agreement.detectable, "a coefficient, relative to its size")
            fem = replace(fem, warnings=(*fem.warnings, warning))
        result = Transport(answered, question.across, fem, particles, agreement, origin)
        if path:
            on_root(comm, lambda: commit(path, lambda staging: _write(result, staging)))
    return result


def checked_question(case: Case, across: str | None, method: str) -> Question:
    """Return the question of transport, and refuse at once what a method would refuse later."""
    question = Question(case, across)
    if checks.choice("method", method, METHODS) == "compare" and case.particles.scheme == "paper":
        raise InputError('transport needs particles.scheme = "adaptive". Use that, or solve alone.')
    return question


def _by_particles(
    question: Question, comm: "Intracomm", threads: int | None, shown: bool
) -> tuple[ParticleTransport, LoweredCount | None]:
    from fpcloak.particles.transport.measure import measure_transport

    threads = threads_per_rank(comm, threads)
    title = f"particles, {layout(threads, comm.size)}"
    with progress_bar(title, shown) as progress:
        return measure_transport(question, comm, threads, progress)


def _write(result: Transport, directory: Path) -> None:
    write_transport(result, directory)
    save_page(directory / REPORT, page(transport_report(result)))
