"""Set up the searches of one design: their method, their starts, and what a directory adds."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.results.directory import ADVICE
from fpcloak.results.search_directory import Sample, SearchDirectory
from fpcloak.runtime.mpi import on_root
from fpcloak.search.design_search import Design, Method, Note, Problem, Search
from fpcloak.search.few_values import by_differences
from fpcloak.search.many_values import by_adjoint
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Relative differences in the values of a function. Below the first it is the same function, and
# above the second another. Between them another machine or version may be the cause.
_SAME, _ANOTHER = 1e-12, 1e-2
# The neighbour of the first guess lies this far from it, for the size of each value.
_NEIGHBOUR = 0.0371

type Task = tuple[Callable[[Array, "Intracomm", Note], Design], Array]


def design_tasks(
    problem: Problem, starts: int, directory: SearchDirectory, comm: "Intracomm"
) -> list[Task]:
    """Return each search with its start, once the first guess has been solved. Collective."""
    method, points = _method_for(problem), problem.unknowns.starts(starts)
    problem.solve_first_guess(comm)
    keeps_samples = bool(directory.path and problem.goal.function)
    if keeps_samples:
        # Points that may be another function's cannot stand in for the starts, so they are added.
        is_same = on_root(comm, lambda: _recognise_function(problem, directory))
        own = {f"start-{number}" for number in range(starts)} if is_same else set()
        others = [directory.points.pop(name) for name in sorted(directory.points.keys() - own)]
        points += [point for point in others if point.shape == points[0].shape]

    def search(number: int, resumed: Array, ranks: "Intracomm", note: Note) -> Design:
        start = points[number] if number < starts else points[0]
        found = Search(problem, method, start, ranks, note).run(resumed)
        if keeps_samples and number < starts:
            samples = partial(_samples, problem, [found.point])
            on_root(ranks, lambda: directory.keep_samples(str(number), samples()))
        return found

    return [(partial(search, number), point) for number, point in enumerate(points)]


def _method_for(problem: Problem) -> Method:
    """Return the descent by the adjoint if maps are free, or else by differences."""
    unknowns = problem.unknowns
    if not unknowns.has_maps:
        return by_differences
    if problem.goal.function:
        raise InputError("A free map needs a named objective, whose gradient is known. Choose one.")
    first = unknowns.case_at(unknowns.guess)  # a free key may be what makes it reset
    problem.goal.require_adjoint(first, "Free single numbers, or a formula's parameters.")
    if unknowns.case.cloak.kind != "none":
        raise InputError('A free map cannot be combined with a cloak. Set cloak.kind = "none".')
    return by_adjoint


def _recognise_function(problem: Problem, directory: SearchDirectory) -> bool:
    """Return whether the stored points are this function's, and refuse what is clearly another's.

    A function is known by its values. Its name and its code say nothing of the closures, globals
    and files that it reads.
    """
    guess = problem.unknowns.guess
    if stored := [sample for sample in directory.samples() if sample[0].shape == guess.shape]:
        before = np.array([value for _, value in stored])
        now = np.array([_value_at(problem, point) for point, _ in stored])
        changes = np.nan_to_num(np.abs(now - before), nan=np.inf)
        if (changes <= _SAME * np.abs(before)).all():
            return True
        if changes.max() > _ANOTHER * np.abs(before).max():
            worst = changes.argmax()
            raise InputError(
                f"{directory.path} holds a search for another objective: at "
                f"{problem.unknowns.values(stored[worst][0])} it was {before[worst]:.6g}, and this "
                f"function gives {now[worst]:.6g}. {ADVICE}"
            )
    directory.forget_progress()
    # Each key moves by another amount, so that no symmetry can hide a difference.
    moves = _NEIGHBOUR * problem.sizes(guess) / np.sqrt(1 + np.arange(len(guess)))
    neighbour = guess + np.where(guess < 0.5, moves, -moves)
    directory.keep_samples("first", _samples(problem, [guess, neighbour]))
    return False


def _samples(problem: Problem, points: list[Array]) -> list[Sample]:
    samples = ((point, _value_at(problem, point)) for point in points)
    return [(point, value) for point, value in samples if np.isfinite(value)]


def _value_at(problem: Problem, point: Array) -> float:
    """Return the objective, or NaN. It is solved on one rank, so that their number cannot count."""
    solved = unless_impossible(lambda: problem.solved(point, MPI.COMM_SELF))
    return solved.objective if solved else np.nan
