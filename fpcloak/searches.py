"""The solver in a loop: from data to a medium, and from a goal to a design."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count, product
from typing import TYPE_CHECKING, Any, Unpack

from fpcloak import api
from fpcloak.arrays import Array
from fpcloak.baselines import free_of, load_elements
from fpcloak.design import with_numeric_gain
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.arrival_data import read_data
from fpcloak.long_time import METHODS
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.identity import identity
from fpcloak.report import search_report
from fpcloak.report.pages import save_page
from fpcloak.results.directory import REPORT, ResultDirectory
from fpcloak.results.search_directory import SearchDirectory, search_directory
from fpcloak.results.searches import SearchOutcome, write_search
from fpcloak.runtime.library_lock import one_thread_at_a_time
from fpcloak.runtime.mpi import all_or_none, on_root, together, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.provenance import provenance
from fpcloak.search.goals import CLOAKING, FUNCTION, Goal
from fpcloak.search.observations import observations_of
from fpcloak.search.team import each_start
from fpcloak.search.unknowns import Unknowns
from fpcloak.user_result import Fit, Optimum, Result, Sensitivity

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

type Limits = Mapping[str, Sequence[float]]

MAX_STARTS = 1000
ROUGHNESS, STEPS = 1e-5, 200
# The conditions of a fit share the default count of particles, but each gets this many.
_FEWEST_PARTICLES = 10_000


def fit(
    case: Case,
    data: Any,
    free: Limits,
    output: api.Output = None,
    *,
    outliers: float = 0.0,
    delay: float = 0.0,
    forms: Sequence[str | float] = (),
    starts: int = 1,
    method: str = "compare",
    **options: Unpack[api.Options],
) -> Fit:
    """The values of the ``free`` keys under which the arrivals are most likely. Collective.

    With ``forms``, each is fitted, and the best is returned with their ranking. With
    ``method="solve"`` no particles check the fitted case.
    """
    comm, start = options.get("comm") or world(), time.perf_counter()
    with all_or_none(comm):
        case = _checked(case, starts, method, comm)
        from fpcloak.search.fit_search import FitSearch

        settings = {
            "delay": checks.number("delay", delay),
            "outliers": checks.number("outliers", outliers, 0, 0.99),
        }
        seen = on_root(comm, lambda: observations_of(read_data(data, case.parameters), case))
        cases = _in_each_form(case, forms, free)
        with together(comm):
            searches = {form: FitSearch(each, seen, free, settings) for form, each in cases.items()}
        unknowns = next(iter(searches.values())).unknowns
        jobs = list(product(searches, unknowns.starts(starts)))
        question = (
            _question(unknowns)
            | settings
            | {"data": seen.digest, "forms": list(cases), "starts": starts}
        )
        with search_directory(output, question, options.get("overwrite", False), comm) as directory:
            tasks = [(searches[form].search, point) for form, point in jobs]
            found = _run_all(tasks, directory, comm, options)
            order = sorted(range(len(jobs)), key=lambda n: -found[n].maximum.log_likelihood)
            findings = searches[jobs[order[0]][0]].findings(found[order[0]], comm)
            ranking = {jobs[order[0]][0]: findings["log_likelihood"]}
            for number in order:
                ranking.setdefault(jobs[number][0], found[number].maximum.log_likelihood)
            done = Fit(
                **findings,
                ranking=ranking if len(ranking) > 1 else {},
                reading=seen.reading,
                seconds=comm.bcast(time.perf_counter() - start),
                provenance=provenance(comm.size),
            )
            if method == "compare":
                shared = _with_shared_particles(done.case, len(seen.conditions))
                checked = [shared.updated(rows.changes) for rows in seen.conditions]
                done = replace(done, checks=_checks(checked, method, directory, options))
            _store(done, directory, comm)
    return done


def optimise(
    case: Case,
    free: Limits,
    objective: str | Callable[[Result], float] = CLOAKING,
    output: api.Output = None,
    *,
    maximise: bool = False,
    roughness: float = ROUGHNESS,
    steps: int = STEPS,
    starts: int = 1,
    method: str = "compare",
    **options: Unpack[api.Options],
) -> Optimum:
    """The values of the ``free`` keys that minimise an objective. Collective.

    That is ``"cloaking"``, ``"share.SINK"``, ``"mean_time.SINK"``, or a function of a ``Result``.
    The values of a free map pay for their ``roughness``.
    """
    comm, start = options.get("comm") or world(), time.perf_counter()
    with all_or_none(comm):
        case = _checked(case, starts, method, comm)
        from fpcloak.search.design_search import Problem

        goal = _goal(objective, case, checks.flag("maximise", maximise))
        unknowns = Unknowns(case, free)
        roughness = checks.number("roughness", roughness, low=0)
        problem = Problem(unknowns, goal, roughness, checks.whole("steps", steps, 1, 10**6))
        question = _question(unknowns) | {"objective": goal.name, "maximise": maximise}
        question |= {"roughness": roughness, "starts": starts}
        with search_directory(output, question, options.get("overwrite", False), comm) as directory:
            search, first = _search_for(problem), problem.solved(unknowns.guess, comm)[0]
            tasks = [(search, point) for point in unknowns.starts(starts)]
            found = min(
                _run_all(tasks, directory, comm, options),
                key=lambda each: goal.sign * each.objective,
            )
            seconds, best = comm.bcast(time.perf_counter() - start), unknowns.case_at(found.point)
            done = Optimum(
                case=best,
                values=unknowns.values(found.point),
                goal=goal.name,
                objective=found.objective,
                first=first,
                converged=found.converged,
                warnings=tuple(problem.warnings(found)),
                seconds=seconds,
                provenance=provenance(comm.size),
                checks=_checks([best], method, directory, options),
            )
            _store(done, directory, comm, lambda: _drawn_sensitivity(best, goal))
    return done


def sensitivity(
    case: Case, objective: str = CLOAKING, *, comm: "Intracomm | None" = None
) -> Sensitivity:
    """Where the medium matters: the objective's gradient in ln D and U. Collective."""
    comm = comm or world()
    with all_or_none(comm):
        case = _checked(case, 1, "solve", comm)
        goal = Goal.named(objective, case)
        return Sensitivity(
            **vars(on_root(comm, lambda: _sensitivity(case, goal))), case=case, goal=goal.name
        )


