"""State a problem that changes in time, as a linear system for each moment."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from fpcloak.fem.algebra.system import LinearSystem


class SpanOfTime(Protocol):
    """In a span of time the system is constant unless it ``is_driven``, and then it is smooth.

    It may jump between spans of different stages.
    """

    @property
    def start(self) -> float: ...

    @property
    def end(self) -> float: ...

    @property
    def stage(self) -> int: ...

    @property
    def is_driven(self) -> bool: ...


@dataclass(frozen=True, eq=False)
class Schedule:
    """A schedule gives the spans that cover all time, or one ``period``, and a system in each.

    All systems have the same outflow and readings, and those of one stage the same unknowns. The
    first has the load of the start, and each later one is given the load that it has ``carried``.
    Spans that come to an end stand for a box that closes.
    """

    spans: Callable[[], Iterable[SpanOfTime]]
    system_at: Callable[[float, SpanOfTime], AbstractContextManager[LinearSystem]]
    period: float | None = None
    settles: bool = False  # whether the last span is constant, and has no end
    is_fed: bool = False  # whether any system has a source
    goes_on: bool = True  # whether later pieces are solved for the shares and the mean times
