"""The solver in a loop: from data to a medium, and from a goal to a design."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count, product
from typing import TYPE_CHECKING, Any, Unpack

from threadpoolctl import threadpool_limits

from fpcloak import api
from fpcloak.arrays import Array
from fpcloak.baselines import free_of, load_elements
from fpcloak.design import with_numeric_gain
from fpcloak.errors import ComputationError, InputError
from fpcloak.inputs import checks
from fpcloak.long_time import METHODS
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.identity import identity
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.pages import page, save_page
from fpcloak.report.search_report import search_report
from fpcloak.results.directory import REPORT
from fpcloak.results.search_directory import SearchDirectory, search_directory
from fpcloak.results.searches import SearchOutcome, write_search
from fpcloak.runtime.mpi import all_or_none, on_root, together, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.provenance import provenance
from fpcloak.runtime.resources import threads_per_rank
from fpcloak.search.convention import open_form
from fpcloak.search.data_sets import data_sets
from fpcloak.search.fit_model import FitModel
from fpcloak.search.goals import CLOAKING, FUNCTION, Goal
from fpcloak.search.prediction import Delay
from fpcloak.search.ranks import each_start
from fpcloak.search.unknowns import Unknowns, checked_free, map_keys, unless_impossible
from fpcloak.user_result import Fit, Optimum, Result, Sensitivity

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

type Limits = Mapping[str, Sequence[float]]

MAX_STARTS = 1000
ROUGHNESS, STEPS = 1e-5, 200
# The conditions of a fit share the default count of particles, but each gets this many.
_FEWEST_PARTICLES = 10_000
# With measured values, none gets more than one of so many parts. Its check would outlast the fit.
_PARTS_FOR_VALUES = 4


def fit(
    case: Case,
    data: Any,
    free: Mapping[str, Sequence[float | None] | None],
    output: api.Output = None,
    *,
    outliers: float = 0.0,
    delay: float | str = 0.0,
    amplitude: float | Sequence[float] = 1.0,
    offset: float | Sequence[float] = 0.0,
    forms: Sequence[str | float] = (),
    roughness: float | Mapping[str, float] | None = None,
    starts: int = 1,
    method: str = "compare",
    **options: Unpack[api.Options],
) -> Fit:
    """Find the values of some keys under which measured data are most likely.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The model. Its own values are the first guess.
    data
        ``Arrivals``, a ``Curve``, a ``Movie``, ``Trajectories``, or a list of those. A bare table,
        as a file, a DataFrame or a dictionary, holds arrivals.
    free
        The lowest and the highest value of each key to fit, as in ``{"medium.drift": (-9, 9)}``.
        ``"delay"`` and ``"outliers"`` may be among them. So may ``"amplitude"`` and
        ``"offset"``, whose limits can be None. Each curve or movie has its own, and
        ``"amplitude.2"`` frees only that of the second data set. Likewise ``"noise"`` frees the
        noise of localisation of each set of trajectories.
    output
        A directory for the result and its report. An interrupted search there goes on.
    outliers
        The share of the arrivals that are even over the sinks and over time. That time ends with
        the last of ``output.times`` if those are stated, and otherwise with the data. Of jumps,
        it is the share that end at a mislinked spot.
    delay
        The time at which the model starts: a number, or a formula of parameters and columns.
    amplitude, offset
        A curve or a movie is amplitude·model + offset. Each is a number, or a list with one for
        each data set.
    forms
        Forms of the equation, each of which is fitted. The best is returned, with their ranking.
    roughness
        The weight of the penalty on a free map, or that of each by its key. A map is free if a key
        in ``free`` holds a matrix of D or U. By default, held-out data choose the weight.
    starts
        The number of first guesses. Those after the case's own fill the limits.
    method
        ``"compare"`` has particles check the solver in the fitted case, and ``"solve"`` does not.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Fit
        It has the ``values``, their ``stderr`` and ``intervals``, and a ``test`` of fit.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), source=fp.Source("uniform"))
    >>> data = {"time": [0.02, 0.05, 0.11, 0.18, 0.3, 0.42, 0.7, 1.3]}
    >>> done = fp.fit(line, data, {"box.diffusivity": (0.1, 10)}, method="solve")
    >>> done.converged, round(done.values["box.diffusivity"], 1)
    (True, 0.9)
    """
    comm, start = options.get("comm") or world(), time.perf_counter()
    with all_or_none(comm), ExitStack() as stack:
        case = _checked(case, starts, method, comm, needs_a_source=False)
        stack.enter_context(_limited_threads(case, comm))

        lag, of_case, free = Delay(delay, case), case.used_parameters, checked_free(free)
        outliers = checks.number("outliers", outliers, 0, 0.99)
        given = {"amplitude": amplitude, "offset": offset}
        sets = on_root(comm, lambda: data_sets(data, case, of_case, lag.parameters))
        sets.check_sources(case)
        cases = _in_each_form(case, forms, free)
        with together(comm):
            new_model, new_search = _model_and_search(case, free, roughness)
            models = {
                form: new_model(each, sets, free, lag, outliers, given)
                for form, each in cases.items()
            }
        searches = {form: new_search(model, of_case) for form, model in models.items()}
        model = next(iter(models.values()))
        jobs = list(product(searches, model.starts(starts)))
        question = _question(model.unknowns) | {"delay": lag.given, "outliers": outliers}
        question |= {"data": sets.digest, "forms": list(cases), "starts": starts}
        question |= {key.key: [key.low, key.high] for own in model.linear_keys for key in own}
        question |= model.question
        with search_directory(output, question, options.get("overwrite", False), comm) as directory:
            tasks = [(searches[form].search, point) for form, point in jobs]
            found, skipped = _run_all(tasks, model.unknowns, directory, comm, options)
            totals = searches[jobs[0][0]].ranked(found)
            best = next(iter(totals))
            findings = searches[jobs[best][0]].findings(found[best], comm)
            ranking = {jobs[best][0]: findings["log_likelihood"]}
            # The best start has been polished since. Only differences allow for correlated noise.
            shift = findings["log_likelihood"] - totals[best] if model.measurements else 0.0
            for number, total in totals.items():
                ranking.setdefault(jobs[number][0], total + shift)
            conditions = _in_each_condition(findings["case"], model)
            warnings = [*sets.warnings, *findings["warnings"], *skipped, *model.unknowns.warnings]
            of_jumps = [findings["case"].updated(jumps.changes) for jumps in model.jump_sets[:1]]
            if of_the_form := open_form(case, model.free_paths, len(cases) > 1):
                warnings.insert(0, of_the_form)
            for each in (*conditions[:1], *conditions[-1:], *of_jumps):
                warnings += case_warnings(each, used_elsewhere=lag.parameters)
            findings["warnings"] = tuple(dict.fromkeys(warnings))
            findings["reading"] = " ".join([sets.reading, *model.assumptions, *findings["reading"]])
            done = Fit(
                **findings,
                ranking=ranking if len(ranking) > 1 else {},
                is_form_open=bool(of_the_form),
                seconds=comm.bcast(time.perf_counter() - start),
                provenance=provenance(comm.size),
            )
            if method == "compare":
                done = replace(done, checks=_checks(conditions, method, directory, options))
            if method == "compare" and model.jump_sets:
                from fpcloak.jump_check import check_jumps

                pairs = zip(model.jump_sets, done.jumps, strict=True)
                of_sets = (check_jumps(done.case, own, f.noise, options) for own, f in pairs)
                done = replace(done, jump_checks=tuple(of_sets))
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
    """Find the values of some keys that make an objective least, or greatest.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The design to start from. Its own values are the first guess.
    free
        The lowest and the highest value of each key to change, in that key's unit, as in
        ``{"region.shell.diffusivity": (0.1, 10)}``. For a map the limits hold for each value.
    objective
        ``"cloaking"`` is the largest difference between the arrivals with and without the cloak.
        ``"share.SINK"`` and ``"mean_time.SINK"`` are those of the sink with that name.
        ``"absorbed.SINK"``, ``"signal.PROBE"`` and ``"in_state.STATE"`` are taken at the last
        output time. A reservoir allows ``"steady_flux.SINK"``, ``"time_lag.SINK"`` and
        ``"permeability.SINK"``. A function takes a ``Result`` by finite elements and returns a
        number.
    output
        A directory for the result and its report. An interrupted search there goes on.
    maximise
        Whether to seek the greatest value of the objective.
    roughness
        The weight of the penalty on a free map: ∫|∇ ln D|² or ∫|∇U|², with the map's longest side
        as the unit of length. It is added to the objective over its first value.
    steps
        The most steps of each search.
    starts
        The number of first guesses. Those after the case's own fill the limits.
    method
        ``"compare"`` has particles check the solver in the best case, and ``"solve"`` does not.
    **options
        ``overwrite``, ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Optimum
        It has the best ``values``, the ``objective`` there, and the best ``case``.

    Examples
    --------
    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> line = fp.Case(box=box, source=fp.Source("point", position=[0]))
    >>> def miss(result):
    ...     return (result.fem.passage["left"].share - 0.75) ** 2
    >>> best = fp.optimise(line, {"source.position": (-0.4, 0.4)}, miss, method="solve")
    >>> round(best.values["source.position"], 2)
    -0.25
    """
    comm, start = options.get("comm") or world(), time.perf_counter()
    with all_or_none(comm), ExitStack() as stack:
        case = _checked(case, starts, method, comm)
        stack.enter_context(_limited_threads(case, comm))
        from fpcloak.search.design_search import Problem
        from fpcloak.search.design_tasks import design_tasks

        goal = _goal(objective, case, checks.flag("maximise", maximise))
        unknowns = Unknowns(case, checked_free(free))
        roughness = checks.number("roughness", roughness, low=0)
        problem = Problem(unknowns, goal, roughness, checks.whole("steps", steps, 1, 10**6))
        question = _question(unknowns) | {"objective": goal.name, "maximise": maximise}
        question |= {"roughness": roughness, "starts": starts}
        with search_directory(output, question, options.get("overwrite", False), comm) as directory:
            tasks = design_tasks(problem, starts, directory, comm)
            ends, skipped = _run_all(tasks, unknowns, directory, comm, options)
            found = min(ends.values(), key=lambda each: goal.sign * each.objective)
            seconds, best = comm.bcast(time.perf_counter() - start), unknowns.case_at(found.point)
            done = Optimum(
                case=best,
                values=unknowns.values(found.point),
                goal=goal.name,
                objective=found.objective,
                objective_error=found.error,
                first=problem.first.objective,
                converged=found.converged,
                warnings=(
                    *problem.warnings(found),
                    *skipped,
                    *unknowns.warnings,
                    *case_warnings(best),
                ),
                seconds=seconds,
                provenance=provenance(comm.size),
                checks=_checks([best], method, directory, options),
            )
            _store(done, directory, comm, lambda: _drawn_sensitivity(best, goal))
    return done


def sensitivity(
    case: Case, objective: str = CLOAKING, *, comm: "Intracomm | None" = None
) -> Sensitivity:
    """Find where the medium matters: the gradient of an objective in ln D and in U.

    Under MPI, every rank calls it.

    Parameters
    ----------
    case
        The case whose medium is varied. Its reactivities, drift, decay and source are held fixed.
    objective
        ``"share.SINK"`` or ``"mean_time.SINK"`` for the sink with that name, or ``"cloaking"``
        for the root mean square of the difference that the cloak makes to the arrivals.
    comm
        The MPI communicator of the ranks that call it, which by default are all.

    Returns
    -------
    Sensitivity
        Its ``diffusivity`` and ``potential`` are the changes of the objective with ln D and with
        U [kT] in a unit volume, at each of its ``points``.

    Examples
    --------
    The mean time is 0.125/D, so 1% more D everywhere takes 0.00125 from it.

    >>> import numpy as np
    >>> import fpcloak as fp
    >>> box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    >>> line = fp.Case(box=box, source=fp.Source("point", position=[0]))
    >>> found = fp.sensitivity(line, "mean_time.left")
    >>> order = np.argsort(found.points[:, 0])
    >>> print(round(np.trapezoid(found.diffusivity[order], found.points[order, 0]), 3))
    -0.125
    """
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
    """Return the sensitivity that a design's report shows, or None if it cannot have one."""
    if goal.function or case.box.dimension == 3:
        return None
    return unless_impossible(lambda: _sensitivity(case, goal))


