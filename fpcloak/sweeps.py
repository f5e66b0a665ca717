"""Many cases at once: every combination of some keys' values, spread over the ranks."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from fpcloak import api, long_time
from fpcloak.errors import FpcloakError, InputError
from fpcloak.inputs import checks
from fpcloak.inputs.casefile import read_tables
from fpcloak.model.answers.solutions import ParticleSolution
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.identity import mesh_digest
from fpcloak.model.keys import with_changes
from fpcloak.report.case_warnings import restated_warnings
from fpcloak.report.contents import Report
from fpcloak.results import old_files
from fpcloak.results.claims import FOR_SWEEP, SWEEP_TABLE, claimed, examine_sweep
from fpcloak.results.directory import SUMMARY
from fpcloak.results.exports import write_csv
from fpcloak.results.outcome import absorbed_stderr, in_state_stderr
from fpcloak.results.transport import holds_transport
from fpcloak.runtime.files import atomic
from fpcloak.runtime.mpi import all_or_none, on_root, together, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.resources import threads_per_rank
from fpcloak.user_result import Result, Transport, load

METHODS = ("solve", "simulate", "compare")
_TRANSPORTS = ("periodic", "x", "y", "z")
MAX_CASES = 100_000
_UNCONFIRMED = {
    "disagree": "the methods disagree.",
    "undecided": "the verdict is undecided. Its report says why.",
}


@dataclass(frozen=True, eq=False)
class Sweep:
    """The results of ``sweep``, one for each combination of the varied values.

    Attributes
    ----------
    points
        The varied keys and their values, for each case.
    results
        Each case's ``Result`` or ``Transport``, without its fields and tracks.
    directories
        Where each case is stored. ``load`` reads the whole result from there.
    computed
        How many cases this call has run. The others were stored already.
    warnings
        The sentences that say what limits the results.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(dimension=1, right="absorbing"), times=[1])
    >>> done = fp.sweep(line, {"box.diffusivity": [1, 2]}, "two-cases")
    >>> done.points
    [{'box.diffusivity': 1}, {'box.diffusivity': 2}]
    >>> [(row["box.diffusivity"], row["method"], row["time"]) for row in done.rows()]
    [(1, 'fem', 1.0), (2, 'fem', 1.0)]
    """

    points: list[dict[str, Any]]
    results: list[Any]  # each a Result, or the answer of ``transport``
    directories: list[Path]
    computed: int  # the rest were stored already

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of all cases come first and once, then the others after their values."""
        first, *others = (result.warnings for result in self.results)
        shared = [text for text in first if all(text in each for each in others)]
        own = (
            f"{_named(point)}: {text}"
            for point, result in zip(self.points, self.results, strict=True)
            for text in result.warnings
            if text not in shared
        )
        return (*shared, *own)

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of ``sweep.csv``: one for each case, method and output time."""
        cases = zip(self.points, self.results, self.directories, strict=True)
        return [
            point | row | {"directory": f"cases/{directory.name}"}
            for point, result, directory in cases
            for row in (_transport_rows if isinstance(result, Transport) else _rows)(result)
        ]


def _named(point: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def sweep_report(done: Sweep) -> Report:
    """Return the report of a sweep, which names the cases that particles have not confirmed."""
    unconfirmed = [
        f"{_named(point)}: {_UNCONFIRMED[result.verdict]}"
        for point, result in zip(done.points, done.results, strict=True)
        if result.verdict in _UNCONFIRMED
    ]
    counts = f"{done.computed} computed, {len(done.results) - done.computed} skipped."
    title = f"Sweep of {', '.join(done.points[0])}"
    return Report(
        subject=done, title=title, warnings=done.warnings, method_lines=[*unconfirmed, counts]
    )


def _transport_rows(result: Transport) -> Iterator[dict[str, Any]]:
    for method, solution in result.solutions.items():
        errors = {f"{name}_stderr": x for name, x in result.entries(method, "_stderr").items()}
        errors["error_estimate"] = getattr(solution, "error_estimate", None)  # type: ignore[assignment]
        yield {"method": method, **result.entries(method), **errors, "verdict": result.verdict}


def _rows(result: Result) -> Iterator[dict[str, Any]]:
    for method, solution in result.methods.items():
        for moment, time in enumerate(result.times):
            particles = result.particles if method == "particles" else None
            yield {
                "method": method,
                "time": time,
                "absorbed": solution.absorbed[moment],
                "absorbed_stderr": particles and absorbed_stderr(result)[moment],
                "absorbed_free": result.free.absorbed[moment],
                "distance_from_free": abs(solution.arrival - result.free.arrival)[moment].max(),
                "trapped": solution.trapped[moment],
                "in_core": solution.in_core[moment],
                "entered_core": particles and particles.entered_core[moment],
                "mean_arrival_time": getattr(solution, "mean_arrival_time", None),
                "error_estimate": getattr(solution, "error_estimate", None),
                "verdict": result.verdict,
            } | dict(_named_columns(result, method, moment))


def _named_columns(result: Result, method: str, moment: int) -> Iterator[tuple[str, Any]]:
    """Yield the columns of each sink, state and probe. Each ends in its name, so none can clash."""
    solution, case = result.methods[method], result.case
    for sink in case.sinks if len(case.sinks) > 1 or case.is_fed else ():
        yield f"absorbed_by_{sink}", solution.absorbed_by_wall[sink][moment]
        if method == "particles" and case.is_fed:
            yield f"absorbed_stderr_by_{sink}", absorbed_stderr(result, sink)[moment]
    others = "_error" if method == "particles" else "_stderr"
    for sink, permeation in solution.permeation.items():
        own = {name: x for name, x in vars(permeation).items() if not name.endswith(others)}
        yield from ((f"{name}_of_{sink}", value) for name, value in own.items())
    for state, amounts in solution.in_state.items():
        yield f"amount_in_{state}", amounts[moment]
        if method == "particles":
            yield f"amount_stderr_in_{state}", in_state_stderr(result, state)[moment]
    for probe, signal in solution.signals.items():
        yield f"signal_of_{probe}", signal[moment]
        if isinstance(solution, ParticleSolution):
            yield f"signal_stderr_of_{probe}", solution.signal_stderr[probe][moment]
        else:
            yield f"signal_error_of_{probe}", solution.signal_error[probe]


@dataclass(frozen=True)
class _Task:
    """What a sweep does with each case: a method, and perhaps a question of transport."""

    method: str
    transport: str | None

    @property
    def across(self) -> str | None:
        return None if self.transport == "periodic" else self.transport

    def check(self, case: Case) -> None:
        if self.transport:
            long_time.checked_question(case, self.across, self.method)
        else:
            api.check_method(self.method, case)

    def is_done(self, directory: Path, case: Case) -> bool:
        if not self.transport:
            return _is_done(directory, case, self.method)
        if not holds_transport(directory):
            return False
        stored = load(directory, arrays=False)
        is_whole = bool(stored.verdict or self.method == "solve")
        is_valid = _has_count(stored.case, case) and not old_files.outdated_transport(stored, case)
        return is_whole and is_valid

    def loaded(self, directory: Path, case: Case) -> Result | Transport:
        """Return the stored result, with the warnings of the case as it is stated now."""
        stored = load(directory, arrays=False)
        part = "fem" if self.transport else "free"
        solution = getattr(stored, part)
        warnings = restated_warnings(solution.warnings, case, has_reservoirs=bool(self.across))
        return replace(stored, **{part: replace(solution, warnings=warnings)})

    def run(self, case: Case, directory: Path, options: api.Options) -> None:
        if self.transport:
            long_time.transport(case, directory, self.across, self.method, **options)
        else:  # preparing for a verdict would double the time of a quick solve
            api.run(self.method, case, directory, awaits_particles=False, **options)


def sweep(
    case: Case | Mapping[str, Any] | str | PathLike[str],
    vary: Mapping[str, Iterable[Any]],
    output: str | PathLike[str],
    method: str = "solve",
    *,
    transport: str | None = None,
    **options: Unpack[api.Options],
) -> Sweep:
    """Run a case with every combination of some keys' values, and store all the results.

    Under MPI, every rank calls it, and the ranks take whole cases in turn.

    Parameters
    ----------
    case
        A ``Case``, the path of a case file, or its tables. With a file or tables, the defaults of
        the radii and the times follow a varied box.
    vary
        The values of each key, in that key's unit, as in ``{"cloak.epsilon": [0.1, 0.2]}``.
    output
        A directory, which gets ``sweep.csv``, ``sweep.png`` and a directory for each case. Cases
        that are there already are not run again.
    method
        ``"solve"``, ``"simulate"`` or ``"compare"``: the function that answers each case.
    transport
        With ``"periodic"``, or an axis such as ``"x"``, each case goes to ``transport`` instead.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Sweep
        It has the ``points`` and their ``results``. The last key of ``vary`` changes fastest.

    Examples
    --------
    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> line = fp.Case(box=box, source=fp.Source("point", position=[0]))
    >>> done = fp.sweep(line, {"box.diffusivity": [0.5, 1]}, "by-diffusivity")
    >>> [round(result.fem.mean_arrival_time, 3) for result in done.results]
    [0.25, 0.125]
    """
    comm, path = options.get("comm") or world(), Path(output)
    overwrite, parent = options.get("overwrite", False), path / "cases"
    with all_or_none(comm), ExitStack() as stack:
        method = checks.choice("method", method, METHODS)
        task = _Task(method, transport and checks.choice("transport", transport, _TRANSPORTS))
        points, cases = _cases(case, vary)
        for each in cases:
            task.check(each)
        if not overwrite and on_root(comm, lambda: old_files.sweep_was_meshed(parent, cases)):
            cases = [each.with_mesh_defaults() for each in cases]
        directories = on_root(comm, lambda: old_files.sweep_directories(parent, cases))
        distinct = dict(zip(directories, cases, strict=True))
        examine = partial(examine_sweep, cases, task.transport, overwrite)
        stack.enter_context(claimed(path, FOR_SWEEP, examine, overwrite, comm))
        pending = (d for d, each in distinct.items() if overwrite or not task.is_done(d, each))
        waiting = on_root(comm, lambda: list(pending))
        _run_all({d: distinct[d] for d in waiting}, task, options)
        results = on_root(comm, lambda: list(map(task.loaded, directories, cases)))
        done = Sweep(points, results, directories, len(waiting))
        on_root(comm, lambda: _write(done, path))
    return done


def _cases(
    base: Case | Mapping[str, Any] | str | PathLike[str],
    vary: Mapping[str, Iterable[Any]],
) -> tuple[list[dict[str, Any]], list[Case]]:
    if not vary:
        raise InputError("A sweep needs a key to vary, as in --vary cloak.epsilon=0.1,0.2.")
    lists = {}
    for key, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise checks.refuse(f"The values of {key}", values, "a list")
        lists[key] = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if not 1 <= math.prod(map(len, lists.values())) <= MAX_CASES:
        raise InputError(f"A sweep must have 1 to {MAX_CASES:,} cases. Change its lists of values.")
    points = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    if isinstance(base, Case):
        cases = [base.updated(point) for point in points]
    else:
        tables = base if isinstance(base, Mapping) else read_tables(base)
        cases = [Case.from_dict(with_changes(tables, point)) for point in points]
    return points, cases


def _is_done(directory: Path, case: Case, method: str) -> bool:
    if not (directory / SUMMARY).exists():
        return False
    stored = load(directory, arrays=False)
    solved = stored.fem and stored.provenance.get("mesh") == mesh_digest(case)
    whole = (solved or method == "simulate") and (stored.particles or method == "solve")
    is_valid = _has_count(stored.case, case) and not old_files.must_run_again(stored, case)
    return bool(whole) and is_valid


def _has_count(stored: Case, case: Case) -> bool:
    """Return whether the stored count will do. A lowered one does not stand for a stated one."""
    return stored.particles.count == case.particles.count or not is_given(case.particles.count)


def _run_all(cases: dict[Path, Case], task: _Task, options: api.Options) -> None:
    from mpi4py import MPI

    comm, overwrite = options.get("comm") or world(), options.get("overwrite", False)
    threads = threads_per_rank(comm, options.get("threads"))
    # Ranks take whole cases in turn, and share those that are left over.
    jobs = list(cases.items())
    shared = len(jobs) - len(jobs) % comm.size
    mine = jobs[comm.rank : shared : comm.size]
    with progress_bar("cases", options.get("progress", False) and comm.rank == 0) as progress:

        def run(job: tuple[Path, Case], team: MPI.Intracomm) -> None:
            directory, case = job
            own: api.Options = {"overwrite": overwrite, "threads": threads, "comm": team}
            try:
                task.run(case, directory, own)
            except FpcloakError as error:
                raise type(error)(f"In {directory}: {error}") from error

        with together(comm):
            for done, job in enumerate(mine, 1):
                run(job, MPI.COMM_SELF)
                progress(done * comm.size, len(jobs))
        for done, job in enumerate(jobs[shared:], shared + 1):
            run(job, comm)
            progress(done, len(jobs))


def _write(done: Sweep, path: Path) -> None:
    from fpcloak.report.plots import write_picture
    from fpcloak.report.sweep_figures import sweep_panels

    rows = done.rows()
    with atomic(path / SWEEP_TABLE) as scratch:
        write_csv(scratch, list(dict.fromkeys(name for row in rows for name in row)), rows)
    write_picture(path / "sweep.png", sweep_panels(done.points, done.results))
