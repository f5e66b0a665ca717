"""Read from one solve its fractions, Π, the passage times, and the errors that no mesh removes."""

from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.in_time.marching import KRYLOV
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution
from fpcloak.fem.readout.permeation import amount_scales, mass_scale, permeation_of
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import FemSolution

# What rounding leaves in Π, whatever the mesh.
ROUNDING = 1e-12
# A larger imbalance of mass than this is named as such.
_ROUNDED_BALANCE = 1e-9
# A share below this is rounding, and has no mean time.
_NO_SHARE = 1e-11
# The same, where small shares keep their digits. It is about e⁻⁵⁰.
NO_SHARE_ACROSS_A_BARRIER = 1e-22


def solution_of(fields: MeshFields) -> tuple[FemSolution, dict[str, float]]:
    """Return what one solve reports, and the parts of its error estimate by their cause.

    The estimate lacks the mesh's part, and is relative to the solution's ``amount``.
    """
    evolution, sinks, trap = fields.evolution, fields.sinks, fields.medium.trap
    scaled, case = fields.medium.scaled, fields.medium.scaled.case
    outflow, rates = evolution.outflow(scaled.times), evolution.outflow_rate(scaled.times)
    in_box, in_core, *in_state = evolution.masses(scaled.times).T
    mass = mass_scale(evolution, scaled)
    imbalance = evolution.imbalance(scaled.times) / mass
    in_transit = trap.delay * rates[:, -1]
    trapped, in_box = outflow[:, -1] - in_transit, in_box + in_transit
    moments = evolution.sink_moments
    least = NO_SHARE_ACROSS_A_BARRIER if evolution.keeps_small_shares else _NO_SHARE
    overall = passage_of(moments.sum(axis=1), least, case.box.time_scale)
    passage = [passage_of(column, least, case.box.time_scale) for column in moments.T]
    if np.isnan(moments).any():  # a caveat says why
        overall = Passage(None, None, None)
        passage = [overall] * len(passage)
    if trap.is_temporary:
        in_box, in_core = in_box + trapped, in_core + trap.core_share * trapped
        trapped = np.zeros_like(trapped)
    if fields.holds_too_long:
        overall = Passage(float(sinks.drain), None, None)
        passage = [overall if len(passage) == 1 else Passage(None, None, None)] * len(passage)
    of_evolution, steady_mass, directions = _described(evolution)
    if case.fem.krylov_size and KRYLOV in of_evolution:
        of_evolution["fem.krylov_size"] = of_evolution.pop(KRYLOV)
    # A transient is a difference from the steady state, which may hold far more.
    rounding = ROUNDING * max(1.0, steady_mass / mass * evolution.is_fed)
    balance = f"the balance of mass, which is off by {imbalance:.0e}"
    errors = {cause: error / mass for cause, error in of_evolution.items()} | {
        "the zone next to the ring, where the medium is frozen": fields.medium.coefficient_error,
        "rounding" if imbalance < _ROUNDED_BALANCE else balance: imbalance + rounding,
        "rounding, in the width of the thinnest layer": fields.medium.rounding,
        "rounding, in too many wells that hold particles for long": evolution.rounding,
        "the cusps between solids, which cells cannot follow": fields.space.domain.misplaced,
    }
    arrival, absorbed = sinks.arrival(outflow[:, :-1]), evolution.absorbed(scaled.times)
    if case.changes_in_time and "bottom" in sinks.walls:  # keep its mean at the wall's total
        arrival += (absorbed - sinks.totals(outflow[:, :-1]))[:, [sinks.names.index("bottom")]]
    solution = FemSolution(
        arrival_map=arrival.reshape(-1, *case.arrival_shape),
        absorbed_by_wall=_by_sink(fields, absorbed),
        rate_by_wall=_by_sink(
            fields, evolution.absorption_rate(scaled.times) / case.box.time_scale
        ),
        passage=dict(zip(sinks.names, passage, strict=True)),
        trapped=trapped,
        in_core=in_core,
        remaining=in_box,
        in_state=dict(zip(case.state_names, in_state, strict=True)),
        ever_absorbed=None if np.isnan(moments).any() else overall.share or 0.0,
        mean_arrival_time=overall.mean_time,
        error_estimate=float(sum(errors.values())),
        unknowns=fields.unknowns,
        degree=fields.space.degree,
        krylov_size=directions,
        factorisations=evolution.poles,
        seconds=0.0,
    )
    if signals := fields.signals:
        solution = replace(solution, signals=signals.by_name(signals.at(scaled.times)))
    return (_with_reservoirs(solution, fields) if case.is_fed else solution), errors


def _described(evolution: Evolution | PiecewiseEvolution) -> tuple[dict[str, float], float, int]:
    """Return an evolution's errors by their cause, its largest steady mass, and its directions."""
    if isinstance(evolution, PiecewiseEvolution):
        return evolution.errors, evolution.steady_mass, evolution.directions
    return {KRYLOV: evolution.error}, abs(evolution.capacities[-1, 0]), len(evolution.basis)


def _by_sink(fields: MeshFields, values: Array) -> dict[str, Array]:
    return dict(zip(fields.sinks.names, values.T, strict=True))


def _with_reservoirs(solution: FemSolution, fields: MeshFields) -> FemSolution:
    """Return the solution with steady fluxes in place of passages, which need a single pulse."""
    evolution, medium, space = fields.evolution, fields.medium, fields.space
    scaled, offsets = medium.scaled, evolution.sink_moments[0]
    areas = [medium.curve_load(space, name).sum() for name in fields.sinks.names]
    areas = space.domain.total(np.array(areas)).tolist()
    permeation = permeation_of(scaled, evolution.steady_fluxes, offsets, areas)
    if medium.trap.is_temporary:  # the steady state comes later than can be computed
        permeation = dict.fromkeys(permeation, Permeation(None, None, None))
    return replace(
        solution,
        amount=float(amount_scales(evolution, scaled, scaled.times).max()),
        permeation=permeation,
        passage={},
        ever_absorbed=None if np.isnan(offsets).any() else float(offsets.sum()),
        mean_arrival_time=None,
    )


def passage_of(moments: Array, least_share: float, time_scale: float) -> Passage:
    """Return the share, mean time and variance that the moments ∫ tᵏ dA for k = 0, 1, 2 give.

    A share of at most ``least_share`` has no mean time.
    """
    share, first, second = moments.tolist()
    if not (share > least_share and first > 0):
        return Passage(max(share, 0.0), None, None)
    mean = first / share
    return Passage(share, mean * time_scale, max(second / share - mean**2, 0.0) * time_scale**2)
