"""These laws say by which of two spheres a path leaves their gap, when, and how far it has turned.

The radius is a diffusion of its own, and the direction is Brownian motion on the sphere, run on
the *clock* ∫D_φ/r² dt. Backward equations on a fine radial grid give, for each side, the chance,
three moments of the time, and the two means that decide how a direction is remembered.
A small family of laws is fitted to those.

Under an aligned clock, time passes at the pace h = 1 + A(r)·Y along the same path, where Y is the
second harmonic of the direction. One more backward equation gives the mean of ∫A·Y dt.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.numerics.jit import Kernel, inlined

# Columns of a law. With E exponential and X = max(E − THRESHOLD, 0), the time is
# TIME + TIME_SLOPE·X and the clock is CLOCK + CLOCK_SLOPE·X.
# An aligned clock multiplies that time by 1 + ALIGNMENT·(Y at the start + Y at the end).
CHANCE, THRESHOLD, TIME, TIME_SLOPE, CLOCK, CLOCK_SLOPE, ALIGNMENT, COLUMNS = range(8)
QUANTILES = 32
# They crowd at the ends, where the time spent falls to nothing linearly.
_LEVELS = np.maximum(np.sin(np.linspace(0, np.pi / 2, QUANTILES + 1)) ** 2, 1e-6)

_HUGE = 1e100
# A longer mean time [L²/D0] is for ever.
_FOREVER = 1e20
# After the first of these clocks a direction is forgotten, and the second fits single precision.
_MIXING_CLOCK, _LONGEST_CLOCK = 50.0, 1e30


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """The radius as a birth–death process on vertices, exact for a constant drift in each cell."""

    radius: Array
    outward: Array  # rates of jumping to the neighbours
    inward: Array
    turning: Array  # (d − 1)·D_φ/r², the rate at which a direction is forgotten
    inner_share: Array  # of the time at a vertex, the part spent on its inner side
    anisotropy: Array  # A = (d − 1)(D_r − D_φ)/tr D under an aligned clock, and otherwise 0
    dimension: int

    @classmethod
    def from_cells(cls, cells: Array, dimension: int, aligned: bool = False) -> "RadialGrid":
        """Build the grid from the radial cells between its vertices.

        The rows of ``cells`` are the inner radius, the width, D_r, D_φ, and ln(r^(d−1) w D_r) at
        each end.
        """
        start, width, radial, tangential, low, high = cells
        rise = high - low
        jump = np.clip(np.r_[0, low[1:] - high[:-1], 0], -200, 200)
        outer_side, inner_side = np.exp(jump[:-1] / 2), np.exp(-jump[1:] / 2)
        mass_out = np.r_[outer_side * width / radial * _hat(rise), 0]
        mass_in = np.r_[0, inner_side * width / radial * _hat(-rise)]
        mass, across = mass_out + mass_in, (dimension - 1) * tangential

        def at_vertices(values: Array) -> Array:
            return (mass_out * np.r_[values, 0] + mass_in * np.r_[0, values]) / mass

        return cls(
            np.r_[start, start[-1] + width[-1]],
            np.r_[outer_side * _bernoulli(-rise) / width, 0] / mass,
            np.r_[0, inner_side * _bernoulli(rise) / width] / mass,
            at_vertices(across / (start + width / 2) ** 2),
            mass_in / mass,
            at_vertices(aligned * (dimension - 1) * (radial - tangential) / (radial + across)),
            dimension,
        )


def _bernoulli(x: Array) -> Array:
    """Return the Bernoulli function x/(eˣ − 1), which is 1 at 0."""
    x = np.where(x == 0, 1e-300, np.minimum(x, 300))
    return x / np.expm1(x)


def _hat(x: Array) -> Array:
    """Return 1/(1 − e⁻ˣ) − 1/x, the share of a cell's mass that goes to one of its vertices."""
    safe = np.where(np.abs(x) < 1e-4, 1.0, x)
    exact = -1 / np.expm1(np.minimum(-safe, 300)) - 1 / safe
    return np.where(np.abs(x) < 1e-4, 0.5 + x / 12, exact)


