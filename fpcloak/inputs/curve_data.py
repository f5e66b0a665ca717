"""``Curve`` holds a measured curve, and says what it is a curve of."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.conditions import checked_conditions, condition_columns, with_constants
from fpcloak.inputs.data_table import DataTable, WantedColumns, read_table

TIME, VALUE, SIGMA = CURVE_COLUMNS = "time", "value", "sigma"
RATE, ABSORBED, SIGNAL, IN_STATE = QUANTITIES = "rate", "absorbed", "signal", "in_state"
_HOW_TO_MAP = (
    'To use another column, name it as in Curve(data, of, time="t / s", value="flux"), or on the '
    "command line by --column time=NAME or --column value=NAME."
)


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured curve for ``fit``, such as a flux through a film or the light from a spot.

    Parameters
    ----------
    data
        A text file, an ``.xlsx`` workbook, a DataFrame or a dictionary of columns.
    of
        What was measured: ``"rate.SINK"`` is the flow into a sink [amount/time],
        ``"absorbed.SINK"`` the amount that it has taken, ``"signal.PROBE"`` the signal of a
        probe or a named region, and ``"in_state.STATE"`` the amount in a state. A bare ``"rate"``
        or ``"absorbed"`` is of all sinks together.
    time
        The column of the times, in the case's units. They may be in any order, and may repeat.
    value
        The column of the measured values. Rows in which it is empty are left out.
    sigma
        The standard deviation of the noise, in the unit of the values: a number, or its column.
        Left out, it is the column ``sigma`` if there is one, and is otherwise estimated.
    conditions
        The column that sets each parameter, or one number for all rows, as in ``{"c": "feed"}``. A
        column with the name of a parameter needs no entry.

    Examples
    --------
    >>> run = {"t / s": [0, 60, 120], "flux": [0.0, 0.4, 0.9]}
    >>> Curve(run, of="rate.right", time="t / s", value="flux", sigma=0.05).of
    'rate.right'
    """

    data: Any = field(repr=False)
    of: str
    time: str = TIME
    value: str = VALUE
    sigma: str | float | None = None
    conditions: Mapping[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.of, str) or self.of.partition(".")[0] not in QUANTITIES:
            wanted = '"rate.SINK", "absorbed.SINK", "signal.PROBE" or "in_state.STATE"'
            raise checks.refuse("of", self.of, wanted)
        if not isinstance(self.sigma, str | None):
            checks.settle(self, sigma=checks.positive(SIGMA, self.sigma))
        checks.settle(self, conditions=checked_conditions(self.conditions))
        named: dict[str, str] = {}
        for key, column in self._named_columns.items():
            if not isinstance(column, str):
                raise checks.refuse(key, column, "the name of a column")
            if (other := named.setdefault(column, key)) != key:
                raise InputError(f"{other} and {key} both name the column {column}. Change one.")

    @property
    def _named_columns(self) -> dict[str, Any]:
        named = {TIME: self.time, VALUE: self.value}
        return named | ({SIGMA: self.sigma} if isinstance(self.sigma, str) else {})

    def table(self, parameters: Collection[str]) -> DataTable:
        """Read the table, for a fit with these ``parameters``."""
        named = self._named_columns | condition_columns(self.conditions, parameters, CURVE_COLUMNS)
        optional = [*([SIGMA] if self.sigma is None else []), *parameters]
        taken = {*self.conditions, *named.values()}
        names = named | {key: key for key in optional if key not in taken}
        table = read_table(self.data, WantedColumns(names, named, [], [], _HOW_TO_MAP))
        return with_constants(table, self.conditions)