def _checked(
    case: Case, starts: int, method: str, comm: "Intracomm", needs_a_source: bool = True
) -> Case:
    is_excused = not needs_a_source and isinstance(case, Case) and case._source_fault
    checked = replace(case, source=case.usable_source) if is_excused else case
    api.check_method("solve", checked)
    api.check_method(checks.choice("method", method, METHODS), checked)
    checks.whole("starts", starts, 1, MAX_STARTS)
    load_elements(comm)
    return with_numeric_gain(case, comm)


def _limited_threads(case: Case, comm: "Intracomm") -> Any:
    """Return the context in which BLAS has this rank's share of the cores, or one on a line.

    Its threads spin, so on small matrices, or beside other ranks, they slow a search severalfold.
    """
    share = threads_per_rank(comm)
    return threadpool_limits(1 if case.box.dimension == 1 else share, user_api="blas")


def _model_and_search(case: Case, free: Mapping[str, Any], roughness: Any) -> tuple[Any, Any]:
    """Return what makes a fit's model, and the class that searches it. Both load the solver."""
    if map_keys(case, free):
        from fpcloak.search.maps.model import MapModel
        from fpcloak.search.maps.search import MapSearch

        return partial(MapModel, roughness=roughness), MapSearch
    if roughness is not None:
        raise InputError(
            "roughness is the penalty on a free map, and this fit has none. Give the case a matrix "
            "of values, as in medium.diffusivity = {values = 1.0, shape = [16]}, and free that key."
        )
    from fpcloak.search.fit_search import FitSearch

    return FitModel, FitSearch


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
        return objective(api.result_from(case, free, fem, None, None, None, {}))

    return Goal(FUNCTION, sign=-1.0 if maximise else 1.0, function=of_solutions)


