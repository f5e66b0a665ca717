"""Find what an experiment measures of a case at any times: a rate, an amount taken, or a signal."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.repeated.discretisation import Discretisation
from fpcloak.fem.repeated.fixed_line import FixedLine, line_or_mesh
from fpcloak.model.case import Case

RATE, ABSORBED, SIGNAL = "rate", "absorbed", "signal"
# Before the earliest resolved time a curve goes as a power of t, which is ½ beside a held wall.
_POWERS = 0.5, 50.0


def curve_mesh(case: Case, finer: int = 0) -> Discretisation | FixedLine:
    """Return what finds curves fastest near a case, made ``finer`` by so many steps."""
    return line_or_mesh(case, finer, has_tails=False)


def curve_values(
    mesh: Discretisation | FixedLine, case: Case, kind: str, name: str, times: Array
) -> Array:
    """Return a sink's rate or amount, or a probe's signal, at times from 0 on, in the case's units.

    The name "" stands for all sinks. The case's first output time is the earliest that is resolved.
    A rate is 0 at t = 0.
    """
    moments, unit = np.maximum(times, 0) / case.box.time_scale, case.amount_unit
    if kind == SIGNAL:
        signals = mesh.signals(case)
        assert signals
        return _signal(signals, case.probe_names.index(name), moments) * unit
    sinks = [case.sinks.index(name)] if name else range(len(case.sinks))
    schemes = mesh.evolutions(case)
    each = [_at_sink(part, n, kind, moments) for parts in schemes for part in parts for n in sinks]
    total = np.sum(each, axis=0) / len(schemes) * unit
    return total / case.box.time_scale if kind == RATE else total


def _at_sink(evolution: Evolution, sink: int, kind: str, times: Array) -> Array:
    first = np.array([evolution.earliest])
    read = evolution.absorption_rate if kind == RATE else evolution.absorbed
    taken, rate = evolution.absorbed(first)[0, sink], evolution.absorption_rate(first)[0, sink]
    power = _power(first[0] * rate, taken) - (kind == RATE)
    return read(np.maximum(times, first))[:, sink] * _early_shares(times / first, power)


def _signal(signals: Signals, probe: int, times: Array) -> Array:
    first, start = np.array([signals.evolution.earliest]), signals.rows.starts[probe]
    power = _power(first[0] * signals.rates(first)[0, probe], signals.at(first)[0, probe] - start)
    changes = signals.at(np.maximum(times, first))[:, probe] - start
    return start + changes * _early_shares(times / first, power)


def _power(slope: float, change: float) -> float:
    """Return the power of t that has this ``change`` since t = 0, and this slope in ln t."""
    return float(np.clip(slope / (change or np.inf), *_POWERS))


def _early_shares(times: Array, power: float) -> Array:
    """Return a power of the ``times`` that are below 1, which is 0 at 0, and 1 for later ones."""
    return np.power(np.minimum(times, 1), power, out=np.zeros(len(times)), where=times > 0)
