"""Assemble a line whose formulas have t, at all times at once and straight from the case's tables.

A fit solves thousands of these, and building a case for each would take longer than its solve.

The place is x = low(t) + ξ·width(t), with ξ from 0 to 1. The mass in dξ is width·P dξ, and it moves
by the current relative to that frame. So the weight gains the factor width, D is divided by its
square, and the drift less the frame's velocity is divided by it. One polynomial spans the line.
Lobatto's rule on its own nodes makes M diagonal, so the unknowns are the masses at those nodes.
"""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from fpcloak.arrays import Array
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.integrands import Integrands
from fpcloak.inputs.formula import TIME, Formula, with_formulas, with_values
from fpcloak.model.case import Case
from fpcloak.model.parameters import parameter_values, timed_parameters
from fpcloak.model.terms import DECAY, TERMS, Support

_SUPPORT = Support({"diffusivity", "drift", "potential", DECAY})
# Each wall, by the number of its node.
_WALLS = {"left": 0, "right": -1}
# Bounds that have met are held at this part of their first distance, which empties the line.
_CLOSED = 1e-9
# The polynomial has forgotten that it cannot hold a point once its last mode has decayed so far.
_DECAYS = 19.0


def is_driven_line(case: Case) -> bool:
    """Return whether a case is one medium of numbers and smooth formulas of t between two walls."""
    box = case.box
    if box.dimension > 1 or not case.has_formulas_of_time or not _SUPPORT.covers(case.terms):
        return False
    if case.switches or case.stages or case.period or case.regions or case.is_fed:
        return False
    if box.symmetry or box.periodic_axes or case.source.density is not None or not case.sinks:
        return False
    tables = case.to_dict()
    given = _given(tables)
    # Steps that stay fixed could not follow a kink that a free key moves.
    return (
        tables["dynamics"]["form"] == case.form
        and all(isinstance(each, str | float | int) for each in given.values())
        and not any(any(each.switches_in_time()) for each in _formulas(tables).values())
        and not any(each.general.features for each in case.timetable.samples)
    )


