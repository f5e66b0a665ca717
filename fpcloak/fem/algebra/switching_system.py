"""State what the systems with states or resets share, on a mesh and on an image's grid."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.algebra.system import LinearSystem


class StatePockets(NamedTuple):
    """These are the pockets of all states together. The arrays cover this rank's unknowns."""

    of_unknowns: Counts  # the pocket of each, or NO_POCKET
    recurs: Flags  # whether particles keep coming back to it
    may_enter: Flags  # whether a particle that starts there may end up in a pocket
    total: int
    is_fed: bool  # whether mass enters one from outside
    resets_hold: bool = False  # whether resets make one, by keeping particles from the sinks


class SwitchingSystem(LinearSystem):
    """A switching system finds its pockets when they are first asked for, which is collective."""

    @abstractmethod
    def _find_pockets(self) -> StatePockets:
        """Return the parts that nothing leaves, by switches, resets or sinks."""

    @cached_property
    def _pockets(self) -> StatePockets:
        return self._find_pockets()

    @property
    def pockets(self) -> Counts:  # type: ignore[override]
        return self._pockets.of_unknowns

    @property
    def pocket_count(self) -> int:  # type: ignore[override]
        return self._pockets.total

    @property
    def feeds_pockets(self) -> bool:  # type: ignore[override]
        return self._pockets.is_fed

    @property
    def holds_too_long(self) -> bool:  # type: ignore[override]
        return self._pockets.resets_hold

    def may_enter_pockets(self) -> Flags:
        return self._pockets.may_enter