def _sensitivity(case: Case, goal: Goal) -> SensitivityField:
    from mpi4py import MPI

    from fpcloak.search.gradients import sensitivity_field

    return sensitivity_field(case, goal, free_of(case, MPI.COMM_SELF) if goal.needs_free else None)


def _drawn_sensitivity(case: Case, goal: Goal) -> SensitivityField | None:
    """For a report, which does without it where there is none."""
    from fpcloak.search.design_search import unless_impossible

    if goal.function or case.box.dimension == 3:
        return None
    return unless_impossible(lambda: _sensitivity(case, goal))


def _checked(case: Case, starts: int, method: str, comm: "Intracomm") -> Case:
    api.check_method("solve", case)
    api.check_method(checks.choice("method", method, METHODS), case)
    checks.whole("starts", starts, 1, MAX_STARTS)
    load_elements(comm)
    return with_numeric_gain(case, comm)


def _in_each_form(case: Case, forms: Any, free: Any) -> dict[str, Case]:
    if not checks.is_list(forms):
        raise checks.refuse("forms", forms, 'a list, such as ["ito", "stratonovich", "anti-ito"]')
    if len(forms) and "dynamics.form" in free:
        raise InputError("forms ranks some fixed forms, so dynamics.form cannot be free as well.")
    return {str(form): case.updated({"dynamics.form": form}) for form in forms} or {"": case}


def _goal(objective: Any, case: Case, maximise: bool) -> Goal:
    if not callable(objective):
        return Goal.named(objective, case, maximise)

    def of_solutions(case: Case, fem: Any, free: Any) -> Any:
        return objective(api.assembled(case, free, fem, None, None, None, {}))

    return Goal(FUNCTION, sign=-1.0 if maximise else 1.0, function=of_solutions)


def _search_for(problem: Any) -> Callable[..., Any]:
    from fpcloak.search.few_values import by_differences
    from fpcloak.search.many_values import by_adjoint

    unknowns, goal = problem.unknowns, problem.goal
    if unknowns.has_maps and goal.function:
        raise InputError("A free map needs a named objective, whose gradient is known. Choose one.")
    if unknowns.has_maps and unknowns.case.cloak.kind != "none":
        raise InputError('A free map cannot be combined with a cloak. Set cloak.kind = "none".')
    method = by_adjoint if unknowns.has_maps else by_differences
    return lambda point, comm, note: problem.search(point, comm, note, method)


def _question(unknowns: Unknowns) -> dict[str, Any]:
    """All that gives a stored point its meaning."""
    limits = [[each.key, each.low, each.high] for each in unknowns.each]
    return identity(unknowns.case.to_dict(), "fem") | {"free": limits}


def _run_all(
    tasks: list[tuple[Callable[..., Any], Array]],
    directory: SearchDirectory,
    comm: "Intracomm",
    options: api.Options,
) -> list[Any]:
    """Each search from its start, or from where it stopped. Nobody knows the steps beforehand."""
    with progress_bar("search", options.get("progress", False) and comm.rank == 0) as progress:
        steps = count(1)

        def run(number: int, team: "Intracomm") -> Any:
            def note(point: Array) -> None:
                progress(done := next(steps), done + 5 * (len(tasks) - number))
                if team.rank == 0:
                    directory.keep(number, point)

            search, point = tasks[number]
            return search(directory.resumed(number, point), team, note)

        return each_start(comm, run, range(len(tasks)))


def _with_shared_particles(case: Case, conditions: int) -> Case:
    if is_given(case.particles.count):
        return case
    return case.updated(
        {"particles.count": max(case.particles.count // conditions, _FEWEST_PARTICLES)}
    )


def _checks(
    cases: list[Case], method: str, directory: SearchDirectory, options: api.Options
) -> tuple[Result, ...]:
    own: api.Options = {**options, "overwrite": True}
    return tuple(
        api.run(method, case, directory.of_check(n), **own) for n, case in enumerate(cases)
    )


def _store(
    found: SearchOutcome,
    directory: SearchDirectory,
    comm: "Intracomm",
    gradient: Callable[[], SensitivityField | None] = lambda: None,
) -> None:
    def write(staging: Any) -> None:
        write_search(found, staging)
        field = gradient()
        with one_thread_at_a_time():
            save_page(staging / REPORT, search_report.page(found, field))

    if path := directory.path:
        on_root(comm, lambda: ResultDirectory(path).commit(write))
