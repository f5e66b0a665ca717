"""Find a network's evolution as decaying modes, by Galerkin's method in a rational Krylov space."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain, cycle

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.network_solver import NetworkSolver
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.pores import pores_of

_MOST_MODES = 80
# The fastest pole is this over the earliest time, and the others are so many times slower in turn.
_FASTEST_POLE, _POLE_RATIO = 3.0, 100.0
# In tolerances: what further modes may still change in the outflow and in the density, and the
# residuals of the solves that give the final shares and of the others.
_OUTFLOW, _DENSITY, _FIRST_RESIDUAL, _LATER_RESIDUAL = 0.02, 0.3, 1e-5, 1e-3
# Where sinks are dense, the curves begin this many times before the mean time.
_BEFORE_THE_MEAN = 30.0


@dataclass(frozen=True, eq=False)
class NetworkModes:
    """These modes give u = stationary + Σ shape·exp(−rate·t) on a network, in the solvers' units.

    ``outflows`` [mode][outlet] and ``masses`` [mode] are those of the shapes, on all ranks.
    ``errors`` is what the last modes changed in the outflow, and in the density as ∫|ΔP|.
    """

    network: Network
    rates: Array
    shapes: Array
    outflows: Array
    masses: Array
    stationary: Array
    at_once: Array
    exit_times: Array
    earliest: float
    errors: Array
    poles: int = 0
    unused_options: frozenset[str] = frozenset()

    def u(self, time: float) -> Array:
        """Return u at this rank's nodes, at one time."""
        return np.exp(-self.rates * time) @ self.shapes + self.stationary

    def mass(self, times: Array) -> Array:
        """Return the mass in the network at each time."""
        stationary_mass = self.network.slab.total(self.network.capacity @ self.stationary)
        return np.exp(-np.outer(times, self.rates)) @ self.masses + stationary_mass

    def integral(self, end: float, power: int) -> Array:
        """Return ∫ tᵖ u dt from 0 to ``end`` at each node, where p is ``power``: 0 or 1."""
        from scipy.special import gammainc

        factors = gammainc(power + 1, self.rates * end) / self.rates ** (power + 1)
        return factors @ self.shapes + self.stationary * end ** (power + 1) / (power + 1)

    def absorbed(self, times: Array, outlets: slice) -> Array:
        """Return the mass that these outlets have taken by each time, as [time][outlet]."""
        return _until(times, self.rates) @ self.outflows[:, outlets] + self.at_once[outlets]

    def rate(self, times: Array, outlets: slice) -> Array:
        """Return the rate at which these outlets take mass, as [time][outlet]."""
        return np.exp(-np.outer(times, self.rates)) @ self.outflows[:, outlets]

    def moments(self, outlets: slice) -> Array:
        """Return ∫ tᵏ dA for k = 0, 1 and 2, as [k][outlet], where A is the absorbed mass."""
        factors = np.array([[1], [1], [2]]) / self.rates ** np.array([[1], [2], [3]])
        return factors @ self.outflows[:, outlets] + np.outer([1, 0, 0], self.at_once[outlets])


def _until(times: Array, rates: Array) -> Array:
    """Return ∫ exp(−rate·t) dt from 0 to each time, as [time][mode]."""
    return -np.expm1(-np.outer(times, rates)) / rates


def draining_modes(
    network: Network, load: Array, at_once: Array, scaled: ScaledCase, step: Callable[[], None]
) -> NetworkModes:
    """Return the modes and exit times of a network in which every part has a sink. Collective."""
    modes, total = _without_modes(network, scaled), network.slab.total
    if not network.unknowns:
        return modes
    with ExitStack() as stack:
        space = _Space(network, load, 0.0, scaled, stack, step)
        exit_times = space.solvers[0].solve(network.capacity, space.tolerance * _FIRST_RESIDUAL)
        modes = replace(modes, exit_times=exit_times, at_once=at_once)
        if not total(np.abs(load).sum()):
            return modes
        mean_time = total(exit_times @ load) / total(load.sum())
        cell_time = network.slab.spacing.max() ** 2 * scaled.diffusion_time / 2
        onset = max(mean_time / _BEFORE_THE_MEAN, cell_time)
        return space.evolved(replace(modes, earliest=min(modes.earliest, onset)), 1 / mean_time)


def sealed_modes(
    network: Network, load: Array, _: Array, scaled: ScaledCase, step: Callable[[], None]
) -> NetworkModes:
    """Return the modes and the stationary u of a network in which no part has a sink.

    Collective.
    """
    pores, total = pores_of(network.medium), network.slab.total
    part = network.at_nodes(network.slab.of_voxels(pores.part))
    masses, capacities = (
        total(np.bincount(part, v, pores.count)) for v in (load, network.capacity)
    )
    modes = replace(_without_modes(network, scaled), stationary=masses[part] / capacities[part])
    excess = load - network.capacity * modes.stationary
    if total(np.abs(excess).sum()) <= 1e-10 * masses.sum():
        return modes
    with ExitStack() as stack:
        space = _Space(network, excess, scaled.slow_rate, scaled, stack, step)
        return space.evolved(modes, scaled.slow_rate)


def _without_modes(network: Network, scaled: ScaledCase) -> NetworkModes:
    """Return the evolution of a network that holds no mass, and so has no modes."""
    none, outlets = np.empty(0), network.outlets.shape[0]
    return NetworkModes(
        network,
        rates=none,
        shapes=np.empty((0, network.size)),
        outflows=np.empty((0, outlets)),
        masses=none,
        stationary=np.zeros(network.size),
        at_once=np.zeros(outlets),
        exit_times=np.full(network.size, np.nan),
        earliest=earliest_time(scaled),
        errors=np.zeros(2),
    )


