"""Find where the error lies: in each cell, what the elements miss of u times its influence.

The influence of a place on the reported values is the solution z of the backward problem. A few
sums of those values with random signs stand for all of them.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import basix
import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.resolvents import Resolvents
from fpcloak.fem.discretisation.elements import lagrange_element
from fpcloak.fem.discretisation.operators import MeshSystem, Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.fractions import NO_SHARE_ACROSS_A_BARRIER
from fpcloak.fem.readout.permeation import flux_scale, mass_scale
from fpcloak.fem.readout.solution_fields import MeshFields

_GOALS = 2
# A value at the time t is about this many times its Laplace transform at s = 3/t.
_EARLY_WEIGHT = 8.0
# A small steady flux counts as it would after so many times of diffusion.
_LONGEST_STEADY = 100.0
# The relative error in energy that an iterative solve may leave, where it only serves indicators.
_ROUGHLY = 3e-4
_CELLS_IN_CACHE = 256


@dataclass(frozen=True, eq=False)
class Indicators:
    """The indicators estimate the share of the error in each cell of this rank.

    Below, ‖·‖ is the energy norm in the cell, and ′ marks the part of the highest degree.
    """

    missed: Array  # ‖u′‖‖z′‖
    unmatched: Array  # ‖u′‖‖z‖, which counts where the elements cannot follow the jump of P
    missed_below: Array | float = 0.0  # ``missed`` for the degree below, if that is known
    rough: Array | float = 0.0  # ‖u′‖, if that is known


def indicators(resolvents: Resolvents[MeshSystem], fields: MeshFields) -> Indicators:
    """Return each cell's error indicators, from the steady and the earliest pole. Collective."""
    system = resolvents.system
    if system.may_relax:
        resolvents.allowed_error = _ROUGHLY
    states = [(CellEnergies(part), part, own) for part, own in system.mobile_parts]
    sums, read = np.zeros((4, len(system.domain.cells))), _read_from_u(system, fields)
    for early, weight in ((False, 1.0), (True, _EARLY_WEIGHT)):
        if fields.evolution.is_fed:
            u, rate = _with_reservoirs(resolvents, fields.evolution, early)
        else:
            u, rate = _of_a_pulse(resolvents, early)
        has_shares = resolvents.keeps_small_shares and not (early or fields.evolution.is_fed)
        worth, masses = _worth_of_sinks(resolvents) if has_shares else 1.0, rate * read
        influences = [_influence(resolvents, early, masses, worth, seed) for seed in range(_GOALS)]
        for energies, part, own in states:
            rough, _, rough_below = energies.of(part.space.cell_values(u[own]) * part.scales)
            felt = np.mean([energies.of(part.space.cell_values(z[own])) for z in influences], 0)
            sums += weight * np.sqrt([*(felt * [rough, rough, rough_below]), rough])
    return Indicators(*sums)


def _of_a_pulse(resolvents: Resolvents[MeshSystem], early: bool) -> tuple[Array, float]:
    """Return the transform of u at one pole, and one over the time that it stands for."""
    load = resolvents.system.load
    if early:
        return resolvents.early(load), resolvents.shift / 3
    u = resolvents.steady(load)
    return u + resolvents.stationary_part(load), _mean_rate(resolvents, u)


def _with_reservoirs(
    resolvents: Resolvents[MeshSystem], evolution: Evolution, early: bool
) -> tuple[Array, float]:
    """Return what ``_of_a_pulse`` does for a case with reservoirs, relative to its amounts."""
    system, scaled, shift = resolvents.system, resolvents.system.domain.scaled, resolvents.shift
    assert system.source is not None
    mass, held = mass_scale(evolution, scaled), np.asarray(system.held)
    if early:
        right = system.load + system.source / shift - system.mass_times(held)
        return (resolvents.early(right) + held / shift) / mass, shift / 3
    longest = max(scaled.times[-1], _LONGEST_STEADY * scaled.diffusion_time)
    of_steady = min(1 / flux_scale(evolution, scaled), longest / mass)
    of_transient = 1 / max(mass, abs(evolution.capacities[-1, 0]))
    u = of_steady * evolution.stationary_part + of_transient * evolution.time_integral
    return u, 1 / max(of_steady * mass, scaled.diffusion_time)