def _backward(outward: Array, inward: Array, killing: Array, source: Array) -> tuple[Array, Array]:
    """Solve (outward + inward + killing)·f − outward·f₊ − inward·f₋ = source, with f = 0 outside.

    It returns the pivots too. Nothing is subtracted, so chances of 1e-100 keep their digits.
    """
    solution, pivots = np.empty_like(source), np.empty_like(source)
    leak, carried = 1.0, 0.0
    for i in range(len(source)):
        leak = killing[i] + inward[i] * leak
        pivots[i] = leak + outward[i]
        carried = solution[i] = min((source[i] + inward[i] * carried) / pivots[i], _HUGE)
        leak /= pivots[i]
    for i in range(len(source) - 2, -1, -1):
        solution[i] += outward[i] / pivots[i] * solution[i + 1]
    return solution, pivots


@cache
def _backward_kernel() -> Kernel:
    return Kernel(_backward, "backward", error_model="numpy")


def exit_statistics(
    grid: RadialGrid, low: int, start: int, high: int
) -> tuple[Array, Array, float]:
    """Return the laws of a hop from the vertex ``start`` to the vertex ``low`` or ``high``.

    ``low`` = −1 means that there is no inner exit. The laws are [inner, outer][column]. After them
    comes where the path is meanwhile: quantiles of its radius [inner, outer][quantile], and the
    share of its time on the inner side of ``start``.
    """
    laws, (quantiles, inner_share) = (
        _laws(grid, low, start, high),
        _occupation(grid, low, start, high),
    )
    # Any long clock gives a hop that forgets its direction the right end. But a snapshot takes
    # a part of the clock, which must then have run at about its true rate.
    usual_radius = quantiles[int(inner_share < 0.5), QUANTILES // 2]
    rate = np.interp(usual_radius, grid.radius, grid.turning)
    forgets = laws[:, CLOCK] >= _MIXING_CLOCK
    true_clocks = np.minimum(rate * laws[forgets, TIME:CLOCK], _LONGEST_CLOCK)
    laws[forgets, CLOCK:ALIGNMENT] = np.maximum(true_clocks, [_MIXING_CLOCK, 0])
    return laws, quantiles, inner_share


def _laws(grid: RadialGrid, low: int, start: int, high: int) -> Array:
    """Return the laws [inner, outer][column] of a hop, from the backward equations on the grid."""
    solve, inside, here = _backward_kernel(), slice(low + 1, high), start - low - 1
    outward, inward, turning = grid.outward[inside], grid.inward[inside], grid.turning[inside]
    none, laws = np.zeros(high - low - 1), []
    second_rate = 2 * grid.dimension / (grid.dimension - 1)  # of Y's decay, over a direction's
    for end, rates in ((0, inward), (-1, outward)):
        arrival = none.copy()
        arrival[end] = rates[end]
        moments = [solve(outward, inward, none, arrival)[0]]
        for order in (1, 2, 3):
            moments.append(solve(outward, inward, none, order * moments[-1])[0])
        memory = solve(outward, inward, turning, arrival)[0]
        memory_time = solve(outward, inward, turning, memory)[0]
        law = _fitted_law(*(float(f[here]) for f in (*moments, memory, memory_time)))
        source = grid.anisotropy[inside] * moments[0]
        excess = float(solve(outward, inward, second_rate * turning, source)[0][here])
        laws.append([*law, _alignment(law, excess, second_rate)])
    return np.array(laws)


def mean_laws(grid: RadialGrid, low: int, high: int) -> Array:
    """Return laws [vertex][inner, outer][column] for all the vertices between two others.

    They have the right chances, and the right means of the time and of e^(−clock). Their clock is
    that of a hop, in which the lowest angular mode decays at the rate d − 1.
    """
    solve, inside = _backward_kernel(), slice(low + 1, high)
    outward, inward, turning = grid.outward[inside], grid.inward[inside], grid.turning[inside]
    none, laws = np.zeros(high - low - 1), np.zeros((high - low - 1, 2, COLUMNS))
    second_rate = 2 * grid.dimension / (grid.dimension - 1)
    for law, end, rates in ((laws[:, 0], 0, inward), (laws[:, 1], -1, outward)):
        arrival = none.copy()
        arrival[end] = rates[end]
        law[:, CHANCE] = chance = solve(outward, inward, none, arrival)[0]
        time, memory, excess = (
            solve(outward, inward, killing, source)[0] / np.maximum(chance, 1e-30)
            for killing, source in (
                (none, chance),
                (turning, arrival),
                (second_rate * turning, grid.anisotropy[inside] * chance),
            )
        )
        time, memory = np.clip(time, 1e-30, _FOREVER), np.clip(memory, math.exp(-_MIXING_CLOCK), 1)
        law[:, TIME], law[:, TIME_SLOPE] = 0.25 * time, 0.75 * time
        law[:, CLOCK] = -np.log(memory) / (grid.dimension - 1)
        law[:, ALIGNMENT] = excess / (time * (1 + memory**second_rate))
    return laws


def drift_responses(grid: RadialGrid, low: int, high: int) -> Array:
    """Return the two first-order changes [vertex][2] that a unit drift makes to hops in a gap.

    Outwards, it adds ∫s′ dt to the chance s of the outer side; this is that change in the log of
    the odds. Sideways, it turns the direction by ∫dt/r. Both count only while the direction is
    remembered.
    """
    solve, inside = _backward_kernel(), slice(low + 1, high)
    outward, inward, turning = grid.outward[inside], grid.inward[inside], grid.turning[inside]
    none, radius = np.zeros(high - low - 1), grid.radius[max(low, 0) : high + 1]
    turn = solve(outward, inward, turning, 1 / np.maximum(grid.radius[inside], 1e-12))[0]
    if low < 0:
        return np.column_stack([none, turn])
    inner = solve(outward, inward, none, np.r_[inward[0], none[1:]])[0]
    outer = solve(outward, inward, none, np.r_[none[1:], outward[-1]])[0]
    changes = []
    for chances in (np.r_[0, outer, 1], -np.r_[1, inner, 0]):
        slopes = (chances[2:] - chances[:-2]) / np.maximum(radius[2:] - radius[:-2], 1e-15)
        changes.append(solve(outward, inward, turning, np.maximum(slopes, 0))[0])
    # The smaller of the two chances keeps its digits.
    change = np.where(outer < 0.5, *changes)
    return np.column_stack([change / np.maximum(inner * outer, 1e-300), turn])


def _occupation(grid: RadialGrid, low: int, start: int, high: int) -> tuple[Array, float]:
    """Return quantiles of the radius during a hop, weighted by time, below and above ``start``.

    The second result is the share of the hop's time that is spent below ``start``.
    """
    solve, inside, here = _backward_kernel(), slice(low + 1, high), start - low - 1
    outward, inward, none = grid.outward[inside], grid.inward[inside], np.zeros(high - low - 1)
    # The time at each vertex follows from the same elimination, run in from either end.
    below = np.log(inward[1 : here + 1] / solve(outward, inward, none, none)[1][:here])
    mirrored = solve(inward[::-1].copy(), outward[::-1].copy(), none, none)[1][::-1]
    above = np.log(outward[here:-1] / mirrored[here + 1 :])
    logs = np.r_[np.cumsum(below[::-1])[::-1], 0, np.cumsum(above)]
    occupation = np.exp(logs - logs.max())
    halves = np.outer(occupation, [1, -1]) * grid.inner_share[inside, None]
    halves[:, 1] += occupation
    radius = grid.radius[max(low, 0) : high + 1]
    in_cells = np.r_[halves[:, 0], 0] + np.r_[0, halves[:, 1]]
    cumulative = np.r_[0, np.cumsum(in_cells[low < 0 :])]
    split = cumulative[start - max(low, 0)]
    levels = np.array([split * _LEVELS, split + (cumulative[-1] - split) * _LEVELS])
    quantiles = np.interp(levels, cumulative, radius)
    quantiles[0] = np.minimum(quantiles[0], grid.radius[start])
    quantiles[1] = np.maximum(quantiles[1], grid.radius[start])
    return quantiles, float(split / cumulative[-1])


@inlined
def quantile_at(level: float) -> float:
    """Return the fractional index, among a side's quantiles, of the share ``level`` of the time."""
    return math.asin(math.sqrt(level)) * (2 * QUANTILES / math.pi)


def _fitted_law(
    chance: float, first: float, second: float, third: float, memory: float, memory_time: float
) -> list[float]:
    """Return the columns ``CHANCE`` to ``CLOCK_SLOPE`` of the law that has these statistics.

    They are one side's chance, three moments of its time T, and its means of e^(−clock) and
    T·e^(−clock), each times that chance. The clock here is in units in which the lowest angular
    mode decays at rate 1.
    """
    if chance < 1e-30:
        return [0.0] * 6
    mean = first / chance
    if mean > _FOREVER:
        return [chance, 0.0, _FOREVER, 0.0, _FOREVER, 0.0]
    variance = max(second / chance - mean**2, 1e-12 * mean**2)
    skewness = (third / chance - 3 * mean * variance - mean**3) / variance**1.5
    # The share of long stays sets the skewness. It is bounded so that no time is negative.
    most = min(1.0, 2 / (1 + variance / mean**2))
    share = min(_share_for(skewness), most)
    slope = math.sqrt(variance / (share * (2 - share)))
    shortest = max(mean - share * slope, 0.0)
    remembered = min(memory / chance, 1.0)
    if remembered < 1e-12:
        return [chance, -math.log(share), shortest, slope, _MIXING_CLOCK, 0.0]
    # With y = 1/(1 + clock slope), X has the mean share·y²/(1 − share + share·y) under e^(−clock).
    extra = max(memory_time / memory - shortest, 0.0) / slope
    y = (extra + math.sqrt(extra**2 + 4 * extra * (1 - share) / share)) / 2
    y = min(1.0, max(y, (remembered - 1 + share) / share, 1e-12))
    clock = max(math.log((1 - share + share * y) / remembered), 0.0)
    return [chance, -math.log(share), shortest, slope, clock, 1 / y - 1]


def _alignment(law: list[float], excess: float, rate: float) -> float:
    """Return the a for which a·T·(Y at the start + Y at the end) has the mean of ∫A·Y dt.

    ``excess`` is that mean times the side's chance, for Y = 1 at the start. Taking both ends is
    the trapezoid rule, which also ties the time to where the direction went.
    """
    if law[CHANCE] == 0 or law[TIME] == _FOREVER:
        return 0.0
    share, y = math.exp(-law[THRESHOLD]), 1 / (1 + rate * law[CLOCK_SLOPE])
    mean = law[TIME] + share * law[TIME_SLOPE]
    remembered = law[TIME] * (1 - share + share * y) + law[TIME_SLOPE] * share * y**2
    return excess / law[CHANCE] / (mean + remembered * math.exp(-rate * law[CLOCK]))


def _share_for(skewness: float) -> float:
    """Return the p at which an exponential variate, times a Bernoulli(p), has this skewness."""
    p = 1.0 if skewness <= 2 else min(0.5, 4.5 / skewness**2)
    for _ in range(60 if skewness > 2 else 0):
        p = min(1.0, (2 * (3 - 3 * p + p * p) / skewness) ** 2 / (2 - p) ** 3)
    return p
