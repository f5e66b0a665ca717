"""Find the frame of each row of a tracker's table, and the time between frames."""

from dataclasses import dataclass, field

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.data_table import DataTable
from fpcloak.inputs.tracker_tables import FRAME, TIME

MOST_FRAMES = 10**8
NO_INTERVAL = "Give interval, the time between frames, as in interval=0.01."
# A time may be off its frame by this part of the interval, as rounding makes it.
_MOST_OFF, _OFF_UNSAID = 0.1, 0.01
# Over a gap of fewer frames, the mean step is exact enough to show which time is uneven.
_SHORT_GAP = 10


@dataclass(frozen=True, eq=False)
class FrameTimes:
    """Each row has one of these ``frames``, and the lowest was taken at the time ``start``."""

    frames: Counts
    interval: float
    start: float
    reading: str
    warnings: list[str] = field(default_factory=list)


def frame_times_of(table: DataTable, particles: Counts, interval: float | None) -> FrameTimes:
    """Return the frames from their column, or else from the times, or else from the rows' order."""
    if TIME in table.numbers and (FRAME not in table.numbers or interval is None):
        table.require(TIME, np.isfinite(table.numbers[TIME]), "the time of each position")
    if FRAME in table.numbers:
        return _from_frames(table, interval)
    if TIME in table.numbers:
        return _from_times(table, particles, interval)
    if table.unused:
        raise InputError(
            f"No column of {table.name} is named frame or time. It also has "
            f'{", ".join(table.unused)}. Name one, as in frame="{table.unused[0]}". If the rows '
            "are successive frames, give only the columns of the particles and the positions."
        )
    if interval is None:
        raise InputError(f"There are no times in {table.name}. {NO_INTERVAL}")
    order = np.argsort(particles, kind="stable")
    frames = np.empty_like(particles)
    frames[order] = np.arange(len(order)) - np.searchsorted(particles[order], particles[order])
    return FrameTimes(frames, interval, 0.0, "Each particle's rows are taken as successive frames.")


def _from_frames(table: DataTable, interval: float | None) -> FrameTimes:
    numbers, times = table.numbers[FRAME], table.numbers.get(TIME)
    is_whole = (numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)
    table.require(FRAME, is_whole, "a whole number, or name this column as time")
    _check_count(table, np.ptp(numbers))
    frames = numbers.astype(np.int64)
    if times is None or not np.ptp(frames):
        if interval is None:
            raise InputError(f"There are frames in {table.name}, but no times. {NO_INTERVAL}")
        return FrameTimes(frames, interval, frames.min() * interval, "")
    header, counts_frames = table.headers[TIME], np.array_equal(times, numbers)
    if interval is None:
        found = _evenly(table, frames, "Give interval, to go by the frames alone.")
        if counts_frames:
            found.warnings.append(
                f"{header} equals the frame, so times are counted in frames. If the movie was not "
                "calibrated, give interval."
            )
        return found
    elapsed = (frames - frames.min()) * interval
    start = float(times[frames.argmin()])
    if (np.abs(times - start - elapsed) <= _MOST_OFF * interval).all():
        return FrameTimes(frames, interval, start, "")
    unused = f"The column {header} does not fit interval = {interval:g}, and was not used."
    said = ("", [unused]) if not counts_frames else (f"{header} only counts the frames.", [])
    return FrameTimes(frames, interval, frames.min() * interval, *said)


def _from_times(table: DataTable, particles: Counts, interval: float | None) -> FrameTimes:
    times, header = table.numbers[TIME], table.headers[TIME]
    order = np.lexsort((times, particles))
    steps = np.diff(times[order])[np.diff(particles[order]) == 0]
    if not (steps := steps[steps > 0]).size:
        raise InputError(f"No particle in {table.name} has two times. Check the column {header}.")
    # The shortest step would not do: any times at all are multiples of some short step.
    usual = interval or float(np.quantile(steps, 0.5, method="lower"))
    if not (single := steps[np.abs(steps / usual - 1) < 3 * _MOST_OFF]).size:
        raise InputError(
            f"interval = {usual:g}, but no two times of a particle in {table.name} are that far "
            f"apart: the nearest are {steps.min():g}. Leave interval out, or convert {header}."
        )
    _check_count(table, np.ptp(times) / usual)
    # Counting from each time to the next keeps the error of the step from adding up.
    distinct, of_row = np.unique(times, return_inverse=True)
    step = interval or single.mean()
    apart = np.r_[0, np.diff(distinct) / step]
    remedy = "" if interval else "Give interval if most are missing, or add a column frame."
    off = np.where(apart < _SHORT_GAP, apart - np.rint(apart), 0)
    _refuse_uneven(table, off[of_row], 2 * _MOST_OFF, step, remedy)
    return _evenly(table, np.cumsum(np.rint(apart)).astype(np.int64)[of_row], remedy, interval)


def _check_count(table: DataTable, frames: float) -> None:
    if frames >= MOST_FRAMES:
        raise InputError(
            f"The movie in {table.name} would have {frames:.3g} frames, and the most is "
            f"{MOST_FRAMES:.0e}. Check its frames and times."
        )


def _evenly(
    table: DataTable, frames: Counts, remedy: str, interval: float | None = None
) -> FrameTimes:
    """Return the even times of these frames, and refuse the table's times if they differ."""
    times, header = table.numbers[TIME], table.headers[TIME]
    first, last = frames.argmin(), frames.argmax()
    reading = "" if interval else f"The interval follows from {header}."
    if interval is None:
        step = (times[last] - times[first]) / max(frames[last] - frames[first], 1)
        if not step > 0:
            raise InputError(f"{header} does not rise with the frames of {table.name}. {remedy}")
        interval = checks.positive(f"The step of {header}", _without_rounding(step, times))
    off = (times - times[first]) / interval - (frames - frames[first])
    _refuse_uneven(table, off, _MOST_OFF, interval, remedy)
    found = FrameTimes(frames, interval, float(times[first]), reading)
    if (most := np.abs(off).max()) > _OFF_UNSAID:
        found.warnings.append(
            f"{header} is uneven by up to {most:.0%} of the interval. It is taken as even."
        )
    return found


def _refuse_uneven(table: DataTable, off: Array, most: float, step: float, remedy: str) -> None:
    """Refuse the row whose time is furthest ``off`` its frame, if by more than ``most`` frames."""
    worst = int(np.abs(off).round(6).argmax())
    if abs(off[worst]) > most:
        raise InputError(
            f"{table.row(worst)}: {table.headers[TIME]} = {table.numbers[TIME][worst]:.10g} is "
            f"{abs(off[worst]):.2g} of a frame off the even steps of {step:.6g}. Frames must be "
            f"evenly spaced, though some may be missing. {remedy}".rstrip()
        )


def _without_rounding(step: float, times: Array) -> float:
    """Return 0.1 for 0.09999999999999998, if the rounding of the times explains the difference."""
    rounding = 2 * np.spacing(np.abs(times).max()) * step / np.ptp(times)
    shorter = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(each for each in shorter if abs(each - step) <= rounding)
