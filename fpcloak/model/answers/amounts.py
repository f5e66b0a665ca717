"""Turn an answer for a unit amount into one in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from fpcloak.arrays import Array
from fpcloak.model.answers.fem_solution import Evaluator, of_state
from fpcloak.model.answers.mass_fractions import MassFractions
from fpcloak.model.answers.occupancy import Occupancy

# The fields that are proportional to the amount, in an answer and in the records that it holds.
_PROPORTIONAL = {
    *("amount", "arrival_map", "absorbed_by_wall", "rate_by_wall", "trapped", "in_core"),
    *("remaining", "ever_absorbed", "entered_core", "sealed", "signals"),
    *("error_estimate", "fraction_error", "arrival_map_error", "density_error"),
    *("entered_core_error", "signal_error", "signal_stderr", "absorbed_stderr"),
    *("absorbed", "rate", "rate_stderr", "start"),
    *("steady_flux", "steady_flux_error", "steady_flux_stderr"),
    *("supplied_arrival_stderr", "curve_stderr", "signal_curve_stderr"),
    *("density", "steady", "current"),
    *("in_state", "in_state_stderr", "state_density"),
}
_RECORDS = {"curves", "signal_curves", "state_curves", "permeation", "field", "supplied"}


def in_amounts[T: MassFractions](solution: T, factor: float) -> T:
    """Return a solution with all that is proportional to the amount multiplied by ``factor``.

    Shares, times and permeabilities stay as they are, and so does the verdict's ``occupancy``.
    """
    if factor == 1:
        return solution
    scaled = _scaled_record(solution, factor)
    if evaluator := getattr(solution, "evaluator", None):
        scaled = replace(scaled, evaluator=_ScaledEvaluator(evaluator, factor))
    return scaled


def _scaled_record(record: Any, factor: float) -> Any:
    names = {field.name for field in fields(record)} & (_PROPORTIONAL | _RECORDS)
    return replace(record, **{name: _times(getattr(record, name), factor) for name in names})


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, Mapping):
        return {name: _times(entry, factor) for name, entry in value.items()}
    if is_dataclass(value):
        return _scaled_record(value, factor)
    if getattr(value, "dtype", None) == "float32" and not 1e-15 < factor < 1e15:
        value = value.astype(float)  # it might leave the range of single precision
    return None if value is None else value * factor


@dataclass(frozen=True)
class _ScaledEvaluator:
    """This evaluator gives the values of another, for another amount."""

    of_unit_amount: Evaluator
    factor: float

    @property
    def dimension(self) -> int:
        return self.of_unit_amount.dimension

    def arrival(self, points: Array, time: float) -> Array:
        return self.factor * self.of_unit_amount.arrival(points, time)

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        return self.factor * self.of_unit_amount.density(points, time, **of_state(state))

    def steady(self, points: Array, state: int | None = None) -> Array:
        return self.factor * self.of_unit_amount.steady(points, **of_state(state))

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        return self.factor * self.of_unit_amount.current(points, time, **of_state(state))

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        return self.of_unit_amount.exit_time(points, **of_state(state))

    def to_dolfinx(self, time: float) -> Any:
        function = self.of_unit_amount.to_dolfinx(time)
        function.x.array[:] *= self.factor
        return function

    def occupancy(self) -> Occupancy:
        return self.of_unit_amount.occupancy()
