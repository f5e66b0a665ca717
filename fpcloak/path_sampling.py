"""Trajectories of a case's particles, as a camera would record them."""

from typing import Unpack

from fpcloak.api import Options
from fpcloak.design import with_numeric_gain
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.case import Case
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.idle_changes import late_stage_warnings
from fpcloak.runtime.mpi import all_or_none, world
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.resources import layout, threads_per_rank
from fpcloak.user_trajectories import Trajectories

_MOST_PATHS, _MOST_FRAMES = 10**11, 2 * 10**9


def trajectories(
    case: Case,
    count: int,
    interval: float,
    frames: int,
    noise: float = 0,
    **options: Unpack[Options],
) -> Trajectories:
    """Follow particles from the source of a case, and record their positions at even times.

    Each path goes on from the position that a frame shows, so the jumps between frames have the
    law of the equation. Under MPI, every rank calls it, and gets the same paths.

    Parameters
    ----------
    case
        The box, the medium and the source. Its ``particles`` give the seed, the scheme and the
        tolerance. Their count and the case's output times play no part.
    count
        The number of particles.
    interval
        The time [time] from one frame to the next.
    frames
        The number of frames. The first is at t = 0.
    noise
        The standard deviation [length] of a Gaussian error of localisation, which is added to each
        coordinate in each frame. It leaves the paths themselves as they are.
    **options
        ``progress``, ``threads`` and ``comm``, as for ``solve``.

    Returns
    -------
    Trajectories
        Its ``positions`` are [particle][frame][axis]. They run on through periodic walls, and are
        NaN once a particle has ended. If the case has states, ``states`` has each frame's.

    Examples
    --------
    On a ring, the mean squared displacement is 2Dt.

    >>> import fpcloak as fp
    >>> ring = fp.Box(dimension=1, left="periodic", right="periodic")
    >>> paths = fp.trajectories(fp.Case(box=ring), count=400, interval=0.5, frames=101)
    >>> paths.positions.shape
    (400, 101, 1)
    >>> jumps = paths.positions[:, 1:] - paths.positions[:, :-1]
    >>> print((jumps**2).mean().round(1))
    1.0
    """
    comm, threads = options.get("comm") or world(), options.get("threads")
    with all_or_none(comm):
        if unknown := sorted(options.keys() - {"progress", "threads", "comm"}):
            raise InputError(
                f"trajectories has no option '{unknown[0]}'. It takes progress, threads and comm, "
                "and the seed is the case's particles.seed."
            )
        count = checks.whole("count", count, 1, _MOST_PATHS)
        interval = checks.positive("interval", interval)
        frames = checks.whole("frames", frames, 2, _MOST_FRAMES)
        noise = checks.number("noise", noise, low=0)
        if threads is not None:
            checks.whole("threads", threads, 1, 100_000)
        _check_case(case)
        from fpcloak.particles.frames.sampling import record, require_room

        threads = threads_per_rank(comm, threads)
        require_room(case, count, frames, comm, threads)
        case = with_numeric_gain(case, comm)
        shown = options.get("progress", False) and comm.rank == 0
        try:
            changes = {"output.times": [interval, interval * (frames - 1)], "output.bins": 1}
            timed = case.updated(changes | {"particles.count": count})
            timed.check_scheme()
            with progress_bar(f"particles, {layout(threads, comm.size)}", shown) as progress:
                made = record(timed, count, frames, noise, comm, threads, progress)
        except InputError as error:
            if "output.times" not in str(error):
                raise
            raise InputError(
                str(error).replace("output.times", "interval and interval × frames")
            ) from None
        warnings = [*_warnings(case, timed.times[-1]), *made.warnings]
    states = made.states if case.states else None
    return Trajectories._of_case(case, made.positions, interval, noise, warnings, states=states)


def _check_case(case: Case) -> None:
    if not isinstance(case, Case):
        raise checks.refuse("case", case, "a Case, such as Case.from_file(path)")
    case.check_walls()
    case.check_source()
    if not case.start_amount:
        raise InputError(
            'Trajectories start at the source at t = 0, and source.kind is "none", so only '
            'reservoirs feed this case. Give it a source, such as kind = "uniform".'
        )


def _warnings(case: Case, duration: float) -> list[str]:
    """Return the case's warnings, and name what the trajectories leave out."""
    of_output_times = late_stage_warnings(case)
    warnings = [text for text in case_warnings(case) if text not in of_output_times]
    if late := [n for n, stage in enumerate(case.stages, 1) if stage.start >= duration]:
        keys = ", ".join(f"stage.{number}" for number in late)
        warnings.append(f"The last frame, at t = {duration:g}, is too early to show {keys}.")
    if case.is_fed:
        warnings.append(
            "Only the source's particles are followed, and none that a reservoir supplies. To them "
            f"a reservoir is a sink: {', '.join(case.reservoirs)}."
        )
    if case.box.symmetry:
        warnings.append(
            "With box.symmetry the first coordinate is the radius, so the displacements leave out "
            "all motion round the axis or the centre. State the body in 3D to have that too."
        )
    return warnings
