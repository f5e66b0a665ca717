"""Find what an experiment measures of a case at any times: a rate, an amount taken, or a signal."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.repeated.discretisation import Discretisation
from fpcloak.fem.repeated.fixed_line import FixedLine, for_densities
from fpcloak.model.case import Case

RATE, ABSORBED, SIGNAL = "rate", "absorbed", "signal"
# Before the earliest resolved time a curve goes as a power of t, which is ½ beside a held wall.
_POWERS = 0.5, 50.0


def curve_mesh(case: Case, finer: int = 0) -> Discretisation | FixedLine:
    """Return what finds curves fastest near a case, made ``finer`` by so many steps."""
    return for_densities(case, finer, has_tails=False)


def curve_values(
    mesh: Discretisation | FixedLine, case: Case, kind: str, name: str, times: Array
) -> Array:
    """Return a sink's rate or amount, or a probe's signal, at times from 0 on, in the case's units.

    The case's first output time is the earliest that is resolved. A rate is 0 at t = 0.
    """
    moments, unit = np.maximum(times, 0) / case.box.time_scale, case.amount_unit
    schemes = mesh.evolutions(case)
    values = [
        sum(_at_sink(each, case.sinks.index(name), kind, moments) for each in parts)
        for parts in schemes
    ]
    return np.mean(values, axis=0) * (unit / case.box.time_scale if kind == RATE else unit)


def _at_sink(evolution: Evolution, sink: int, kind: str, times: Array) -> Array:
    """Return a sink's amount or rate. Before the earliest time, a power of t joins them to 0."""
    first = np.array([evolution.earliest])
    read = evolution.absorption_rate if kind == RATE else evolution.absorbed
    values, is_early = read(np.maximum(times, first))[:, sink], times < first
    if is_early.any():
        taken, rate = evolution.absorbed(first)[0, sink], evolution.absorption_rate(first)[0, sink]
        power = np.clip(first[0] * rate / (taken or np.inf), *_POWERS) - (kind == RATE)
        shares = times[is_early] / first
        values[is_early] *= np.power(shares, power, out=np.zeros(len(shares)), where=shares > 0)
    return values