def _question(unknowns: Unknowns) -> dict[str, Any]:
    """Return all that gives a stored point its meaning: the case, and the free keys' limits."""
    limits = [[each.key, each.low, each.high] for each in unknowns.each]
    return identity(unknowns.case.to_dict(), "fem") | {"free": limits}


def _run_all(
    tasks: list[tuple[Callable[..., Any], Array]],
    unknowns: Unknowns,
    directory: SearchDirectory,
    comm: "Intracomm",
    options: api.Options,
) -> tuple[dict[int, Any], list[str]]:
    """Run each search from its start, or from where it stopped.

    Return what they found by their numbers, and a warning for each that had to be skipped.
    """
    with progress_bar("search", options.get("progress", False) and comm.rank == 0) as progress:
        steps = count(1)

        def run(number: int, ranks: "Intracomm") -> Any:
            def note(point: Array) -> None:
                # Nobody knows the number of steps beforehand.
                progress(done := next(steps), done + 5 * (len(tasks) - number))
                if ranks.rank == 0:
                    directory.keep(number, point)

            search, point = tasks[number]
            try:
                return search(directory.resumed(number, point), ranks, note)
            except (InputError, ComputationError) as error:
                return error

        ends = dict(enumerate(each_start(comm, run, range(len(tasks)))))
    failures = {number: end for number, end in ends.items() if isinstance(end, Exception)}
    if len(failures) == len(ends):
        raise failures[0]
    skipped = [
        f"The start at {unknowns.described(tasks[number][1])} was skipped: {error}"
        for number, error in failures.items()
    ]
    return {number: end for number, end in ends.items() if number not in failures}, skipped


