"""The words and the table that describe trajectories."""

import numpy as np

from fpcloak.arrays import Counts
from fpcloak.comparison.displacements import Displacements
from fpcloak.inputs.localisations import Localisations
from fpcloak.inputs.trajectory_data import TrajectoryData
from fpcloak.report.case_wording import counted
from fpcloak.report.contents import Report, Section
from fpcloak.report.digits import measured


def noise_floor(tracks: TrajectoryData) -> float:
    """Return what the noise of localisation adds to the MSD at every lag but 0."""
    return 2 * tracks.dimension * tracks.noise**2


def trajectory_report(
    tracks: TrajectoryData, rows: Localisations, msd: Displacements, is_brief: bool
) -> Report:
    """Return the report, which has a table of the MSD unless it ``is_brief``."""
    gaps = int(rows.spans.sum()) - len(rows.frames)
    title = (
        f"{counted(len(rows.names), 'particle')} in {tracks.dimension}D, over "
        f"{counted(rows.frame_count, 'frame')} at an interval of {tracks.interval:g}: "
        f"{counted(len(rows.frames), 'position')}" + f", and {gaps:,} missing in gaps" * (gaps > 0)
    )
    table = [
        [f"{lag:,}", f"{lag * tracks.interval:g}", _msd_at(msd, lag), f"{msd.pairs[lag]:,.0f}"]
        for lag in ([] if is_brief else _round_lags(msd))
    ]
    header = [["lag", "time", "MSD", "pairs"]] * bool(table)
    section = Section("Mean squared displacement", header + table, _apparent(tracks, msd))
    return Report(
        subject=tracks,
        title=f"{title}.",
        warnings=tracks.warnings,
        reading=[tracks.reading],
        body=[section],
    )


def _round_lags(msd: Displacements) -> Counts:
    """Return those of the lags 1, 2, 5, 10, … that have pairs, and the last that has."""
    known = np.flatnonzero(msd.pairs)[1:]
    is_round = np.isin(known, np.outer(10 ** np.arange(9), [1, 2, 5]))
    return np.union1d(known[is_round], known[-1:])


def _msd_at(msd: Displacements, lag: int, less: float = 0.0, per: float = 1.0) -> str:
    return measured((msd.mean[lag] - less) / per, msd.stderr[lag] / per)


def _apparent(tracks: TrajectoryData, msd: Displacements) -> str:
    """Return the sentence with the diffusivity that free diffusion would need for this MSD."""
    lag, floor = tracks.lag, noise_floor(tracks)
    if not msd.pairs[lag:][:1].any():
        return f"No particle was seen twice, {counted(lag, 'frame')} apart."
    at_lag = f"At lag {lag:,} the MSD is {_msd_at(msd, lag)}"
    if floor and floor >= msd.mean[lag]:
        return f"{at_lag}, and noise = {tracks.noise:g} alone would give {floor:.3g}."
    value = _msd_at(msd, lag, floor, 2 * tracks.dimension * lag * tracks.interval)
    of_noise = f", of which {floor:.3g} is noise" if floor else ""
    return f"{at_lag}{of_noise}, as in free diffusion with D = {value}."