def _given(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the number or the formula of each field, wall and end, and of the source's place."""
    box, medium = tables["box"], tables.get("medium", {})
    given = {name: _only(medium.get(name, 0.0)) for name in TERMS}
    given["diffusivity"] = _only(medium.get("diffusivity", box["diffusivity"]))
    given |= {w: 0.0 if box[w] == "reflecting" else box[w] for w in _WALLS if box[w] != "absorbing"}
    if "bounds" in box:
        given["low"], given["high"] = box["bounds"][0]
    else:
        given["low"], given["high"] = (f"{sign}({_only(box['size'])})/2" for sign in "-+")
    if "position" in tables["source"]:
        given["position"] = _only(tables["source"]["position"])
    return given


def _only(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) else value


def _formulas(tables: Mapping[str, Any]) -> dict[str, Formula]:
    """Return all that is given as formulas of (x, t)."""
    parameters = tables.get("parameters", {})
    timed, values = timed_parameters(parameters), parameter_values(parameters)
    texts = {n: with_formulas(str(own), parameters, timed) for n, own in _given(tables).items()}
    return {n: _parsed(n, with_values(n, text, values, free=TIME)) for n, text in texts.items()}


@lru_cache(maxsize=128)
def _parsed(name: str, text: str) -> Formula:
    return Formula(name, text, 1, is_timed=True)


class LineEquations(NamedTuple):
    """The masses y at the nodes that are not held follow dy/dt = −``rates``·y from the ``start``.

    Each sink takes ``outflows``·y, and ``at_once`` of the start.
    """

    rates: Array  # [time][node][node]
    outflows: Array  # [time][sink][node]
    start: Array
    at_once: Array
    walls_resolved_from: float  # before this time, what reaches a wall is the polynomial's error


def line_equations(
    tables: Mapping[str, Any], like: Case, degree: int, times: Array
) -> LineEquations | None:
    """Return the equations of a driven line at some times, or None if any value is not allowed.

    The ``tables`` differ only in some numbers from those of the case that they are ``like``.
    """
    formulas, (places, weights, jets) = _formulas(tables), _lobatto(degree)
    moments = np.column_stack([np.zeros(len(times) + 1), np.r_[0, times]])
    low, high = formulas["low"](moments), formulas["high"](moments)
    start = _start(formulas, like, low[0], high[0], degree)
    widths = np.maximum(high - low, _CLOSED * (high[0] - low[0]))[1:, None]
    speeds = [formulas[end].gradient(moments[1:])[:, -1:] for end in ("low", "high")]
    points = np.column_stack([(low[1:, None] + widths * places).ravel(), times.repeat(degree + 1)])
    diffusivity, drift, potential, decay = (
        formulas[name](points).reshape(len(times), -1)
        for name in ("diffusivity", "drift", "potential", DECAY)
    )
    reactivities = {wall: formulas[wall](moments[1:]) for wall in _WALLS if wall in formulas}
    are_rates = all(each.min() >= 0 for each in (decay, *reactivities.values()))
    if start is None or not (are_rates and diffusivity.min() > 0):
        return None
    power = next(iter(like.timetable.at(0.0).general.materials.values())).weight_power
    log_weight = power * np.log(diffusivity) - potential
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    velocity = drift - speeds[0] * (1 - places) - speeds[1] * places
    terms = [
        (weak_form.diffusion, (weight * diffusivity / widths)[..., None, None]),
        (weak_form.advection, (weight * velocity)[..., None]),
    ]
    rates = Integrands(1, terms).integrals(jets, weights) / (weight * widths * weights)[:, None]
    outflows, at_once = {DECAY: decay}, {DECAY: 0.0}
    for wall, node in _WALLS.items():
        if wall in reactivities:
            outflows[wall], at_once[wall] = np.zeros(decay.shape), 0.0
            outflows[wall][:, node] = reactivities[wall] / (widths[:, 0] * weights[node])
        else:
            outflows[wall], at_once[wall] = -rates[:, node], start[node]
    own = np.arange(degree + 1)
    rates[:, own, own] += sum(outflows[sink] for sink in (DECAY, *reactivities))
    free = slice("left" not in reactivities, degree + ("right" in reactivities))
    resolved_from = _DECAYS * widths[0, 0] ** 2 / (4 * degree**2 * diffusivity[0].min())
    return LineEquations(
        rates[:, free, free],
        np.stack([outflows[sink][:, free] for sink in like.sinks], axis=1),
        start[free],
        np.array([at_once[sink] for sink in like.sinks]),
        0.0 if like.source.kind == "uniform" else resolved_from,
    )


def _start(
    formulas: Mapping[str, Formula], like: Case, low: float, high: float, degree: int
) -> Array | None:
    """Return the source's mass at each node, or None if the source is not inside the line."""
    places, weights, _ = _lobatto(degree)
    if not low < high:
        return None
    if like.source.kind == "uniform":
        return weights
    if wall := like.source_wall:
        return np.eye(degree + 1)[_WALLS[wall]]
    place = (formulas["position"](np.zeros((1, 2)))[0] - low) / (high - low)
    # Lagrange's polynomials, as products.
    gaps = places[:, None] - places + np.eye(degree + 1)
    factors = np.where(np.eye(degree + 1, dtype=bool), 1.0, (place - places) / gaps)
    is_inside = 0 < place < 1 or (place in (0, 1) and list(_WALLS)[int(place)] in formulas)
    return factors.prod(axis=1) if is_inside else None


@cache
def _lobatto(degree: int) -> tuple[Array, Array, Array]:
    """Return Lobatto's nodes and weights from 0 to 1, and the jets [jet][node][function] there."""
    highest = legendre.Legendre.basis(degree)
    nodes = np.r_[-1, roots_jacobi(degree - 1, 1, 1)[0], 1]
    values = highest(nodes)
    slopes = values[:, None] / values / (nodes[:, None] - nodes + np.eye(degree + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    jets = np.array([np.eye(degree + 1), 2 * slopes])
    return (nodes + 1) / 2, 1 / (degree * (degree + 1) * values**2), jets
