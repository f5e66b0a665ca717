"""All times at once, by projecting the problem on a rational Krylov space.

Its poles are 0, which gives the late times and the exact totals, and one shift for the earliest.
The projected problem has a few dozen modes, each decaying as an exponential.
"""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.linear import Solver, shifted_solver
from fpcloak.fem.operators import Operators
from fpcloak.fem.radial.sizing import earliest_time

FACTORISATIONS = 2
_LARGEST_SPACE = 240
_CHECK_EVERY = 4


@dataclass(frozen=True, eq=False)
class Evolution:
    """u(t) = Σ e^(−rate·t)·mode, and the quantities that are linear in u.

    An *outflow* is the cumulative flux density at the walls' unknowns, then the trapped mass.
    """

    rates: Array
    modes: Array  # [mode][unknown of this rank]
    final_outflow: Array
    pending_outflow: Array  # [mode][entry]: what a mode has yet to deliver
    masses: Array  # [mode][in the box, in the core]
    waiting: Array  # ∫ pending outflow dt
    error: float
    unused_options: frozenset[str]  # of fem.petsc_options

    def decay(self, times: Array) -> Array:
        return np.exp(-np.outer(times, self.rates))

    def outflow(self, times: Array) -> Array:
        return self.final_outflow - self.decay(times) @ self.pending_outflow

    def trapping_rate(self, times: Array) -> Array:
        return self.decay(times) @ (self.rates * self.pending_outflow[:, -1])


class _KrylovSpace:
    """A basis that is orthonormal in K + floor·M, with the projections of all that is needed."""

    def __init__(self, operators: Operators, steady: Solver, floor: float, room: int) -> None:
        self.operators, self.steady, self.floor = operators, steady, floor
        self.energy = operators.shifted(floor)
        self.size = 0
        self.basis = np.empty((room, len(operators.load)))  # pages are claimed as they are filled
        self.mass = np.zeros((room, room))
        self.products = np.zeros((room, 3))  # with the load, and with the two capacities
        self.pending = np.zeros((room, operators.walls.size + 1))

    def extend(self, vector: Array) -> tuple[Array, Array] | None:
        """Add a direction v, and return M·v and K⁻¹M·v. None if the space holds it already."""
        operators, total, n = self.operators, self.operators.domain.total, self.size
        removed = 0.0
        for _ in range(2):  # the second pass removes the rounding of the first
            overlaps = total(self.basis[:n] @ operators.apply(self.energy, vector))
            vector = vector - overlaps @ self.basis[:n]
            removed += float(overlaps @ overlaps)
        weighted = operators.apply(operators.mass, vector)
        squared = float(total(vector @ operators.apply(self.energy, vector)))
        if not squared > 1e-28 * removed:
            return None
        self.basis[n], weighted = vector / np.sqrt(squared), weighted / np.sqrt(squared)
        self.mass[n, : n + 1] = self.mass[: n + 1, n] = total(self.basis[: n + 1] @ weighted)
        self.products[n] = total(
            np.r_[operators.load @ self.basis[n], operators.capacities @ self.basis[n]]
        )
        self.pending[n], lingering = eventual_outflow(operators, self.steady, weighted)
        self.size += 1
        return weighted, lingering

    def modes(self) -> tuple[Array, Array]:
        """The rates, and each mode in this basis, [mode][direction]."""
        inverse_rates, shapes = np.linalg.eigh(self.mass[: self.size, : self.size])
        lasting = inverse_rates > 1e-15 * inverse_rates.max(initial=0)
        inverse_rates, shapes = inverse_rates[lasting], shapes.T[lasting]
        amplitudes = shapes @ self.products[: self.size, 0] / inverse_rates
        return np.maximum(1 / inverse_rates - self.floor, 0), amplitudes[:, None] * shapes


def eventual_outflow(operators: Operators, steady: Solver, mass: Array) -> tuple[Array, Array]:
    """Where ``mass``, a load vector, leaves in the end, and its ∫u dt."""
    lingering = steady.solve(mass * operators.free)
    return operators.outflow(mass - operators.apply(operators.stiffness, lingering)), lingering


def evolve(operators: Operators, tolerance: float, size: int | None) -> Evolution:
    """Grow the space to ``size``, or until it changes by less than ``tolerance``. Collective."""
    scaled = operators.domain.scaled
    earliest, floor = earliest_time(scaled), float(scaled.half_sides.max() ** -2 / 4)
    checked_times = np.geomspace(earliest, max(scaled.times[-1], 3 / floor), 40)
    closed = not len(operators.sinks)  # then K is singular, and nothing ever leaves
    with (
        shifted_solver(operators, floor if closed else 0.0) as steady,
        shifted_solver(operators, 3 / earliest) as early,
    ):
        room = size or _LARGEST_SPACE
        space = _KrylovSpace(operators, steady, floor, room + 1)
        if closed:
            space.extend(operators.free)  # a constant test function conserves the mass exactly
        latest = space.extend(early.solve(operators.load * operators.free))
        previous, error = None, 1.0
        while latest is not None and space.size < room:
            weighted, lingering = latest
            latest = space.extend(lingering) if space.size % 2 else None
            latest = latest or space.extend(early.solve(weighted * operators.free))
            if (room - space.size) % _CHECK_EVERY == 0:
                rates, modes = space.modes()
                history = np.exp(-np.outer(checked_times, rates)) @ modes
                if previous is not None:
                    error = _change(space, history, previous)
                    if size is None and error < tolerance:
                        break
                previous = history
        if latest is None:  # the space holds the whole solution
            error = 0.0
        final, lingering = eventual_outflow(operators, steady, operators.load)
        waiting, _ = eventual_outflow(operators, steady, operators.apply(operators.mass, lingering))
        unused_options = steady.unused_options() & early.unused_options()
    space.energy.destroy()
    rates, modes = space.modes()
    n = space.size
    return Evolution(
        rates,
        modes @ space.basis[:n],
        final,
        modes @ space.pending[:n],
        modes @ space.products[:n, 1:],
        waiting,
        error,
        unused_options,
    )


def _change(space: _KrylovSpace, history: Array, previous: Array) -> float:
    """How far the last few directions moved the flux, the masses and (less strictly) u."""
    n, walls = space.size, space.operators.walls
    step = history.copy()
    step[:, : previous.shape[1]] -= previous
    outflow = step @ space.pending[:n]
    changes = [walls.arrival(outflow[:, :-1]), walls.totals(outflow[:, :-1]), outflow[:, -1]]
    norms = [((v @ space.mass[:n, :n]) * v).sum(axis=1) for v in (step, history)]
    changes += [step @ space.products[:n, 1:], 0.03 * np.sqrt(np.abs(norms[0]) / (1 + norms[1]))]
    return max(float(np.abs(change).max(initial=0)) for change in changes)
