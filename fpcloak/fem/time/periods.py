"""Find the period of a medium whose formulas have t only in waves, such as sin(3*t − x)."""

import ast
import math
from fractions import Fraction

import numpy as np

from fpcloak.inputs.formula import TIME, Formula
from fpcloak.model.case import Case
from fpcloak.model.changes.pulses import Drive

# Waves count as harmonics up to this order. A period of more than so many last output times is
# left alone, since the formulas need not be valid for so long.
_HIGHEST_HARMONIC, _LONGEST = 24, 4.0


def period_of(case: Case) -> float | None:
    """Return the case's own period, or else that of its formulas if they plainly have one."""
    timetable = case.timetable
    if timetable.period or case.stages or not (drives := timetable.drives(0)):
        return timetable.period
    rates = np.abs([rate for drive in drives for rate in _frequencies(drive)])
    if not (len(rates) and (rates > 0).all()):
        return None
    ratios = [Fraction(rate / rates.max()).limit_denominator(_HIGHEST_HARMONIC) for rate in rates]
    harmonic = math.lcm(*(ratio.denominator for ratio in ratios))
    period = 2 * math.pi * harmonic / float(rates.max())
    repeats = np.allclose(np.array(ratios, dtype=float), rates / rates.max(), rtol=1e-14, atol=0)
    is_short = harmonic <= _HIGHEST_HARMONIC and period <= _LONGEST * case.times[-1]
    return period if repeats and is_short else None


def _frequencies(drive: Drive) -> list[float]:
    """Return the angular frequency of each wave in a drive, and NaN for any other use of t."""
    if not isinstance(drive.text, str):
        return [math.nan]
    try:
        waiting, found = [ast.parse(drive.text.strip().replace("^", "**"), mode="eval").body], []
    except SyntaxError:
        return [math.nan]
    while waiting:
        node = waiting.pop()
        if _is_a_wave(node):
            found.append(_slope(ast.unparse(node.args[0]), drive))  # type: ignore[attr-defined]
        elif isinstance(node, ast.Name) and node.id == TIME:
            found.append(math.nan)
        else:
            waiting += ast.iter_child_nodes(node)  # type: ignore[arg-type]
    return found


def _is_a_wave(node: ast.AST) -> bool:
    """Return whether a node is a sine or a cosine of arithmetic in t, with no function of t."""
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("sin", "cos")):
        return False
    inner = (each for each in ast.walk(node.args[0]) if isinstance(each, ast.Call))
    powers = (n for n in ast.walk(node) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Pow))
    return _has_time(node) and not any(map(_has_time, (*inner, *powers)))


def _has_time(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Name) and each.id == TIME for each in ast.walk(node))


def _slope(phase: str, drive: Drive) -> float:
    """Return the rate of a phase if that is the same everywhere and always, and else NaN."""
    points = np.tile(drive.points, (16, 1))
    places = np.column_stack([points, np.geomspace(1e-9, 1e9, len(points))])
    formula = Formula(drive.key, phase.replace("**", "^"), points.shape[1], is_timed=True)
    slopes = formula.gradient(places)[:, -1]
    return float(slopes[0]) if np.allclose(slopes, slopes[0], rtol=1e-14, atol=0) else math.nan
