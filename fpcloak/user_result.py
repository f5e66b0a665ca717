"""The answer as a user holds it: an outcome that can show itself.

Matplotlib and xarray are loaded only when they are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.baselines import by_elements
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report.case_report import case_report, result_report
from fpcloak.report.contents import FRAMES, FRAMES_PER_SECOND, Report
from fpcloak.report.pages import notebook_cell
from fpcloak.report.search_report import search_report
from fpcloak.report.terminal import as_text
from fpcloak.report.transport_report import transport_report
from fpcloak.results.dataset import dataset_of
from fpcloak.results.directory import read_outcome
from fpcloak.results.outcome import Outcome
from fpcloak.results.search_directory import stored_check
from fpcloak.results.searches import FIT, FitOutcome, OptimumOutcome, read_search, stored_search
from fpcloak.results.transport import TransportOutcome, holds_transport, read_transport
from fpcloak.runtime.mpi import all_or_none, on_root, world

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm
    from xarray import Dataset


class Result(Outcome):
    """The answer to a case, as ``solve``, ``simulate``, ``compare`` and ``load`` return it.

    For an underdamped case, ``free`` and ``fem`` are the limit m → 0, and there is no verdict.

    Attributes
    ----------
    case
        The ``Case`` that was answered, with a matched gain as a number.
    free
        The ``FreeSolution``, which is that of the case without its cloak, or else of the plain box.
    fem
        The ``FemSolution``, or None if the finite elements did not run.
    particles
        The ``ParticleSolution``, or None if no particles ran.
    obstacle
        The ``FemSolution`` with the bare core in place of the cloak, or None.
    solutions
        Those of ``free``, ``fem`` and ``particles`` that were computed, by name.
    methods
        The same without ``free``.
    probes
        The names of the probes that have a signal.
    states
        The names of the case's states.
    verdict
        ``"agree"``, ``"disagree"``, ``"undecided"``, or None if there is nothing to test.
    agreement
        The ``Agreement`` behind the verdict, or None.
    cloaking
        The ``Quality`` of each solution against ``free``, by name.
    times
        The output times [time].
    bin_edges
        The edges [length] of the bins of Π along x.
    bin_centres
        The centres [length] of those bins.
    warnings
        What limits the result, in words.
    provenance
        The versions, the processor and the date of the run.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
    >>> result = fp.solve(line)
    >>> result.times, result.fem.absorbed.round(3), result.verdict
    ((0.5,), array([0.629]), None)
    """

    def plot(self, *names: str) -> "Figure":
        """Draw pictures of the report on a new pyplot figure, and return it.

        Parameters
        ----------
        *names
            Any of ``"medium"``, ``"changes"``, ``"rates"``, ``"pores"``, ``"passage"``,
            ``"permeation"``, ``"states"``, ``"signals"``, ``"arrival"``, ``"residuals"``,
            ``"wall"``, ``"exit_time"``, ``"density"``, ``"state_density"``, ``"particles"``,
            ``"steady"``, ``"current"`` and ``"time_spent"``. The default is the first that the
            result has of ``"permeation"``, ``"arrival"``, ``"passage"``, ``"signals"``,
            ``"states"`` and ``"medium"``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fp.solve(line).plot("passage").savefig("passage.png")
        """
        return _figure(
            self, names, ("permeation", "arrival", "passage", "signals", "states", "medium")
        )

    def animate(
        self,
        path: str | PathLike[str],
        frames: int | Sequence[float] = FRAMES,
        state: str | None = None,
        fps: float = FRAMES_PER_SECOND,
        comm: "Intracomm | None" = None,
    ) -> None:
        """Write the finite elements' density as an animation.

        A 3D case is cut as in the report. A result that was loaded, or that has only particles,
        is solved first. Under MPI, every rank calls it.

        Parameters
        ----------
        path
            The file to write. Its name ends in ``.gif``, or in ``.mp4``, which needs ffmpeg.
        frames
            The number of frames up to the last output time, or a list of their times [time].
        state
            The name of the one state to show. By default all are shown together, with the first
            few beside them.
        fps
            The number of frames that are shown in a second.
        comm
            The MPI communicator of the ranks that solved the case. By default it is all of them.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fp.solve(line).animate("density.gif", frames=5)
        """
        write_animation(self.case, self.fem, Path(path), frames, state, fps, comm or world())

    def to_xarray(self) -> "Dataset":
        """Return the numbers as a ``Dataset``, by method, sink, state, probe, time and place.

        It needs the package ``xarray``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> data = fp.solve(line).to_xarray()
        >>> round(float(data.mean_time.sel(solution="fem", sink="right")), 3)
        0.5
        """
        return dataset_of(self)

    def __repr__(self) -> str:
        return as_text(result_report(self, is_brief=True))

    def _repr_html_(self) -> str:
        return notebook_cell(result_report(self))


class Transport(TransportOutcome):
    """The long-time transport of a medium, as ``transport`` returns it.

    Attributes
    ----------
    case
        The ``Case`` that was answered.
    across
        The axis between the two reservoirs, or None if the medium was taken as periodic.
    fem
        The ``FemTransport``, which has the coefficients by finite elements.
    particles
        The ``ParticleTransport``, or None if no particles ran.
    solutions
        Those of ``fem`` and ``particles`` that were computed, by name.
    verdict
        ``"agree"``, ``"disagree"``, ``"undecided"``, or None if no particles ran.
    agreement
        The ``TransportAgreement`` behind the verdict, or None.
    warnings
        What limits the answer, in words.
    provenance
        The versions, the processor and the date of the run.

    Examples
    --------
    >>> import fpcloak as fp
    >>> layers = [fp.Interval([0, 0.5], diffusivity=3)]
    >>> slab = fp.Case(box=fp.Box(dimension=1), regions=layers, form="fick")
    >>> done = fp.transport(slab, across="x", method="solve")
    >>> round(done.entries("fem")["conductance"], 3)  # the harmonic mean of 1 and 3
    1.5
    >>> done.to_xarray().attrs["across"]
    'x'
    """

    def __repr__(self) -> str:
        return as_text(transport_report(self))


class Fit(FitOutcome):
    """The most likely values of some keys, with errors and a test of fit, as ``fit`` returns them.

    Attributes
    ----------
    values
        The most likely value of each free key, in that key's unit.
    stderr
        The standard error of each, which allows for the correlated noise of a curve or a movie. It
        is NaN for a key on its limit, and infinite for keys that the data cannot tell apart.
    sandwich_stderr
        The standard error of each that holds also if the model is not true.
    independent_stderr
        The errors that independent noise would give, where curves or movies were fitted.
    intervals
        The 95% interval of each, as (low, high).
    profiled
        The keys whose intervals come from a profile of the likelihood.
    correlations
        The matrix of the correlations of the values, in their order.
    log_likelihood
        The natural logarithm of the likelihood at the values.
    refinement_change
        How much that changed with the last refinement of the finite elements.
    ranking
        The log-likelihood of each of several ``forms``, best first. With one form it is empty.
    test
        The ``FitTest``, which says whether the fitted model describes the data.
    histograms
        The ``observed`` and ``expected`` counts between ``edges``, for each condition and sink.
    measured
        For each curve or movie, its ``observed`` and ``fitted`` values at its ``times``, with the
        ``noise`` of the residuals and the ``correlation`` of neighbouring ones.
    jumps
        For each set of trajectories and condition, the ``count`` of its jumps, and the values
        ``by_lag`` at some ``lags``, with the ``stderr_by_lag`` of their change.
    jump_checks
        For each of those, the ``FitTest`` of simulated jumps against the propagator.
    is_form_open
        Whether α was sought beside a free potential or drift, and so is not determined.
    maps
        For each free map, its ``values`` at its ``points``, their ``error`` in ln D or kT, whether
        each is ``determined``, its ``roughness`` and its ``effective_parameters``. ``values`` and
        ``stderr`` have its matrices too.
    draws
        With a free map, 48 changes to ``case`` that are drawn from the posterior. The spread of
        any result over them is its error.
    reading
        How the data were read and what was assumed, in words.
    case
        The ``Case`` with the fitted values.
    converged
        Whether the search passed its own checks.
    checks
        The ``Result`` of an ordinary run of the best case, for each condition.
    verdict
        Whether particles agree with the finite elements in ``checks``, or None if none ran. It
        checks the solver, and not the search.
    warnings
        What limits the answer, in words.
    seconds
        The time that the search took, in seconds.
    provenance
        The versions, the processor and the date of the run.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), source=fp.Source("uniform"))
    >>> data = {"time": [0.02, 0.05, 0.11, 0.18, 0.3, 0.42, 0.7, 1.1]}
    >>> done = fp.fit(line, data, {"box.diffusivity": (0.1, 10)}, method="solve")
    >>> low, high = done.intervals["box.diffusivity"]
    >>> bool(low < done.case.box.diffusivity < high)
    True
    """

    def plot(self, *names: str) -> "Figure":
        """Draw pictures of the fit on a new pyplot figure, and return it.

        Parameters
        ----------
        *names
            Any of ``"data"``, which is the default, ``"residuals"`` and ``"medium"``. A curve or
            a movie also has ``"autocorrelation"``, a movie has ``"frames"``, and trajectories
            have ``"lags"``. ``"map"`` shows any free maps with their errors.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), source=fp.Source("uniform"))
        >>> data = {"time": [0.02, 0.05, 0.11, 0.18, 0.3, 0.42, 0.7, 1.1]}
        >>> done = fp.fit(line, data, {"box.diffusivity": (0.1, 10)}, method="solve")
        >>> done.plot("data").savefig("fit.png")
        """
        return _figure(self, names, ("data",))

    def __repr__(self) -> str:
        return as_text(search_report(self))


class Optimum(OptimumOutcome):
    """The values of some keys that serve an objective best, as ``optimise`` returns them.

    Attributes
    ----------
    values
        The best value of each free key, in that key's unit.
    goal
        The name of the objective.
    objective
        The objective at the best values, by an ordinary solve.
    objective_error
        The estimated error of that, or None if there is no estimate.
    first
        The objective at the values that the case began with.
    case
        The ``Case`` with the best values.
    result
        The ``Result`` of that case, which is the first of ``checks``.
    converged
        Whether the search passed its own checks.
    checks
        The ``Result`` of an ordinary run of the best case, in a tuple.
    verdict
        Whether particles agree with the finite elements in ``checks``, or None if none ran. It
        checks the solver, and not the search.
    warnings
        What limits the answer, in words.
    seconds
        The time that the search took, in seconds.
    provenance
        The versions, the processor and the date of the run.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(diffusivity=1))
    >>> free = {"medium.diffusivity": (0.5, 2)}
    >>> best = fp.optimise(line, free, "mean_time.right", method="solve")
    >>> round(best.first, 2), round(best.objective, 2)  # L²/2D
    (0.5, 0.25)
    """

    def __repr__(self) -> str:
        return as_text(search_report(self))


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(SensitivityField):
    """Where the medium matters for an objective, as ``sensitivity`` returns it.

    The objective changes by ∫ (``diffusivity``·δ ln D + ``potential``·δU) over the box.

    Attributes
    ----------
    diffusivity
        The derivative with respect to ln D at each point, in the objective's unit per volume.
    potential
        The derivative with respect to the potential U [kT] at each point, in the same unit.
    points
        The positions [length] of those values, as [point][axis].
    cells
        The points of each straight cell, as [cell][corner]. Both fields are linear within a cell.
    on_reactive_edge
        Whether each point is on a reactive edge, whose term has no volume and stands as a narrow
        peak there. It may be None.
    case
        The ``Case`` that was differentiated.
    goal
        The name of the objective.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
    >>> found = fp.sensitivity(line, "mean_time.right")
    >>> bool(found.diffusivity.mean() < 0)  # a faster medium shortens the time
    True
    """

    case: Case
    goal: str

    def plot(self) -> "Figure":
        """Draw both derivatives on a new pyplot figure, and return it.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fp.sensitivity(line, "mean_time.right").plot().savefig("sensitivity.png")
        """
        return _figure(self, (), ("sensitivity",))


def _figure(subject: Any, names: Sequence[str], usual: Sequence[str]) -> "Figure":
    """Draw the named plots on a new figure, or else the first of the ``usual`` ones there is."""
    from matplotlib import pyplot

    from fpcloak.report.figures import plots_of
    from fpcloak.report.plots import sheet

    plots = plots_of(subject)
    held = {name: plot for name, plot in plots.items() if plot}
    names = names or (next(name for name in usual if name in held),)
    for name in names:
        if name not in plots:
            raise InputError(f"There is no plot '{name}'. {checks.suggestion(str(name), plots)}")
        if name not in held:
            raise InputError(f"This result has no '{name}' to plot. It has {', '.join(held)}.")
    return sheet([panel for name in names for panel in held[name].panels], pyplot.figure)


def write_animation(
    case: Case,
    fem: FemSolution | None,
    path: Path,
    frames: int | Sequence[float],
    state: str | None,
    fps: float,
    comm: "Intracomm",
) -> None:
    """Write a case's density as an animation. Without a live ``fem`` it solves. Collective."""
    from fpcloak.report.animation import DensityFrames, check_animation, frame_times

    with all_or_none(comm):
        on_root(comm, lambda: check_animation(case, path, state, fps))
        times = frame_times(case, frames)
        if not (fem and fem.evaluator):
            fem = by_elements(case.overdamped(), comm, arrivals_only=True)
        drawn = DensityFrames.of(case, fem, times, state)
        on_root(comm, lambda: drawn.write(path, fps))


def case_as_html(case: Case) -> str:
    return notebook_cell(case_report(case))


def report_of(found: Any) -> Report:
    """Return the whole report of anything that ``load`` returns."""
    if isinstance(found, Result):
        return result_report(found)
    return transport_report(found) if isinstance(found, Transport) else search_report(found)


def load(directory: str | PathLike[str], *, arrays: bool = True) -> Any:
    """Return the ``Result``, ``Transport``, ``Fit`` or ``Optimum`` that is stored in a directory.

    Parameters
    ----------
    directory
        The directory that a run was given as its ``output``.
    arrays
        Whether to read the large arrays too: the density field, the tracks and the flux.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
    >>> result = fp.solve(line, "line")
    >>> fp.load("line").fem.absorbed.round(3)
    array([0.629])
    """
    if file := stored_search(Path(directory)):
        record = read_search(file)
        places = (stored_check(Path(directory), n) for n in range(record["checks"]))
        record["checks"] = tuple(load(place, arrays=arrays) for place in places)
        return (Fit if file.name == FIT else Optimum)(**record)
    if holds_transport(Path(directory)):
        return Transport(**vars(read_transport(Path(directory), arrays)))
    return Result(**vars(read_outcome(directory, arrays)))
