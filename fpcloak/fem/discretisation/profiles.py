"""Hold a density in the cells of a mesh, as a sum of weights times polynomials."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from fpcloak.arrays import Array


class Weighted(Protocol):
    """This gives the weight w and the current of a density, as a ``MeshedMedium`` does."""

    def weights(self, cells: Any, reference: Array) -> Array: ...

    def current(self, cells: Any, reference: Array, u: Array, slopes: Array) -> Array: ...


class ProfilePart(NamedTuple):
    """A part of a density is w u in one state, with the w of one medium."""

    state: int
    medium: Weighted
    u: Array  # [cell][function]
    on_source: Array | float = 0.0  # immobile mass at the points of a point or a line source


@dataclass(frozen=True, eq=False)
class Profile:
    """A profile is a density on this rank's cells, in units of L. Profiles add up and scale."""

    parts: tuple[ProfilePart, ...]
    in_trap: float = 0.0  # the mass that a temporary trap holds

    def of_state(self, state: int | None) -> "Profile":
        """Return the profile of one state, or of all if that is None."""
        if state is None:
            return self
        return Profile(tuple(part for part in self.parts if part.state == state))

    def __add__(self, other: "Profile") -> "Profile":
        summed: dict[tuple[int, int], ProfilePart] = {}
        for part in (*self.parts, *other.parts):
            if known := summed.get(key := (part.state, id(part.medium))):
                part = part._replace(u=known.u + part.u, on_source=known.on_source + part.on_source)
            summed[key] = part
        return Profile(tuple(summed.values()), self.in_trap + other.in_trap)

    def __mul__(self, factor: float) -> "Profile":
        parts = (p._replace(u=factor * p.u, on_source=factor * p.on_source) for p in self.parts)
        return Profile(tuple(parts), factor * self.in_trap)

    __rmul__ = __mul__


class CellReading(Protocol):
    """This turns the vectors of a system into fields in the cells. Its methods are collective."""

    @property
    def source_positions(self) -> Array:
        """The points [L] at which a part of a profile has its mass ``on_source``."""

    def profile(self, u: Array) -> Profile:
        """Return the density of a solution u."""

    def in_cells(self, z: Array) -> Array:
        """Return a backward solution, such as the exit time, as [state][cell][function]."""


class Densities:
    """This evaluates profiles at reference points of some cells, and keeps the weights there.

    The points are [point][axis], or [cell][1][axis] for one in each cell.
    """

    def __init__(self, cells: Any, chosen: Any, reference: Array) -> None:
        self._cells, self._chosen, self._reference = cells[chosen], chosen, reference
        self._weights: dict[Weighted, Array] = {}

    def of(self, profile: Profile, basis: Array) -> Array:
        """Return P as [cell][point], given the ``basis`` at the points as [point][function]."""
        density = np.zeros((len(self._cells), self._reference.shape[-2]))
        for number, (_, medium, u, _) in enumerate(profile.parts):
            if medium not in self._weights:
                self._weights[medium] = medium.weights(self._cells, self._reference)
            weight, equilibrium = self._weights[medium]
            if self._reference.ndim == 3:
                density += weight * (u[self._chosen] * basis).sum(axis=1, keepdims=True)
            else:
                density += weight * (u[self._chosen] @ basis.T)
            if profile.in_trap and not number:
                density += equilibrium * profile.in_trap
        return density
