"""Project the problem on a few dozen directions, and solve the projection in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, cycle

import numpy as np
from scipy import linalg

from fpcloak.arrays import Array
from fpcloak.fem.algebra.resolvents import Resolvents

# Beyond this condition number, a sum over eigenvectors cancels away too many digits.
_ILL_CONDITIONED = 1e6
# So many terms of the series of e^x leave only rounding, up to |x| = ¼.
_TAYLOR_TERMS = 13
# In a lean space's tolerances: the residuals of the solve that gives the shares, and of the others.
FIRST_RESIDUAL, _LATER_RESIDUAL = 5e-4, 5e-2
# A load of which no more than this moves is taken as stationary.
_STATIONARY = 1e-10


class ProjectedSolution(ABC):
    """A projected solution gives its coordinates in a Krylov basis, as [time][direction]."""

    @abstractmethod
    def at(self, times: Array, derivative: int = 0) -> Array:
        """Return the coordinates at these times, or one of their derivatives."""

    @abstractmethod
    def transform(self, times: Array) -> Array:
        """Return the Laplace transforms of the coordinates, at s = 1/t for each of these times."""


@dataclass(frozen=True, eq=False)
class ModalSolution(ProjectedSolution):
    """This projected solution is Σ e^(−rate·t)·mode, where rates and modes may be complex."""

    rates: np.ndarray
    modes: np.ndarray

    def at(self, times: Array, derivative: int = 0) -> Array:
        return (
            (np.exp(-np.outer(times, self.rates)) * (-self.rates) ** derivative) @ self.modes
        ).real

    def transform(self, times: Array) -> Array:
        return (1 / np.add.outer(1 / times, self.rates) @ self.modes).real


@dataclass(frozen=True, eq=False)
class ExponentialSolution(ProjectedSolution):
    """This projected solution is axes·e^(−At)·start, where A is the ``generator``.

    It serves a drift so strong that A has no useful eigenvectors.
    """

    generator: Array
    start: Array
    axes: Array

    def at(self, times: Array, derivative: int = 0) -> Array:
        start = np.linalg.matrix_power(-self.generator, derivative) @ self.start
        # Each time is a sum of powers of 2 times one short step, and a remainder that is shorter.
        step = 0.25 / (np.abs(self.generator).sum(axis=0).max(initial=0) or 1.0)
        counts, remainders = np.divmod(times, step)
        states = term = np.tile(start, (len(times), 1))
        for order in range(1, _TAYLOR_TERMS):
            term = term @ self.generator.T * (-remainders / order)[:, None]
            states = states + term
        propagator = linalg.expm(-step * self.generator.T)
        while counts.any():
            counts, is_odd = np.divmod(counts, 2)
            states[is_odd > 0] = states[is_odd > 0] @ propagator
            propagator = propagator @ propagator
        return states @ self.axes.T

    def transform(self, times: Array) -> Array:
        shifted = self.generator + np.eye(len(self.start)) / times[:, None, None]
        return np.linalg.solve(shifted, self.start) @ self.axes.T


@dataclass(frozen=True, eq=False)
class WindowedSolution(ProjectedSolution):
    """This projected solution joins several, each with its own basis and window of time.

    Each is blended linearly into the next, between its entry of ``ends`` and twice that time.
    If it ``grows``, the time itself is a last coordinate.
    """

    pieces: list[ProjectedSolution]
    sizes: list[int]
    ends: Array
    grows: bool = False

    def at(self, times: Array, derivative: int = 0) -> Array:
        found = self._blended(times, lambda piece, due: piece.at(due, derivative))
        if not self.grows:
            return found
        return np.c_[found, np.full(len(times), derivative == 1) if derivative else times]

    def transform(self, times: Array) -> Array:
        found = self._blended(times, lambda piece, due: piece.transform(due))
        return np.c_[found, times**2] if self.grows else found

    def _blended(self, times: Array, read: Callable[[ProjectedSolution, Array], Array]) -> Array:
        blended = np.clip(times / self.ends[:, None] - 1, 0, 1)
        shares = -np.diff(blended, axis=0, prepend=1, append=0)
        parts = [np.zeros((len(times), size)) for size in self.sizes]
        for part, piece, share in zip(parts, self.pieces, shares, strict=True):
            if (due := share > 0).any():
                found = read(piece, times[due])  # an earlier one has fewer directions
                part[due, : found.shape[1]] = share[due, None] * found
        return np.hstack(parts)


class KrylovSpace(ABC):
    """A Krylov space holds an orthonormal basis, and the problem's projection on it.

    The outflow of each direction v comes from a solve for K⁻¹M·v, which conserves mass exactly.
    Every method is collective.
    """

    # It is checked after every so many directions, against the check so many before.
    check_every, checks_back = 4, 1
    _is_lean = False

    def __init__(self, resolvents: Resolvents, load: Array, room: int) -> None:
        system = resolvents.system
        self.resolvents, self.system, self.load, self.size = resolvents, system, load, 0
        self.basis = np.empty((room, len(load)))  # pages are claimed as they are filled
        self._duals = np.empty((0 if self._is_lean else room, len(load)))
        self.mass = np.zeros((room, room))  # of which u·mass·u is the square of a norm
        self.capacities = np.zeros((room, system.reading_count))
        self._outflows = np.zeros((room, system.outflow_size))
        self.latest: tuple[Array, Array] | None = None  # M·v and K⁻¹M·v of the last direction
        # The solution before the last few directions, unless the space is complete.
        self.earlier: ProjectedSolution | None = None
        self._projected: ProjectedSolution | None = None

    @abstractmethod
    def _dual(self, vector: Array, weighted: Array) -> Array:
        """Return the vector d for which d·x is the inner product of x with ``vector``.

        ``weighted`` is M·vector.
        """

    @abstractmethod
    def _record(self, weighted: Array) -> None:
        """Project the operators on the direction that is being added."""

    @abstractmethod
    def _solved(self) -> ProjectedSolution:
        """Solve the projected problem on the directions so far."""

    def projected(self) -> ProjectedSolution:
        """Return the projected problem's solution, which is kept until the space grows."""
        self._projected = self._projected or self._solved()
        return self._projected

    def pending(self) -> Array:
        """Return the outflow that each direction has yet to deliver, as [direction][entry]."""
        return self._outflows[: self.size]

    def moments(self) -> tuple[Array, Array]:
        """Return ∫ tᵏ d(outflow) for k = 0, 1 and 2, and the ∫u dt of the load."""
        # The last solve gives the cube of a time, which could overflow in any smaller unit.
        load, unit, found = self.load, max(self.resolvents.longest_stay, 1.0), []
        for order in range(3):
            found.append(self.resolvents.eventual_outflow(load))
            load = (order + 1) / unit * self.system.mass_times(found[-1][1])
        return np.array([outflow * unit**k for k, (outflow, _) in enumerate(found)]), found[0][1]

    def grow(self) -> bool:
        """Add a direction from the poles in turn. Return False if the space is complete."""
        resolvents = self.resolvents
        weighted, time_integral = self.latest or (self.load, self.load)
        if self.size % 2 and self._add(time_integral):
            return True
        shift = resolvents.shifts[self.size // 2 % len(resolvents.shifts)]
        is_early = shift == resolvents.shift
        return self._add(
            resolvents.early(weighted) if is_early else resolvents.solve(shift, weighted)
        )

    def _add(self, vector: Array) -> bool:
        """Orthonormalise a vector into a new direction. Return False if the space holds it."""
        system, n, removed = self.system, self.size, 0.0
        for _ in range(2):  # the second pass removes the rounding of the first
            overlaps = system.total(self._overlaps(vector))
            vector = self.resolvents.without_stationary_part(vector - overlaps @ self.basis[:n])
            removed += float(overlaps @ overlaps)
        weighted = system.mass_times(vector)
        dual = self._dual(vector, weighted)
        squared = float(system.total(vector @ dual))
        # A window of time needs fewer digits than the whole range of rates, as do loose solves.
        is_rough = self.resolvents.longest_stay or self._is_lean
        if not squared > (1e-20 if is_rough else 1e-28) * removed:
            return False
        self._last_norm = norm = np.sqrt(squared)
        self.basis[n], weighted = vector / norm, weighted / norm
        self.capacities[n] = system.readings(self.basis[n])
        self._follow(weighted, dual / norm)
        self._record(weighted)
        self.size, self._projected = n + 1, None
        return True

    def _overlaps(self, vector: Array) -> Array:
        """Return this rank's part of the inner products of a vector with the directions."""
        return self._duals[: self.size] @ vector

    def _follow(self, weighted: Array, dual: Array) -> None:
        """Keep the dual of the direction that is being added, and solve for its outflow."""
        resolvents, n = self.resolvents, self.size
        self._duals[n] = dual
        self._outflows[n], time_integral = resolvents.eventual_outflow(weighted)
        if resolvents.floor:
            time_integral = resolvents.solve(resolvents.floor, weighted)
        self.latest = weighted, time_integral


class SymmetricSpace(KrylovSpace):
    """This space is orthonormal in K + floor·M, so Galerkin's projection of M gives real rates."""

    def __init__(self, resolvents: Resolvents, load: Array, room: int) -> None:
        super().__init__(resolvents, load, room)
        self._floor, self._load = self.system.time_scales.slow_rate, np.zeros(room)

    def _dual(self, vector: Array, weighted: Array) -> Array:
        return self.system.stiffness_times(vector) + self._floor * weighted

    def _record(self, weighted: Array) -> None:
        n, total = self.size, self.system.total
        self.mass[n, : n + 1] = self.mass[: n + 1, n] = total(self.basis[: n + 1] @ weighted)
        self._load[n] = total(self.load @ self.basis[n])

    def _solved(self) -> ProjectedSolution:
        inverse_rates, shapes = np.linalg.eigh(self.mass[: self.size, : self.size])
        lasting = inverse_rates > 1e-15 * inverse_rates.max(initial=0)
        inverse_rates, shapes = inverse_rates[lasting], shapes.T[lasting]
        amplitudes = shapes @ self._load[: self.size] / inverse_rates
        return ModalSolution(
            np.maximum(1 / inverse_rates - self._floor, 0), amplitudes[:, None] * shapes
        )


class LeanSpace(SymmetricSpace):
    """This space takes one solve and one vector for each direction, where those are dear.

    Its outflows and moments come from the projection itself. That conserves mass only as it
    converges, but loose solves do little harm. Each pole continues from its own last direction,
    so that a very slow mode, which fills those of the pole 0, does not crowd out the others.
    """

    _is_lean = True

    def __init__(self, resolvents: Resolvents, load: Array, room: int, tolerance: float) -> None:
        super().__init__(resolvents, load, room)
        poles = [0.0, *resolvents.shifts]
        self.check_every, self.checks_back, self._tolerance = 1, len(poles), tolerance
        # The first three give the shares, the mean times and the variances.
        self._poles = chain([0.0, 0.0], cycle(poles))
        self._last_of_pole: dict[float, int] = {}

    def grow(self) -> bool:
        resolvents, total, pole = self.resolvents, self.system.total, next(self._poles)
        last, self._last_of_pole[pole] = self._last_of_pole.get(pole), self.size
        right = self.load if last is None else self.system.mass_times(self.basis[last])
        if not self.size:
            moving = total(np.abs(resolvents.transient_part(right)).sum())
            if moving <= _STATIONARY * total(np.abs(right).sum()):
                return False
        share = _LATER_RESIDUAL if self.size else FIRST_RESIDUAL
        resolvents.allowed_error = share * self._tolerance
        return self._add(resolvents.solve(pole, right))

    def _overlaps(self, vector: Array) -> Array:
        return self.basis[: self.size] @ self._dual(vector, self.system.mass_times(vector))

    def _follow(self, weighted: Array, dual: Array) -> None:
        self._outflows[self.size] = self.system.steady_outflow(weighted, self.basis[self.size])

    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Return the modes' lifetimes, their shapes [direction][mode], and the projection of K."""
        masses, shapes = np.linalg.eigh(self.mass[: self.size, : self.size])
        energies = np.maximum(1 - self._floor * masses, np.finfo(float).eps)
        return masses / energies, shapes, energies

    def pending(self) -> Array:
        lifetimes, shapes, _ = self._spectrum()
        return (shapes * lifetimes) @ shapes.T @ self._outflows[: self.size]

    def moments(self) -> tuple[Array, Array]:
        lifetimes, shapes, energies = self._spectrum()
        amounts = self._load[: self.size] @ shapes / energies
        integrals = amounts * np.array([lifetimes**0, lifetimes, 2 * lifetimes**2]) @ shapes.T
        return integrals @ self._outflows[: self.size], integrals[0] @ self.basis[: self.size]


class ArnoldiSpace(KrylovSpace):
    """This space is orthonormal in M's diagonal, and projects K⁻¹M to H, so that du/dt = −H⁻¹u.

    Its first direction is (K + σM)⁻¹ load, so u(0) is H⁻¹ + σ times that. A projection of an
    operator that is not normal may have growing modes. They hold only its error, and are dropped.
    Where the resolvents have a floor, K + floor·M takes the place of K.
    """

    def __init__(self, resolvents: Resolvents, load: Array, room: int) -> None:
        super().__init__(resolvents, load, room)
        self._weights, self._first_norm = self.system.norm_weights(), 0.0
        self._shift, self._floor = resolvents.shift, resolvents.floor
        self._images, self._projection = np.empty_like(self.basis), np.zeros((room, room))

    def _dual(self, vector: Array, weighted: Array) -> Array:
        return self._weights * vector

    def _record(self, weighted: Array) -> None:
        assert self.latest
        n, total = self.size, self.system.total
        self._first_norm = self._first_norm or self._last_norm
        self._images[n], self.mass[n, n] = self._weights * self.latest[1], 1.0
        self._projection[: n + 1, n] = total(self.basis[: n + 1] @ self._images[n])
        self._projection[n, :n] = total(self._images[:n] @ self.basis[n])

    def _solved(self) -> ProjectedSolution:
        """Solve by H's eigenvectors or, if those are ill-conditioned, by its Schur form."""
        projection, shift = self._projection[: self.size, : self.size], self._shift
        first = self._first_norm * np.eye(self.size, 1).ravel()
        if not self.size:
            return ModalSolution(np.zeros(0), np.zeros((0, 0)))
        lifetimes, shapes = np.linalg.eig(projection)
        # Modes this fast are gone long before the earliest time.
        shortest = 1e-4 / shift
        if np.linalg.cond(shapes) < _ILL_CONDITIONED:
            lasting = (lifetimes.real > 0) & (np.abs(lifetimes) > shortest)
            amplitudes = np.linalg.solve(shapes, first)[lasting]
            rates = 1 / lifetimes[lasting] - self._floor
            return ModalSolution(rates, (amplitudes * (rates + shift))[:, None] * shapes.T[lasting])
        triangle, axes, kept = linalg.schur(
            projection,
            sort=lambda real, imaginary: real > 0 and np.hypot(real, imaginary) > shortest,
        )
        start, dropped = np.split(first @ axes, [kept])
        if len(dropped) and kept:
            blocks = triangle[:kept, :kept], -triangle[kept:, kept:], triangle[:kept, kept:]
            start = start + linalg.solve_sylvester(*blocks) @ dropped
        generator = np.linalg.inv(triangle[:kept, :kept]) - self._floor * np.eye(kept)
        return ExponentialSolution(generator, generator @ start + shift * start, axes[:, :kept])
