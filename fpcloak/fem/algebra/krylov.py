"""Project the problem on a few dozen directions, and solve the projection in time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpcloak.arrays import Array
from fpcloak.fem.algebra.resolvents import Resolvents, is_sealed_radial_box, slow_rate

# Beyond this condition number, a sum over eigenvectors cancels away too many digits.
_ILL_CONDITIONED = 1e6


class ProjectedSolution(ABC):
    """A projected solution gives its coordinates in a Krylov basis, as [time][direction]."""

    @abstractmethod
    def at(self, times: Array, derivative: int = 0) -> Array: ...


@dataclass(frozen=True, eq=False)
class ModalSolution(ProjectedSolution):
    """This projected solution is Σ e^(−rate·t)·mode, where rates and modes may be complex."""

    rates: np.ndarray
    modes: np.ndarray

    def at(self, times: Array, derivative: int = 0) -> Array:
        return (
            (np.exp(-np.outer(times, self.rates)) * (-self.rates) ** derivative) @ self.modes
        ).real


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
        return (
            np.array([linalg.expm(-time * self.generator) @ start for time in times]) @ self.axes.T
        )


@dataclass(frozen=True, eq=False)
class WindowedSolution(ProjectedSolution):
    """This projected solution joins several, each with its own basis and window of time.

    Each is blended linearly into the next, between its entry of ``ends`` and twice that time.
    """

    pieces: list[ProjectedSolution]
    sizes: list[int]
    ends: Array

    def at(self, times: Array, derivative: int = 0) -> Array:
        blended = np.clip(times / self.ends[:, None] - 1, 0, 1)
        shares = -np.diff(blended, axis=0, prepend=1, append=0)
        parts = [np.zeros((len(times), size)) for size in self.sizes]
        for part, piece, share in zip(parts, self.pieces, shares, strict=True):
            if (due := share > 0).any():
                found = piece.at(times[due], derivative)  # an earlier one has fewer directions
                part[due, : found.shape[1]] = share[due, None] * found
        return np.hstack(parts)


class KrylovSpace(ABC):
    """A Krylov space holds an orthonormal basis, and the problem's projection on it. Collective."""

    def __init__(self, resolvents: Resolvents, room: int) -> None:
        self.resolvents, self.operators, self.size = resolvents, resolvents.operators, 0
        self.basis = np.empty(
            (room, len(self.operators.load))
        )  # pages are claimed as they are filled
        self._duals = np.empty_like(self.basis)
        self.mass = np.zeros((room, room))  # of which u·mass·u is the square of a norm
        self.capacities = np.zeros((room, 2))
        self.pending = np.zeros((room, self.operators.sinks.size + 1))
        # The solution before the last few directions, unless the space is complete.
        self.earlier: ProjectedSolution | None = None
        self._projected: ProjectedSolution | None = None

    @abstractmethod
    def _dual(self, vector: Array, weighted: Array) -> Array:
        """Return the vector d for which d·x is the inner product of x with ``vector``.

        ``weighted`` is M·vector.
        """

    @abstractmethod
    def _record(self, weighted: Array, time_integral: Array) -> None:
        """Project the operators on the direction that was just added."""

    @abstractmethod
    def _solved(self) -> ProjectedSolution:
        """Solve the projected problem on the directions so far."""

    def projected(self) -> ProjectedSolution:
        """Return the projected problem's solution, which is kept until the space grows."""
        self._projected = self._projected or self._solved()
        return self._projected

    def extend(self, vector: Array) -> tuple[Array, Array] | None:
        """Orthonormalise a vector into a new direction v, and return M·v and K⁻¹M·v.

        Return None if the space holds the vector already.
        """
        operators, total, n = self.operators, self.operators.domain.total, self.size
        removed = 0.0
        for _ in range(2):  # the second pass removes the rounding of the first
            overlaps = total(self._duals[:n] @ vector)
            vector = self.resolvents.without_stationary_part(vector - overlaps @ self.basis[:n])
            removed += float(overlaps @ overlaps)
        weighted = operators.apply(operators.mass, vector)
        dual = self._dual(vector, weighted)
        squared = float(total(vector @ dual))
        # A window of time needs fewer digits than the whole range of rates does.
        if not squared > (1e-20 if self.resolvents.longest_stay else 1e-28) * removed:
            return None
        norm = np.sqrt(squared)
        self.basis[n], self._duals[n], weighted = vector / norm, dual / norm, weighted / norm
        self.capacities[n] = total(operators.capacities @ self.basis[n])
        self.pending[n], time_integral = self.resolvents.eventual_outflow(weighted)
        if self.resolvents.floor:
            time_integral = self.resolvents.slowest(weighted)
        self._record(weighted, time_integral)
        self.size, self._projected = n + 1, None
        return weighted, time_integral


class SymmetricSpace(KrylovSpace):
    """This space is orthonormal in K + floor·M, so Galerkin's projection of M gives real rates."""

    def __init__(self, resolvents: Resolvents, room: int) -> None:
        super().__init__(resolvents, room)
        self._floor, self._load = slow_rate(self.operators), np.zeros(room)
        if is_sealed_radial_box(self.operators):
            self.extend(self.operators.free)  # a constant test function conserves the mass exactly

    def _dual(self, vector: Array, weighted: Array) -> Array:
        return self.operators.apply(self.operators.stiffness, vector) + self._floor * weighted

    def _record(self, weighted: Array, time_integral: Array) -> None:
        n, total = self.size, self.operators.domain.total
        self.mass[n, : n + 1] = self.mass[: n + 1, n] = total(self.basis[: n + 1] @ weighted)
        self._load[n] = total(self.operators.load @ self.basis[n])

    def _solved(self) -> ProjectedSolution:
        inverse_rates, shapes = np.linalg.eigh(self.mass[: self.size, : self.size])
        lasting = inverse_rates > 1e-15 * inverse_rates.max(initial=0)
        inverse_rates, shapes = inverse_rates[lasting], shapes.T[lasting]
        amplitudes = shapes @ self._load[: self.size] / inverse_rates
        return ModalSolution(
            np.maximum(1 / inverse_rates - self._floor, 0), amplitudes[:, None] * shapes
        )


class ArnoldiSpace(KrylovSpace):
    """This space is orthonormal in M's diagonal, and projects K⁻¹M to H, so that du/dt = −H⁻¹u.

    Its first direction is (K + σM)⁻¹ load, so u(0) is H⁻¹ + σ times that. A projection of an
    operator that is not normal may have growing modes. They hold only its error, and are dropped.
    Where the resolvents have a floor, K + floor·M takes the place of K.
    """

    def __init__(self, resolvents: Resolvents, room: int, first: Array) -> None:
        super().__init__(resolvents, room)
        diagonal = self.operators.mass.getDiagonal()
        self._weights = np.abs(diagonal.array) * self.operators.norm_weights()
        self._shift, self._floor = resolvents.shift, resolvents.floor
        diagonal.destroy()
        self._images, self._projection = np.empty_like(self.basis), np.zeros((room, room))
        self._first_norm = np.sqrt(self.operators.domain.total(first @ (self._weights * first)))

    def _dual(self, vector: Array, weighted: Array) -> Array:
        return self._weights * vector

    def _record(self, weighted: Array, time_integral: Array) -> None:
        n, total = self.size, self.operators.domain.total
        self._images[n], self.mass[n, n] = self._weights * time_integral, 1.0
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