def _read_from_u(operators: MeshSystem, fields: MeshFields) -> Array:
    """Return the vector that sums the masses in the box and the core, and the relative signals.

    Those of regions are left out, since they converge as the masses do.
    """
    scaled, (of_all, in_core, *by_state) = operators.domain.scaled, operators.capacities
    # Every other state counts twice, so that a shift of mass between them shows.
    masses = of_all + in_core + sum(by_state[1::2])
    if not ((signals := fields.signals) and operators.probes):
        return masses
    counts = [probe.spacing < np.inf for probe in scaled.probes.values()]
    mass = mass_scale(fields.evolution, scaled)
    return masses + (counts * signals.rows.units * mass / signals.scales) @ operators.probes.matrix


def _mean_rate(resolvents: Resolvents[MeshSystem], time_integral: Array) -> float:
    """Return one over the mean arrival time, but no less than the slowest rate that matters.

    It weighs the masses, so that the mean time's relative error counts.
    """
    operators = resolvents.system
    mean_time = float(operators.domain.total(operators.capacities[:1] @ time_integral)[0])
    unit = operators.domain.scaled.diffusion_time
    longest = max(unit, resolvents.longest_stay)
    return 1 / (longest if operators.pocket_count else min(max(mean_time, 1e-9 * unit), longest))


def _worth_of_sinks(resolvents: Resolvents[MeshSystem]) -> Array:
    """Return each sink's weight in the goal, which is larger where its share is small.

    The relative error of a small share then counts a tenth as much as an absolute one.
    """
    operators = resolvents.system
    shares = operators.sinks.totals(resolvents.eventual_outflow(operators.load)[0][:-1])
    return 0.1 / np.where(shares > NO_SHARE_ACROSS_A_BARRIER, np.minimum(shares, 0.1), 0.1)


def _influence(
    resolvents: Resolvents[MeshSystem], early: bool, masses: Array, worth: Array | float, seed: int
) -> Array:
    """Return the backward solution z for one sum of the reported values with random signs."""
    operators, random = resolvents.system, np.random.default_rng(seed)
    sinks, bins = operators.sinks, operators.sinks.case.bins
    of_sinks, of_bins = (np.sign(random.random(size) - 0.5) for size in (len(sinks.names), bins))
    # In 3D the bins are too many for one sum, and have a tolerance of their own.
    of_bins = of_bins / 2 if operators.domain.scaled.dimension == 2 else np.zeros(bins**2)
    z, source = operators.influences(worth * of_sinks, of_bins)
    source += masses
    source -= operators.stiffness_times(z, transposed=True)
    if early:
        source -= resolvents.shift * operators.mass_times(z, transposed=True)
    elif operators.pocket_count:  # there the backward problem needs a source with no mean
        source -= resolvents.mean_in_pockets(source)
    return z + resolvents.backward(source, early)


def _part_above(space: Space, degree: int) -> Array:
    """Return the matrix that subtracts from a cell's function its interpolant of ``degree``."""
    element = space.element.basix_element
    if degree < 1:
        return np.eye(element.dim) - 1 / element.dim
    lower = lagrange_element(2, degree).basix_element
    if space.domain.scaled.dimension == 3:
        # Only even nodes keep a function that is constant across a needle constant across it.
        variant = basix.LagrangeVariant.equispaced
        lower = basix.create_element(lower.family, element.cell_type, degree, variant)
    interpolant = lower.tabulate(0, element.points)[0, ..., 0] @ space.basis(lower.points)
    return np.eye(element.dim) - interpolant


class CellEnergies:
    """This measures the energy of functions in each cell of a mesh, split by degree."""

    def __init__(self, operators: Operators) -> None:
        space, forms = operators.space, operators.forms
        slopes = space.element.basix_element.tabulate(1, forms.points)[1:, ..., 0]
        highest, two_highest = (slopes @ _part_above(space, space.degree - n) for n in (1, 2))
        self._slopes = np.array([highest, slopes, two_highest])
        tensor = operators.values.conductivity * forms.weights[:, None, None]
        self._tensor = np.ascontiguousarray(tensor.transpose(2, 3, 1, 0))

    def of(self, values: Array) -> Array:
        """Return ∫ wD ∇v·∇v in each cell, as [3][cell], for three parts v of a function.

        They are its highest degree, the whole function, and its two highest degrees.
        """
        energies = np.empty((3, len(values)))
        for start in range(0, len(values), _CELLS_IN_CACHE):
            cells = slice(start, start + _CELLS_IN_CACHE)
            slopes = np.moveaxis(self._slopes @ values[cells].T, 1, 0)
            terms = (
                (1 + (a < b)) * self._tensor[a, b, :, cells] * slopes[a] * slopes[b]
                for a, b in combinations_with_replacement(range(len(slopes)), 2)
            )
            energies[:, cells] = np.sum(sum(terms), axis=1)
        return np.maximum(energies, 0)
