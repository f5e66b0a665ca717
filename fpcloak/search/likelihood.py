"""The likelihood of each row of the data, on discretisations that stay fixed."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.fixed.discretisation import Discretisation, discretised
from fpcloak.model.answers.arrival_density import IMPOSSIBLE, ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.search.observations import ANY, NONE, Condition, Observations
from fpcloak.search.team import Differences, spread
from fpcloak.search.unknowns import Unknowns

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

DELAY, OUTLIERS = "delay", "outliers"
# The bins of the bottom wall between which places are interpolated, by dimension.
_PLACE_BINS = {2: 128, 3: 32}
# With this share of outliers, no row's likelihood depends on the far tail.
_ENOUGH_OUTLIERS = 1e-3
# The elements resolve all from well before the time by which this share has arrived.
_EARLY = 0.05
_KEPT_SOLVES = 2000

# Gauss's rule in √t over a bin, which also serves a rate that starts as 1/√t.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_IN_A_BIN, _BIN_WEIGHTS = (_NODES + 1) ** 2 / 4 - 0.5, _WEIGHTS * (_NODES + 1) / 2


@dataclass(frozen=True, eq=False)
class Prediction:
    """What one condition shows: delayed arrivals, and outliers that are even up to ``end``."""

    density: ArrivalDensity
    delay: float
    outliers: float
    end: float
    wall: float  # the length of the bottom wall

    def log_rate(self, times: Array, sink: int, x: Array | None = None) -> Array:
        rates = self.density.rates if sink == ANY else [self.density.rates[sink]]
        logs = np.logaddexp.reduce([rate(times - self.delay) for rate in rates])
        even = (times <= self.end) * len(rates) / len(self.density.rates) / self.end
        if x is not None:
            logs, even = logs + self.density.log_place(times - self.delay, x), even / self.wall
        return self._mixed(logs, even)

    def log_survival(self, times: Array) -> Array:
        logs = self.density.log_survival(times - self.delay)
        return self._mixed(logs, np.maximum(1 - times / self.end, 0))

    def _mixed(self, logs: Array, of_outliers: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.logaddexp(
                logs + math.log1p(-self.outliers), np.log(self.outliers * of_outliers)
            )

    def within_bins(
        self, times: Array, widths: Array, sink: int, x: Array | None
    ) -> tuple[Array, Array]:
        """Times [bin][node], and the logarithm of the chance that each stands for."""
        nodes = times[:, None] + widths[:, None] * _IN_A_BIN
        logs = self.log_rate(nodes, sink, None if x is None else x[:, None])
        return nodes, logs + np.log(widths[:, None] * _BIN_WEIGHTS)

    def log_terms(self, rows: Condition) -> Array:
        """For one particle of each row."""
        terms = np.empty(len(rows.times))
        for sink, x, chosen in groups_of(rows):
            times, widths = rows.times[chosen], rows.widths[chosen]
            if sink == NONE:
                terms[chosen] = self.log_survival(times)
            elif widths.any():
                terms[chosen] = logsumexp(self.within_bins(times, widths, sink, x)[1], axis=1)
            else:
                terms[chosen] = self.log_rate(times, sink, x)
        return np.maximum(terms, IMPOSSIBLE)


def groups_of(rows: Condition) -> list[tuple[int, Array | None, Counts]]:
    """The rows of one sink that are alike in having a place or a width: the sink, x, and which."""
    kinds = 4 * rows.sinks + 2 * np.isnan(rows.x) + (rows.widths > 0)
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    return [
        (int(rows.sinks[each[0]]), None if np.isnan(rows.x[each[0]]) else rows.x[each], each)
        for each in groups
    ]


class Likelihood:
    """Its meshes suit the point ``near``, and are ``finer`` by so many steps. It is collective.

    ``settings`` has the delay and the share of outliers, where those are not free.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        data: Observations,
        settings: dict[str, float],
        near: Array,
        finer: int,
        comm: "Intracomm",
    ) -> None:
        self.unknowns, self.data, self.counts, self._comm = unknowns, data, data.counts, comm
        self._settings, self._near, self._finer = settings, near, finer
        self._delay = self.setting(near, DELAY)
        # A first guess of the delay may be well short, and leave less time than it seems to.
        margin = 16 if DELAY in unknowns.keys and not finer else 3 + finer
        self._first = [rows.quantile(_EARLY, self._delay) / margin for rows in data.conditions]
        self._meshes: dict[int, Discretisation] = {}
        self._densities: dict[Any, ArrivalDensity | Exception] = {}
        moves = [0.002 if each < 0.5 else -0.002 for each in near] * np.eye(len(near))
        self._remeshes = spread(comm, self._needs_a_new_mesh, list(near + moves))

    def setting(self, point: Array, key: str) -> float:
        return self.unknowns.values(point).get(key, self._settings[key])

    def _case(self, point: Array, number: int, to_mesh: bool = False) -> Case:
        rows, case, first = self.data.conditions[number], self.unknowns.case, self._first[number]
        last = rows.quantile(0.5, self._delay) if to_mesh else float(rows.ends.max())
        changes: dict[str, Any] = {"output.times": [first, last], "fem.small_fractions": False}
        if rows.has_places and not to_mesh:
            changes["output.bins"] = _PLACE_BINS[case.box.dimension]
        return self.unknowns.case_at(point, rows.changes | changes)

    def _mesh(self, number: int) -> Discretisation:
        if number not in self._meshes:
            self._meshes[number] = discretised(self._case(self._near, number, True), self._finer)
        return self._meshes[number]

    def _needs_a_new_mesh(self, point: Array) -> bool:
        if self.unknowns.changes(point) == self.unknowns.changes(self._near):
            return False
        return not self._mesh(0).follows(self._case(point, 0))

    def _key(self, point: Array, number: int) -> tuple[Any, ...]:
        """All that a solve depends on. Its last entry is how early the tail has to be right."""
        rows, earliest = self.data.conditions[number], math.inf
        arrivals = rows.ends[rows.sinks != NONE] - self.setting(point, DELAY)
        if self._settings[OUTLIERS] < _ENOUGH_OUTLIERS and (arrivals > 0).any():
            earliest = 2 ** (math.floor(4 * math.log2(arrivals[arrivals > 0].min())) / 4)
        return repr(self.unknowns.changes(point)), number, earliest

    def _solved(self, job: tuple[tuple[Any, ...], Array]) -> ArrivalDensity | Exception:
        (_, number, earliest), point = job
        mesh, has_places = self._mesh(number), self.data.conditions[number].has_places
        try:
            return mesh.density(self._case(point, number), earliest, has_places)
        except (InputError, ComputationError) as error:  # the limits may reach too far
            return error

    def predictions(self, points: list[Array]) -> list[list[Prediction] | Exception]:
        numbers = range(len(self.data.conditions))
        keys = [[self._key(point, number) for number in numbers] for point in points]
        if len(self._densities) > _KEPT_SOLVES:
            self._densities.clear()
        jobs = {key: point for point, own in zip(points, keys, strict=True) for key in own}
        jobs = {key: point for key, point in jobs.items() if key not in self._densities}
        self._densities |= zip(
            jobs, spread(self._comm, self._solved, list(jobs.items())), strict=True
        )
        return [self._predicted(point, own) for point, own in zip(points, keys, strict=True)]

    def _predicted(self, point: Array, keys: list[Any]) -> list[Prediction] | Exception:
        case, found = self.unknowns.case, []
        settings = self.setting(point, DELAY), self.setting(point, OUTLIERS)
        for density in map(self._densities.__getitem__, keys):
            if isinstance(density, Exception):
                return density
            found.append(Prediction(density, *settings, case.times[-1], case.box.sides[0]))
        return found

    def terms(self, points: list[Array]) -> list[Array | None]:
        """ln L of one particle of each row. None where the case is not possible."""
        distinct = {point.tobytes(): point for point in points}
        found: dict[bytes, Array | None] = dict.fromkeys(distinct)
        for key, each in zip(distinct, self.predictions(list(distinct.values())), strict=True):
            if not isinstance(each, Exception):
                found[key] = np.concatenate(
                    list(map(Prediction.log_terms, each, self.data.conditions))
                )
        return [found[point.tobytes()] for point in points]

    def totals(self, points: list[Array]) -> list[float]:
        return [-math.inf if t is None else float(self.counts @ t) for t in self.terms(points)]

    def scores(self, point: Array, coordinates: list[int]) -> tuple[Array, Array]:
        """The gradient of ln L, and the information from the spread of the rows' gradients."""
        steps = [self.unknowns.each[n].step(point[n]) for n in coordinates]
        differences = Differences(coordinates, steps, [self._remeshes[n] for n in coordinates])
        scores = differences.of(self.terms, point)
        gradient = self.counts @ scores
        centred = scores - gradient / self.counts.sum()
        return gradient, centred.T * self.counts @ centred