def _in_each_condition(case: Case, model: FitModel) -> list[Case]:
    """Return the fitted case under each condition, for particles to check.

    They share the default count of particles.
    """
    conditions = [(case, condition.changes) for condition in model.data.conditions]
    for measurement in model.measurements:
        prepared = measurement.prepared(case)
        for changes in (run.changes_in(case) for run in measurement.runs):
            if not any(each is prepared and changes == known for each, known in conditions):
                conditions.append((prepared, changes))
    parts = max(len(conditions), _PARTS_FOR_VALUES if model.measurements else 1)
    count = max(case.particles.count // parts, _FEWEST_PARTICLES)
    shared = {} if is_given(case.particles.count) else {"particles.count": count}
    return [each.updated({**changes, **shared}) for each, changes in conditions]


def _checks(
    cases: list[Case], method: str, directory: SearchDirectory, options: api.Options
) -> tuple[Result, ...]:
    own: api.Options = {**options, "overwrite": True}
    return tuple(
        api.run(method, case, directory.new_check(n), **own) for n, case in enumerate(cases)
    )


def _store(
    found: SearchOutcome,
    directory: SearchDirectory,
    comm: "Intracomm",
    gradient: Callable[[], SensitivityField | None] = lambda: None,
) -> None:
    def write(staging: Any) -> None:
        write_search(found, staging)
        save_page(staging / REPORT, page(search_report(found, gradient())))

    if directory.path:
        on_root(comm, lambda: directory.commit(write, len(found.checks)))
