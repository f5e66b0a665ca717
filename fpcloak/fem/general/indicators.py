"""Find where the error lies: in each cell, what the elements miss of u times its influence.

The influence of a place on the reported values is the solution z of the backward problem. A few
sums of those values with random signs stand for all of them.
"""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.resolvents import Resolvents
from fpcloak.fem.discretisation.elements import lagrange_element
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.fractions import NO_SHARE_ACROSS_A_BARRIER

_GOALS = 2
# A value at the time t is about this many times its Laplace transform at s = 3/t.
_EARLY_WEIGHT = 8.0


@dataclass(frozen=True, eq=False)
class Indicators:
    """The indicators estimate the share of the error in each cell of this rank.

    Below, ‖·‖ is the energy norm in the cell, and ′ marks the part of the highest degree.
    """

    missed: Array  # ‖u′‖‖z′‖
    unmatched: Array  # ‖u′‖‖z‖, which counts where the elements cannot follow the jump of P
    missed_below: Array | float = 0.0  # ``missed`` for the degree below, if that is known


def indicators(resolvents: Resolvents[Operators]) -> Indicators:
    """Return each cell's error indicators, from the steady and the earliest pole. Collective."""
    operators = resolvents.system
    energies, sums = CellEnergies(operators), 0.0
    for early, weight in ((False, 1.0), (True, _EARLY_WEIGHT)):
        u = resolvents.early(operators.load) if early else resolvents.steady(operators.load)
        rate = resolvents.shift / 3 if early else _mean_rate(resolvents, u)
        if not early:
            u = u + resolvents.stationary_part(operators.load)
        rough, _, rough_below = energies.of(operators.space.cell_values(u) * operators.scales)
        worth = _worth_of_sinks(resolvents) if resolvents.keeps_small_shares and not early else 1.0
        influences = [_influence(resolvents, early, rate, worth, seed) for seed in range(_GOALS)]
        parts = np.mean([energies.of(operators.space.cell_values(z)) for z in influences], axis=0)
        sums += weight * np.sqrt(parts * [rough, rough, rough_below])
    return Indicators(*np.asarray(sums))


def _mean_rate(resolvents: Resolvents[Operators], time_integral: Array) -> float:
    """Return one over the mean arrival time, but no less than the slowest rate that matters.

    It weighs the masses, so that the mean time's relative error counts.
    """
    operators = resolvents.system
    mean_time = float(operators.domain.total(operators.capacities[:1] @ time_integral)[0])
    unit = operators.domain.scaled.diffusion_time
    longest = max(unit, resolvents.longest_stay)
    return 1 / (longest if operators.pocket_count else min(max(mean_time, 1e-9 * unit), longest))


def _worth_of_sinks(resolvents: Resolvents[Operators]) -> Array:
    """Return each sink's weight in the goal, which is larger where its share is small.

    The relative error of a small share then counts a tenth as much as an absolute one.
    """
    operators = resolvents.system
    shares = operators.sinks.totals(resolvents.eventual_outflow(operators.load)[0][:-1])
    return 0.1 / np.where(shares > NO_SHARE_ACROSS_A_BARRIER, np.minimum(shares, 0.1), 0.1)


def _influence(
    resolvents: Resolvents[Operators], early: bool, rate: float, worth: Array | float, seed: int
) -> Array:
    """Return the backward solution z for one sum of the reported values with random signs."""
    operators, random = resolvents.system, np.random.default_rng(seed)
    sinks, bins = operators.sinks, operators.sinks.case.bins
    of_sinks, of_bins = (np.sign(random.random(size) - 0.5) for size in (len(sinks.names), bins))
    on_sinks, source = sinks.adjoint(sinks.combination(worth * of_sinks, of_bins / 2))
    # The masses in the box and in the core, at about the time that this pole stands for.
    source += rate * operators.capacities.sum(axis=0)
    z = operators.space.spread(sinks.dofs, on_sinks)
    source -= operators.apply(operators.stiffness, z, transposed=True)
    if early:
        source -= resolvents.shift * operators.apply(operators.mass, z, transposed=True)
    elif operators.pocket_count:  # there the backward problem needs a source with no mean
        source -= resolvents.mean_in_pockets(source)
    return z + resolvents.backward(source, early)


def _part_above(space: Space, degree: int) -> Array:
    """Return the matrix that subtracts from a cell's function its interpolant of ``degree``."""
    element = space.element.basix_element
    if degree < 1:
        return np.eye(element.dim) - 1 / element.dim
    lower = lagrange_element(2, degree).basix_element
    interpolant = lower.tabulate(0, element.points)[0, ..., 0] @ space.basis(lower.points)
    return np.eye(element.dim) - interpolant


class CellEnergies:
    """This measures the energy of functions in each cell of a 2D mesh, split by degree."""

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
        x, y = np.moveaxis(self._slopes @ values.T, 1, 0)
        (xx, xy), (_, yy) = self._tensor
        return np.maximum((xx * x * x + 2 * xy * x * y + yy * y * y).sum(axis=1), 0)
