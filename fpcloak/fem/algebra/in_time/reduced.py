"""Project the systems of one window on a basis, and grow that basis where the solution needs it.

The solution is u = held + Σ aᵢ vᵢ, and z = (1, a) are its coordinates. Galerkin's projection
conserves mass exactly, because the constant is among the directions vᵢ.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.in_time.held_outflow import HeldOutflow
from fpcloak.fem.algebra.in_time.interpolation import Window
from fpcloak.fem.algebra.in_time.radau import SmallSystem, StepPolynomials
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem

_DECADES_BETWEEN_POLES = 2.0
# A new direction need only point the right way, so an iterative solve may stop this early.
_LOOSE = 1e-6
# Of a vector that the basis holds, no more than this part is left after orthogonalising.
_DEPENDENT = 1e-9
# Corrections below this part of the largest of their kind wait for the next round.
_WORTH_ADDING = 1e-3
# What the basis misses of the very first load counts this much, since a point source is all detail.
_FIRST_JUMP = 1e-2


class ReducedWindow:
    """A reduced window holds a basis, and each of a window's systems projected on it.

    Its tables are [term][coordinate][entry], for M·v and K·v of each direction. Every method is
    collective.
    """

    def __init__(
        self, window: Window, systems: Sequence[LinearSystem], earliest: float, stack: ExitStack
    ) -> None:
        """Start a basis that resolves the times from ``earliest`` after the window's start on."""
        self.window, self.systems, self.earliest = window, systems, earliest
        self.middle = middle = systems[0]
        self._is_symmetric = all(system.is_symmetric for system in systems)
        # In this norm the mass of u is at most 1 if u is.
        weights = middle.norm_weights() + np.finfo(float).tiny
        self._norm = weights * middle.total((middle.capacities[0] ** 2 / weights).sum())
        self.solvers: list[LinearSolver] = []
        for shift in (poles := self._poles()):
            solver = middle.solver(shift, like=self.solvers[-1] if self.solvers else None)
            self.solvers.append(stack.enter_context(solver.closing()))
        self.poles, self._random = np.array(poles), np.random.default_rng(0)
        losses = sum(np.count_nonzero(system.loss_rates()) for system in systems)
        self._has_losses = middle.total(losses) or not middle.total(np.sum(middle.free == 0))
        self._outflow = HeldOutflow(middle, self.solvers[-1], poles[-1])
        self.taken_at_once = self._outflow.of_loads
        self._start_tables()
        self.add(np.array([middle.free * (middle.pockets == n) for n in self._pockets()]))
        self.add(np.array([middle.free]))

    def _poles(self) -> list[float]:
        """Return the shifts of the solves, from the earliest time to the window's length."""
        fastest = 3 / self.earliest
        slowest = min(max(3 / self.window.length, 10 * self.middle.time_scales.slow_rate), fastest)
        count = 1 + math.ceil(math.log10(fastest / slowest) / _DECADES_BETWEEN_POLES - 0.25)
        return np.geomspace(fastest, slowest, count).tolist()

    def _pockets(self) -> range:
        """Return the pockets, each of which keeps its own mass only if its constant is tested."""
        return range(self.middle.pocket_count)

    def _start_tables(self) -> None:
        """Fill in the first coordinate, which stands for the held values and the sources."""
        systems, nothing = self.systems, np.zeros(self.middle.own_size)
        self.basis = np.empty((0, len(nothing)))
        self.held = np.array([system.held + nothing for system in systems])
        self._held_loads = np.array(
            [system.mass_times(held) for system, held in zip(systems, self.held, strict=True)]
        )
        self._sources = np.array([nothing if s.source is None else s.source for s in systems])
        self._mass, self._stiffness = np.zeros((2, len(systems), 0, 1))
        self.readings = np.array(
            [[system.readings(held)] for system, held in zip(systems, self.held, strict=True)]
        )
        self.stored = self.taken_at_once(self._held_loads)[:, None]
        supplied = [
            system.steady_outflow(source, nothing) + system.supplied_outflow
            for system, source in zip(systems, self._sources, strict=True)
        ]
        self.flowing = self._outflow.sharpened(np.array(supplied), self._sources)[:, None]

    @property
    def small(self) -> SmallSystem:
        return SmallSystem(self._mass, self._stiffness, self.window.weights, self.window.edges[1:])

    def tested(self, loads: Array) -> Array:
        """Return the products of loads [load][unknown] with the basis, as [direction][load]."""
        return self.middle.total(self.basis @ loads.T)

    def norm(self, u: Array) -> float:
        """Return the norm in which the basis is orthonormal."""
        return math.sqrt(self.middle.total(u**2 @ self._norm))

    def roughly_evolved(self, load: Array) -> Array:
        """Return the coordinates of about what is left of a load at the window's end."""
        u = self._resolved(len(self.poles) - 1, load)
        return np.r_[1, self.middle.total(self.basis @ (self._norm * u))]

    def add(self, vectors: Array, least: float = 0.0) -> int:
        """Add and count the directions in which vectors leave the basis by more than ``least``."""
        if not len(vectors):
            return 0
        total = self.middle.total
        least = max(least, _DEPENDENT * math.sqrt(total((vectors**2 @ self._norm).sum())))
        for is_first in (True, False):  # the second pass removes the rounding of the first
            vectors = vectors - total(vectors * self._norm @ self.basis.T) @ self.basis
            squares, axes = np.linalg.eigh(total(vectors * self._norm @ vectors.T))
            floor = (
                max(least**2, _WORTH_ADDING**2 * squares[-1] * (least > 0)) if is_first else 0.25
            )
            if not (kept := squares > floor).any():
                return 0
            vectors = (axes[:, kept] / np.sqrt(squares[kept])).T @ vectors
        self._project(vectors)
        return len(vectors)

    def _project(self, new: Array) -> None:
        """Append orthonormal directions to the basis and to every table."""
        old, nothing = self.basis, np.zeros(new.shape[1])
        self.basis, total = np.vstack([old, new]), self.middle.total
        grown: list[list[Array]] = [[] for _ in range(5)]
        for term, system in enumerate(self.systems):
            loads = np.array([system.mass_times(vector) for vector in new])
            forces = np.array([system.stiffness_times(vector) for vector in new])
            for tables, table, images, first, times in (
                (grown[0], self._mass, loads, self._held_loads, system.mass_times),
                (grown[1], self._stiffness, forces, -self._sources, system.stiffness_times),
            ):
                columns = total(self.basis @ images.T)
                if self._is_symmetric:
                    beside = columns[: len(old)].T
                else:
                    beside = total(np.array([times(vector, True) for vector in new]) @ old.T)
                below = np.column_stack([total(new @ first[term]), beside])
                tables.append(np.hstack([np.vstack([table[term], below]), columns]))
            rows = [system.capacities, *([system.probes.matrix] if system.probes else [])]
            grown[2].append(total(np.vstack([each @ new.T for each in rows]).T))
            grown[3].append(self.taken_at_once(loads))
            if self._has_losses:
                plain = np.array([system.steady_outflow(nothing, each) for each in new])
                grown[4].append(self._outflow.sharpened(plain, -forces))
            else:  # all leaves through the unknowns that are held
                grown[4].append(self.taken_at_once(-forces))
        self._mass, self._stiffness, readings, stored, flowing = map(np.array, grown)
        self.readings = np.concatenate([self.readings, readings], axis=1)
        self.stored = np.concatenate([self.stored, stored], axis=1)
        self.flowing = np.concatenate([self.flowing, flowing], axis=1)

    def carried(self, after: LinearSystem, z: Array) -> Array:
        """Return the load that the coordinates z at the window's end give the system ``after``."""
        moving, weights = z[1:] @ self.basis, self.window.weights(np.array(self.window.length))
        if after is self.middle:  # which has the same unknowns, and then a product is quicker
            return self._images((weights[:, None] * z)[None], np.zeros((1, len(weights), len(z))))[
                0
            ]
        each = zip(self.systems, self.held, strict=True)
        return weights @ np.array([after.carried(one, moving + z[0] * held) for one, held in each])

    def follow(self, load: Array, count: int) -> None:
        """Add ``count`` directions of a load's rational Krylov space, for the window's middle."""
        for turn in range(count):
            vector = self._resolved(turn % len(self.poles), load)
            if not self.add(vector[None]) and turn >= len(self.poles):
                return
            load = self.middle.mass_times(self.basis[-1])

    def follow_sources(self, count: int) -> None:
        """Add directions for what the sources bring."""
        load = self._sources.sum(axis=0) - self.poles[0] * self._held_loads.sum(axis=0)
        if self.middle.total(np.abs(load).sum()):
            self.follow(load, count)

    def importance(self, elapsed: Array, ages: Array) -> Array:
        """Return how much an error counts at times since the window's start, and since 0.

        It is 1, except before the earliest time after either.
        """
        since_0 = (ages + elapsed) / self.middle.time_scales.earliest
        return np.minimum(np.minimum(elapsed / self.earliest, since_0), 1) ** 3

    def correct(
        self, path: StepPolynomials, loads: Array, ages: Array, count: int, least: float
    ) -> int:
        """Add the corrections that the residual of a solution calls for, and count them.

        The ``path`` has z as [step][node][coordinate][column], and ``loads`` [column][unknown] is
        what it should have begun with, at the times ``ages``. Each pole corrects ``count`` random
        sums of residuals.
        """
        rule, widths = path.rule, np.diff(path.edges)
        weights = self.window.weights(path.times)
        mixes = self._random.standard_normal((min(count, len(loads)), len(loads)))
        importance = self.importance(path.edges[1:, None], ages)
        mixes *= np.maximum(
            self.importance(np.array(self.earliest), ages) * (ages > 0), _FIRST_JUMP
        )
        begun = np.einsum("j,ec,mc->mje", weights[0, 0], path.values[0, 0], mixes)
        missed = self._images(begun, 0 * begun) - mixes @ loads
        residuals = [(0, missed)]
        nearest = np.abs(np.log(np.outer(widths, self.poles) / 2)).argmin(axis=1)
        for pole in range(len(self.poles)):
            # The slowest pole also takes what is left in the end of every earlier residual.
            counts = importance * ((nearest == pole) | (pole == len(self.poles) - 1))[:, None]
            shape = (count, len(widths), len(rule.slopes), len(loads))
            mixes = self._random.standard_normal(shape) * counts[:, None]
            mixes *= rule.integrals[-1, :, None]
            of_mass = np.einsum("in,msic->msnc", rule.slopes, mixes)
            of_stiffness = np.insert(mixes * widths[:, None, None], 0, 0, axis=2)
            sums = (
                np.einsum(
                    "snj,msne->mje",
                    weights,
                    np.einsum("snec,msnc->msne", path.values, each),
                    optimize=True,
                )
                for each in (of_mass, of_stiffness)
            )
            residuals += [(pole, self._images(*sums))] if counts.any() else []
        residuals.append((len(self.poles) - 1, self._accumulated(path, loads, importance, count)))
        return sum(
            self.add(np.array([self._resolved(pole, each) for each in some]), least)
            for pole, some in residuals
        )

    def _accumulated(
        self, path: StepPolynomials, loads: Array, importance: Array, count: int
    ) -> Array:
        """Return random sums of the residual since the start, which is what the outflow misses."""
        weights, rule = self.window.weights(path.times), path.rule
        mixes = self._random.standard_normal((count, *importance.shape)) * importance**2
        later = np.cumsum(mixes[:, ::-1], axis=1)[:, ::-1] * np.diff(path.edges)[:, None]
        at_ends = np.einsum("sec,msc->mse", path.values[:, -1], mixes)
        at_stages = np.einsum("siec,msc->msie", path.values[:, 1:], later)
        of_mass = np.einsum("sj,mse->mje", weights[:, -1], at_ends)
        by_stage = weights[:, 1:] * rule.integrals[-1, :, None]
        of_stiffness = np.einsum("sij,msie->mje", by_stage, at_stages, optimize=True)
        return self._images(of_mass, of_stiffness) - mixes.sum(axis=1) @ loads

    def _images(self, of_mass: Array, of_stiffness: Array) -> Array:
        """Return Σ M z + K z′ − f over the terms, from z and z′ as [sum][term][coordinate]."""
        found = of_mass[..., 0] @ self._held_loads - of_stiffness[..., 0] @ self._sources
        for term, system in enumerate(self.systems):
            for part, times in (
                (of_mass, system.mass_times),
                (of_stiffness, system.stiffness_times),
            ):
                if part.any():
                    found += [times(vector) for vector in part[:, term, 1:] @ self.basis]
        return found

    def _resolved(self, pole: int, load: Array) -> Array:
        """Return σ(K + σM)⁻¹ load, which is about what becomes of a load within the time 1/σ."""
        solved = self.solvers[pole].solve(load * self.middle.free, allowed_error=_LOOSE)
        return self.poles[pole] * solved * self.middle.free
