"""Find what an experiment measures of a case at any times: a rate, an amount, or a signal."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.repeated.discretisation import Discretisation
from fpcloak.fem.repeated.fixed_line import FixedLine, line_or_mesh
from fpcloak.inputs.curve_data import IN_STATE, RATE, SIGNAL
from fpcloak.model.case import Case

# Before the earliest resolved time a curve goes as a power of t, which is ½ beside a held wall.
_POWERS = 0.5, 50.0
_JUST_LATER = 1.01  # the ratio of two times whose difference gives a slope


def curve_mesh(case: Case, finer: int = 0) -> Discretisation | FixedLine:
    """Return what finds curves fastest near a case, made ``finer`` by so many steps."""
    return line_or_mesh(case, finer, has_tails=False)


def curve_values(
    mesh: Discretisation | FixedLine, case: Case, kind: str, name: str, times: Array
) -> Array:
    """Return a sink's rate or amount, a probe's signal or a state's amount, at times from 0 on.

    All are in the case's units. The name "" stands for all sinks. The case's first output time is
    the earliest that is resolved. A rate is 0 at t = 0.
    """
    moments, unit = np.maximum(times, 0) / case.box.time_scale, case.amount_unit
    if kind == SIGNAL:
        signals = mesh.signals(case)
        assert signals
        return _signal(signals, case.probe_names.index(name), moments) * unit
    schemes = mesh.evolutions(case)
    if kind == IN_STATE:
        return _in_state(schemes, case, case.state_names.index(name), moments) * unit
    sinks = [case.sinks.index(name)] if name else range(len(case.sinks))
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


def _in_state(schemes: list[list[Evolution]], case: Case, state: int, times: Array) -> Array:
    first, part = schemes[0][0].earliest, state - len(case.states)  # the states' parts come last
    start = case.start_amount / case.amount_unit * (state == case.timetable.start_state)
    read = np.r_[first, _JUST_LATER * first, np.maximum(times, first)]
    masses = [each.masses(read)[:, part] for parts in schemes for each in parts]
    at_first, later, *changes = np.sum(masses, axis=0) / len(schemes) - start
    power = _power((later - at_first) / np.log(_JUST_LATER), at_first)
    return start + np.array(changes) * _early_shares(times / first, power)


def _power(slope: float, change: float) -> float:
    """Return the power of t that has this ``change`` since t = 0, and this slope in ln t."""
    return float(np.clip(slope / (change or np.inf), *_POWERS))


def _early_shares(times: Array, power: float) -> Array:
    """Return a power of the ``times`` that are below 1, which is 0 at 0, and 1 for later ones."""
    return np.power(np.minimum(times, 1), power, out=np.zeros(len(times)), where=times > 0)
