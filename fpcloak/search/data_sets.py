"""Read all the data sets of a fit, and check them against its case."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs.arrival_data import Arrivals
from fpcloak.inputs.curve_data import Curve
from fpcloak.inputs.movie_data import Movie
from fpcloak.inputs.tracker_tables import holds_tracks
from fpcloak.inputs.trajectory_data import TrajectoryData
from fpcloak.model.case import Case
from fpcloak.search.curve_values import CurveValues
from fpcloak.search.jumps import TrackedJumps, tracks_of
from fpcloak.search.measurement import Measurement
from fpcloak.search.observations import Observations, joined_observations, observations_of

_AS_TRAJECTORIES = (
    "The table has particles and frames, as a tracker's does. To fit their jumps, give "
    "Trajectories(data, interval)."
)

type DataSet = Observations | Measurement | TrackedJumps


@dataclass(frozen=True, eq=False)
class DataSets:
    """These are a fit's data sets by their numbers, which count from 1 in the user's order."""

    each: dict[int, DataSet]

    @property
    def arrivals(self) -> Observations:
        """Return the rows of all sets of arrivals. There may be none."""
        own = {n: each for n, each in self.each.items() if isinstance(each, Observations)}
        return joined_observations(own, is_numbered=len(self.each) > 1)

    @property
    def measurements(self) -> dict[int, Measurement]:
        return {n: each for n, each in self.each.items() if isinstance(each, Measurement)}

    @property
    def tracks(self) -> dict[int, TrackedJumps]:
        return {n: each for n, each in self.each.items() if isinstance(each, TrackedJumps)}

    def check_sources(self, case: Case) -> None:
        """Refuse the case's source if it is unfit, unless no data set depends on it."""
        for each in self.each.values():
            if not isinstance(each, TrackedJumps):
                (each.prepared(case) if isinstance(each, Measurement) else case).check_source()

    @property
    def digest(self) -> str:
        return " ".join(each.digest for each in self.each.values())

    @property
    def reading(self) -> str:
        return " ".join(each.reading for each in self.each.values())

    @property
    def warnings(self) -> list[str]:
        return [warning for each in self.each.values() for warning in each.warnings]


def data_sets(
    data: Any, case: Case, of_case: Collection[str], of_delay: Collection[str]
) -> DataSets:
    """Read one data set or a list, given the parameters that the case and the delay depend on."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise InputError("The list of data sets is empty. A fit needs some.")
    found: dict[int, DataSet] = {}
    for number, each in enumerate(given, 1):
        try:
            found[number] = read = _read(each, case, of_case, of_delay)
        except InputError as error:
            if len(given) == 1:
                raise
            raise InputError(f"In data set {number}: {error}") from error
        if isinstance(read, Measurement) and len(given) > 1:
            read.name = f"data set {number}"
        if isinstance(read, TrackedJumps) and len(given) > 1:
            found[number] = read.numbered(number)
    return DataSets(found)


def _read(data: Any, case: Case, of_case: Collection[str], of_delay: Collection[str]) -> DataSet:
    if isinstance(data, TrajectoryData):
        return tracks_of(data, case, of_case)
    if isinstance(data, Curve):
        return CurveValues(data, case, [*of_case, *of_delay])
    if isinstance(data, Movie):
        from fpcloak.search.movie_values import MovieValues  # it loads the solver

        return MovieValues(data, case)
    arrivals = data if isinstance(data, Arrivals) else Arrivals(data)
    if case.is_fed:
        raise InputError(
            f"Arrivals cannot be fitted beside the reservoir {next(iter(case.reservoirs))}, since "
            "its particles have no common start. For a measured curve, give "
            'Curve(data, of="rate.SINK"), or --of on the command line.'
        )
    try:
        return observations_of(arrivals, case, of_case, of_delay)
    except InputError as error:
        if not holds_tracks(arrivals.data):
            raise
        raise InputError(f"{error} {_AS_TRAJECTORIES}") from error
