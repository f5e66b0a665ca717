"""``Arrivals`` holds measured arrivals, and says how their table is to be read."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.conditions import checked_conditions, condition_columns, with_constants
from fpcloak.inputs.data_table import DataTable, WantedColumns, read_table

TIME, SINK, X, COUNT, WIDTH = COLUMNS = "time", "sink", "x", "count", "width"
HOW_TO_MAP = (
    'To use another column, name it as in Arrivals(data, time="rt", conditions={"c": "coh"}), '
    "or on the command line by --column time=rt or --column c=coh."
)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A table of measured arrivals for ``fit``, with the meaning of its columns and values.

    Parameters
    ----------
    data
        A text file, an ``.xlsx`` workbook, a DataFrame or a dictionary of columns.
    time
        The column of the times, in the case's units. Durations are read in seconds.
    sink
        The column that says how each particle ended: at a sink of that name, at ``"any"`` sink,
        at ``"none"`` by its time, or in one of several ways, as in ``"decay or none"``.
    sinks
        What the values of that column mean, as in ``{0: "left", 1: "right"}``. The key None
        stands for an empty cell.
    conditions
        The column that sets each parameter, or one number for all rows, as in ``{"c": "coh"}``. A
        column with the name of a parameter needs no entry.
    x
        The column of the places on the bottom wall [length].
    count
        The column that says how many particles a row stands for.
    width
        The column of the widths [time] of bins around the times, or one width for all rows.
    deadline
        The time of the rows that have none, because nothing was seen by then.
    window
        The last time at which an arrival was kept, or the first and the last. Those outside it
        were dropped and not counted, and rows outside it are left out.

    Examples
    --------
    >>> trials = {"rt": [0.41, 0.52, None], "pressed": [1, 1, 0]}
    >>> go = Arrivals(trials, time="rt", sink="pressed", deadline=2.0,
    ...               sinks={1: "right", 0: "left or none"})
    >>> go.meaning_of("0.0")
    'left or none'
    """

    data: Any = field(repr=False)
    time: str = TIME
    sink: str | None = None
    sinks: Mapping[Any, str | Sequence[str]] = field(default_factory=dict)
    conditions: Mapping[str, str | float] = field(default_factory=dict)
    _: KW_ONLY
    x: str | None = None
    count: str | None = None
    width: str | float | None = None
    deadline: float | None = None
    window: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sinks, Mapping):
            raise checks.refuse("sinks", self.sinks, "a dictionary")
        checks.settle(self, conditions=checked_conditions(self.conditions))
        if not isinstance(self.width, str | None):
            checks.settle(self, width=checks.positive("width", self.width))
        named: dict[str, str] = {}
        of_conditions = [(k, v) for k, v in self.conditions.items() if isinstance(v, str)]
        for key, column in (*self._named_columns.items(), *of_conditions):
            if not isinstance(column, str):
                raise checks.refuse(key, column, "the name of a column")
            if (other := named.setdefault(column, key)) != key and other in COLUMNS:
                raise InputError(f"{other} and {key} both name the column {column}. Change one.")
        if self.deadline is not None:
            checks.settle(self, deadline=checks.positive("deadline", self.deadline))
        checks.settle(self, window=_checked_window(self.window), _meanings=self._checked_meanings())

    def _checked_meanings(self) -> dict[Any, str]:
        meanings: dict[Any, str] = {}
        for value, ends in self.sinks.items():
            names: list[Any] = list(ends) if checks.is_list(ends) else [ends]
            if not names or not all(isinstance(name, str) for name in names):
                raise checks.refuse(f"sinks[{value!r}]", ends, "the name of a sink, or several")
            meaning = " or ".join(names)
            if meanings.setdefault(_cell_value(value), meaning) != meaning:
                raise InputError(f"sinks gives the value {value!r} two meanings. Keep one.")
        return meanings

    @property
    def _named_columns(self) -> dict[str, Any]:
        """Return the table's name for each column that was named, and so must be there."""
        given = {key: getattr(self, key) for key in COLUMNS}
        given[SINK] = self.sink or (SINK if self.sinks else None)
        given[WIDTH] = self.width if isinstance(self.width, str) else None
        return {key: column for key, column in given.items() if column is not None}

    def meaning_of(self, cell: str) -> str:
        """Return what a ``cell`` of the column of sinks stands for, which may be its own text."""
        return vars(self)["_meanings"].get(_cell_value(cell), cell)

    def table(self, parameters: Collection[str], ends: Collection[str]) -> DataTable:
        """Read the table, for a fit with these ``parameters`` and names of ``ends``."""
        named = self._named_columns | condition_columns(self.conditions, parameters, COLUMNS)
        taken = {*self.conditions, *named.values()}
        usual = [key for key in (*COLUMNS, *parameters) if key != WIDTH or self.width is None]
        usual = [key for key in usual if key in named or key not in taken]
        names = {key: key for key in usual} | named
        words = [*ends, *(value for value in self.sinks if isinstance(value, str) and value)]
        table = read_table(self.data, WantedColumns(names, named, [SINK], words, HOW_TO_MAP))
        return with_constants(table, self.conditions)


def _cell_value(value: Any) -> Any:
    """Return one form for the spellings of a value, such as 1, 1.0, "1" and "TRUE"."""
    text = "" if value is None else str(value).strip()
    if text.casefold() in ("true", "false"):
        return float(text.casefold() == "true")
    if (number := cells.number(text)) is not None:
        return "" if math.isnan(number) else number
    return "" if cells.is_gap(text) and text.casefold() != "none" else text


def _checked_window(window: Any) -> tuple[float, float]:
    given = window if checks.is_list(window) else (0, math.inf if window is None else window)
    if len(given) != 2:
        raise checks.refuse("window", window, "the last time, or the first and the last")
    first = checks.number("The start of window", given[0], low=0)
    is_open = given[1] is None or given[1] == math.inf
    last = math.inf if is_open else checks.positive("The end of window", given[1])
    if not first < last:
        raise checks.refuse("window", window, "in ascending order")
    return first, last
