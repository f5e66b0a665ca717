"""Give the law of jumps in two hidden states, which differ only in how fast they move.

A particle then follows one medium on a clock that runs at its state's pace. So a jump is a mixture
over the share of its time in each state, starting from the steady shares. That is exact for one
jump. Successive jumps share their state, so their product is a composite likelihood.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ive, log_ndtr, logsumexp, ndtri_exp

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.fem.propagator.fixed import FixedPropagator, check_case
from fpcloak.fem.propagator.law import JumpLaw
from fpcloak.model.case import Case
from fpcloak.model.terms import Support

_REFUSAL = "The likelihood of jumps in states cannot follow {key}. Fit each state's tracks apart."
_IN_BOTH = Support({"diffusivity", "potential"}, _REFUSAL)
_BESIDE_AN_IMMOBILE_ONE = Support({"diffusivity", "potential", "drift", "membrane"}, _REFUSAL)
# The pace that stands for none.
_STILL = 1e-6
_MOST_NODES = 24


@dataclass(frozen=True)
class Paces:
    """Both states follow the ``medium`` of one of them, at their ``paces``."""

    medium: Case
    paces: tuple[float, float]
    rates: tuple[float, float]  # of leaving each

    @classmethod
    def of(cls, case: Case) -> "Paces":
        check_case(case)
        if len(case.states) != 2:
            raise InputError(_REFUSAL.format(key="more or fewer than two of [[state]]"))
        timetable, rates = case.timetable, []
        for state, name in enumerate(case.state_names):
            rate = timetable.rates(0.0, state).get(1 - state)
            if rate is None or not rate.constant:
                raise InputError(
                    f"To fit jumps, state.{name}.rates must be one number above 0, since the rates "
                    "give the states' shares. For states that hardly switch, give small ones."
                )
            rates.append(float(rate.constant))
        variants, immobile = [timetable.at(0.0, state) for state in range(2)], timetable.immobile
        for variant in variants:
            (_BESIDE_AN_IMMOBILE_ONE if any(immobile) else _IN_BOTH).require(variant.terms)
        if any(immobile):
            first, second = (_STILL if each else 1.0 for each in immobile)
            return cls(variants[immobile[0]], (first, second), (rates[0], rates[1]))
        return cls(variants[0], (1.0, _ratio(*variants)), (rates[0], rates[1]))

    def nodes_needed(self, offset: float, longest: float) -> int:
        width = abs(math.log((self.paces[1] + offset) / (self.paces[0] + offset)))
        switches = sum(self.rates) * longest
        return math.ceil(2 + width * min(1.0, 0.4 + switches) + 2 * math.sqrt(switches))

    def mixture(self, count: int, offset: float, durations: Array) -> tuple[Array, Array]:
        """Return mean paces, and ln of the chance of each as [pace][jump].

        The first two are without a switch. The others are Gauss's nodes in ln of the variance of a
        jump, to which the noise adds the ``offset``.
        """
        (first, second), (nodes, weights) = self.paces, legendre.leggauss(count)
        width = math.log((second + offset) / (first + offset)) or 1e-12
        u = (np.expm1(width * (nodes + 1) / 2) / math.expm1(width))[:, None]  # of the time, in 1
        distinct, same = np.unique(durations, return_inverse=True)
        a, b = np.outer(self.rates, distinct)
        z, in_first = 2 * np.sqrt(a * b * u * (1 - u)), b / (a + b)
        odd = 2 * a * b / (a + b) * ive(0, z)  # numbers of switches
        even = 2 * a * b * (in_first * (1 - u) + (1 - in_first) * u) * ive(1, z) / z
        logs = np.log((odd + even) * weights[:, None]) + z - a * (1 - u) - b * u
        logs += width * nodes[:, None] / 2
        switched = -in_first * np.expm1(-a) - (1 - in_first) * np.expm1(-b)
        logs += np.log(switched) - logsumexp(logs, axis=0)
        logs = np.vstack([np.log(in_first) - a, np.log(a / (a + b)) - b, logs])
        return np.r_[first, second, first + (second - first) * u[:, 0]], logs[:, same]


def _ratio(first: Case, second: Case) -> float:
    """Return the factor between the diffusivities of two variants, or refuse other differences."""
    one, other = first.general, second.general
    kinds = [np.nan_to_num(each.reactivities, nan=0.0, posinf=np.inf) for each in (one, other)]
    if not np.array_equal(kinds[0], kinds[1]) or (np.isfinite(kinds[0]) & (kinds[0] > 0)).any():
        raise InputError(_REFUSAL.format(key="a reactivity, or walls that differ by state"))
    tensors, levels = [], []
    for zone, material in one.materials.items():
        own = other.materials[zone]
        points = one.outline_points(zone, 0.2)
        if not (material.uniform and own.uniform):
            points = (probes := one.probes(zone)[0])[:: len(probes) // 500 + 1]
        tensors.append([material.diffusivity(points), own.diffusivity(points)])
        levels.append(own.log_weight(points) - material.log_weight(points))
    before, after = np.concatenate(tensors, axis=1)
    ratio = float(after[0, 0, 0] / before[0, 0, 0])
    is_multiple = np.allclose(after, ratio * before, 1e-9, 1e-9 * after.max())
    if not (is_multiple and np.ptp(np.concatenate(levels)) < 1e-9) or first.has_radial_cloak:
        key = "states that differ by more than one factor in D everywhere"
        raise InputError(_REFUSAL.format(key=key))
    return ratio * first.box.time_scale / second.box.time_scale


class MixedLaw:
    """A mixed law answers as a ``JumpLaw`` does, from those of several paces and their chances."""

    def __init__(self, laws: list[JumpLaw], log_chances: Array) -> None:
        self._laws, self._log_chances = laws, log_chances

    def _each(self, name: str) -> Array:
        return np.array([getattr(law, name) for law in self._laws])

    @cached_property
    def log_density(self) -> Array:
        return logsumexp(self._log_chances + self._each("log_density"), axis=0)

    @cached_property
    def log_survival(self) -> Array:
        if not (each := self._each("log_survival")).any():
            return each[0]
        return np.minimum(logsumexp(self._log_chances + each, axis=0), 0)

    @property
    def misplaced(self) -> Flags:
        return self._laws[0].misplaced

    @property
    def errors(self) -> Array:
        shares = np.exp(self._log_chances + self._each("log_density") - self.log_density)
        return (shares * self._each("errors")).sum(axis=0)

    def residuals(self) -> Array:
        chances = (self._log_chances + self._each("log_survival") - self.log_survival)[..., None]
        z = np.array([law.residuals() for law in self._laws])
        below, above = (logsumexp(chances + log_ndtr(sign * z), axis=0) for sign in (1, -1))
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))

    def gradient(self, *arguments: Any, **named: Any) -> NoReturn:
        raise InputError("A map cannot be fitted to jumps with [[state]]. Free single numbers.")

    scores = gradient


class FixedMixture:
    """A fixed mixture answers as a ``FixedPropagator`` does, for a case with two states."""

    def __init__(
        self, case: Case, starts: Array, ends: Array, durations: Array, noise: float, finer: int
    ) -> None:
        self._durations, paces = np.broadcast_to(durations, len(starts)), Paces.of(case)
        if not noise and any(case.timetable.immobile):
            raise InputError(
                "The jumps of an immobile state have no density without noise. Give or free noise."
            )

        def part(pace: float) -> FixedPropagator:
            return FixedPropagator(paces.medium, starts, ends, durations, noise, finer, pace=pace)

        self._parts = [part(pace) for pace in paces.paces]
        self.spreads = np.minimum(*(each.spreads for each in self._parts))
        variance = np.quantile(self._parts[0].spreads, 0.1) ** 2 / paces.paces[0]
        self._offset = 2 * noise**2 / variance
        self._count = min(self._nodes_needed(paces) + 1 + 2 * finer, _MOST_NODES)
        self._parts += [part(pace) for pace in self._mixture(paces)[0][2:]]
        warnings = [warning for each in self._parts[:2] for warning in each.warnings]
        if self._nodes_needed(paces) > _MOST_NODES:
            warnings.append(
                "The states switch so often within a jump that its law is only roughly integrated. "
                "Fit one state with their mean D."
            )
        self.warnings = tuple(dict.fromkeys(warnings))
        self.method = f"Each jump is a mixture of {len(self._parts)} mean speeds of its states."

    def _nodes_needed(self, paces: Paces) -> int:
        return paces.nodes_needed(self._offset, self._durations.max())

    def _mixture(self, paces: Paces) -> tuple[Array, Array]:
        return paces.mixture(self._count, self._offset, self._durations)

    def follows(self, case: Case, noise: float = 0.0) -> bool:
        paces = Paces.of(case)
        if min(self._nodes_needed(paces), _MOST_NODES) > self._count:
            return False
        pairs = zip(self._parts, self._mixture(paces)[0], strict=True)
        return all(part.follows(paces.medium, noise, pace) for part, pace in pairs)

    def at(self, case: Case, noise: float = 0.0) -> MixedLaw:
        each, log_chances = self._mixture(paces := Paces.of(case))
        pairs = zip(self._parts, each, strict=True)
        return MixedLaw([part.at(paces.medium, noise, pace) for part, pace in pairs], log_chances)


type Propagator = FixedPropagator | FixedMixture


def propagator_of(
    case: Case,
    starts: Array,
    ends: Array,
    durations: Array,
    noise: float = 0.0,
    finer: int = 0,
    largest_cell: float = math.inf,
) -> Propagator:
    """Return the fixed propagator of some jumps, for a case with or without states."""
    if case.states:
        return FixedMixture(case, starts, ends, durations, noise, finer)
    return FixedPropagator(case, starts, ends, durations, noise, finer, largest_cell)
