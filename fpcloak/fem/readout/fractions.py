"""Read from one solve its fractions, Π, the passage times, and the errors that no mesh removes."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.model.answers.passage import Passage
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

    The estimate lacks the mesh's part.
    """
    evolution, sinks, trap = fields.evolution, fields.sinks, fields.medium.trap
    scaled, case = fields.medium.scaled, fields.medium.scaled.case
    outflow, rates = evolution.outflow(scaled.times), evolution.outflow_rate(scaled.times)
    in_box, in_core = evolution.masses(scaled.times).T
    imbalance = evolution.imbalance(scaled.times)
    in_transit = trap.delay * rates[:, -1]
    trapped, in_box = outflow[:, -1] - in_transit, in_box + in_transit
    moments = evolution.sink_moments
    least = NO_SHARE_ACROSS_A_BARRIER if evolution.keeps_small_shares else _NO_SHARE
    overall = passage_of(moments.sum(axis=1), least, case.box.time_scale)
    passage = [passage_of(column, least, case.box.time_scale) for column in moments.T]
    if trap.is_temporary:
        in_box, in_core = in_box + trapped, in_core + trap.core_share * trapped
        trapped, overall = np.zeros_like(trapped), Passage(float(sinks.drain), None, None)
        passage = [overall if len(passage) == 1 else Passage(None, None, None)] * len(passage)
    krylov = "the Krylov space, which has not converged"
    balance = f"the balance of mass, which is off by {imbalance:.0e}"
    errors = {
        "fem.krylov_size" if case.fem.krylov_size else krylov: evolution.error,
        "the zone next to the ring, where the medium is frozen": fields.medium.coefficient_error,
        "rounding" if imbalance < _ROUNDED_BALANCE else balance: imbalance + ROUNDING,
        "rounding, in the width of the thinnest layer": fields.medium.rounding,
        "rounding, in too many wells that hold particles for long": evolution.rounding,
    }
    solution = FemSolution(
        arrival_map=sinks.arrival(outflow[:, :-1]).reshape(-1, *case.arrival_shape),
        absorbed_by_wall=_by_sink(fields, outflow),
        rate_by_wall=_by_sink(fields, rates / case.box.time_scale),
        passage=dict(zip(sinks.names, passage, strict=True)),
        trapped=trapped,
        in_core=in_core,
        remaining=in_box,
        ever_absorbed=overall.share or 0.0,
        mean_arrival_time=overall.mean_time,
        error_estimate=float(sum(errors.values())),
        unknowns=fields.space.unknowns,
        degree=fields.space.degree,
        krylov_size=len(evolution.basis),
        factorisations=evolution.poles,
        seconds=0.0,
    )
    return solution, errors


def _by_sink(fields: MeshFields, outflow: Array) -> dict[str, Array]:
    return dict(zip(fields.sinks.names, fields.sinks.totals(outflow[:, :-1]).T, strict=True))


def passage_of(moments: Array, least_share: float, time_scale: float) -> Passage:
    """Return the share, mean time and variance that the moments ∫ tᵏ dA for k = 0, 1, 2 give.

    A share of at most ``least_share`` has no mean time.
    """
    share, first, second = moments.tolist()
    if not (share > least_share and first > 0):
        return Passage(max(share, 0.0), None, None)
    mean = first / share
    return Passage(share, mean * time_scale, max(second / share - mean**2, 0.0) * time_scale**2)