class _Space:
    """This rational Krylov space has a basis orthonormal in K + pole·M, for its slowest pole."""

    def __init__(
        self,
        network: Network,
        load: Array,
        pole: float,
        scaled: ScaledCase,
        stack: ExitStack,
        step: Callable[[], None],
    ) -> None:
        self.network, self.load, self.pole, self.scaled = network, load, pole, scaled
        self.settings, self.total = scaled.case.fem, network.slab.total
        self.tolerance, self._stack, self._step = self.settings.tolerance or 0.0, stack, step
        self.solvers = [self._solver(pole)]
        most = self.settings.krylov_size or _MOST_MODES
        self._basis, self._mass = np.empty((most, network.size)), np.zeros((most, most))
        self._loads, self._masses = np.zeros((2, most))
        self._outflows, self.size = np.zeros((most, network.outlets.shape[0])), 0

    def _solver(self, pole: float) -> NetworkSolver:
        solver = NetworkSolver(self.network, pole * self.network.capacity, self.settings)
        return self._stack.enter_context(solver.closing())

    def evolved(self, modes: NetworkModes, slow_rate: float) -> NetworkModes:
        """Return a copy of ``modes`` with as many decaying modes as the tolerance needs."""
        pole = _FASTEST_POLE / modes.earliest
        while pole > _POLE_RATIO**0.5 * slow_rate or len(self.solvers) == 1:
            self.solvers.append(self._solver(pole))
            pole /= _POLE_RATIO
        times = np.geomspace(modes.earliest, 1000 * max(1 / slow_rate, modes.earliest), 60)
        errors, before = np.ones(2), []
        # The first three give the shares, the mean times and the variances.
        for solver in chain(self.solvers[:1] * 2, cycle(self.solvers)):
            if not self._extend(solver):
                errors = np.zeros(2)
                break
            before.append(self._probes(times))
            if self.size > len(self.solvers):
                errors = self._changes(before[-1], before[-1 - len(self.solvers)])
            del before[: -len(self.solvers)]
            is_enough = (errors <= self.tolerance * np.array([_OUTFLOW, _DENSITY])).all()
            if self.size == len(self._basis) or (is_enough and not self.settings.krylov_size):
                break
        rates, amplitudes = self._spectrum()
        return replace(
            modes,
            rates=rates,
            shapes=amplitudes @ self._basis[: self.size],
            outflows=amplitudes @ self._outflows[: self.size],
            masses=amplitudes @ self._masses[: self.size],
            errors=errors,
            poles=len(self.solvers),
            unused_options=self.solvers[0].unused_options(),
        )

    def _extend(self, solver: NetworkSolver) -> bool:
        """Add one direction by this solver. Return False if the space is complete without it."""
        self._step()
        network, size, total = self.network, self.size, self.total
        basis, multiply = self._basis[:size], self.solvers[0].multiply
        right = network.capacity * basis[-1] if size else self.load
        vector = solver.solve(
            right, self.tolerance * (_LATER_RESIDUAL if size else _FIRST_RESIDUAL)
        )
        image = multiply(vector)
        energy = total(vector @ image)
        for _ in range(2):
            vector -= total(basis @ image) @ basis
            image = multiply(vector)
        if (left := total(vector @ image)) <= 1e-20 * energy:
            return False
        self._basis[size] = vector = vector / np.sqrt(left)
        masses = network.capacity * vector
        overlaps = total(self._basis[: size + 1] @ masses)
        self._mass[size, : size + 1] = self._mass[: size + 1, size] = overlaps
        self._loads[size], self._masses[size] = total(np.array([self.load @ vector, masses.sum()]))
        self._outflows[size] = total(network.outlets @ vector)
        self.size += 1
        return True

    def _spectrum(self) -> tuple[Array, Array]:
        """Return the projected problem's rates, and its shapes as [mode][vector of the basis]."""
        lifetimes, vectors = np.linalg.eigh(self._mass[: self.size, : self.size])
        lifetimes = np.maximum(lifetimes, 1e-17 * lifetimes[-1])
        rates = np.maximum(1 / lifetimes - self.pole, 1e-12 * self.pole)
        return rates, (vectors * (self._loads[: self.size] @ vectors) / lifetimes).T

    def _probes(self, times: Array) -> tuple[Array, Array]:
        """Return the outflows by these times, and the coordinates of u at the output times."""
        rates, amplitudes = self._spectrum()
        coordinates = np.exp(-np.outer(self.scaled.times, rates)) @ amplitudes
        return _until(times, rates) @ amplitudes @ self._outflows[: self.size], coordinates

    def _changes(self, latest: tuple[Array, Array], earlier: tuple[Array, Array]) -> Array:
        """Return how far the outflow and the density moved between two results of ``_probes``.

        The density's change is relative, unless little is left of it.
        """
        mass, change = self._mass[: self.size, : self.size], latest[1].copy()
        change[:, : earlier[1].shape[1]] -= earlier[1]
        of_change, of_u = (
            np.abs(((each @ mass) * each).sum(axis=1)) for each in (change, latest[1])
        )
        of_even_density = 1 / self.total(self.network.capacity.sum())
        density = np.sqrt((of_change / np.maximum(of_u, of_even_density)).max())
        return np.array([np.abs(latest[0] - earlier[0]).sum(axis=1).max(), density])
