"""Find the mean exit time on a mesh of its own, where that of the arrivals does not resolve it.

It has layers where no particle need go, as beside a wall with a quick decay or against a drift.
One steady solve gives it, so refining for it alone is far cheaper than refining for all times.
"""

from fpcloak.fem.algebra.evolution import exit_times_of
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.meshes.refinement import STALLED, Refinement, first_degree
from fpcloak.fem.readout.exit_times import CheckedExitTimes, ExitTimes, checked_exit_times

# The error in a layer starts to fall only once the cells are nearly as thin, some halvings later.
_MOST_STALLS = 6


def refined_exit_times(
    refinement: Refinement, best: CheckedExitTimes, allowed: float
) -> CheckedExitTimes:
    """Return the first exit times within the ``allowed`` relative error, or else the best.

    ``refinement.limit`` then says what stopped them. Collective.
    """
    tolerance, latest, stalls = refinement.settings.tolerance or 0.0, None, 0
    for domain, degree in refinement.levels(first_degree(refinement.scaled.dimension, tolerance)):
        if latest is None or latest.space.domain is not domain:
            latest = _solved(refinement, domain, degree - 1 or 2)
        below, latest = latest, _solved(refinement, domain, degree)
        checked = checked_exit_times(latest, below, refinement.medium)
        stalls = 0 if checked.relative_error < 0.8 * best.relative_error else stalls + 1
        best = min(best, checked, key=lambda each: each.relative_error)
        if best.relative_error <= allowed:
            break
        excesses = checked.by_cell / allowed
        excesses[excesses < 0.7] = 0
        if not refinement.can_resolve(checked.layers * (excesses > 1), domain, degree):
            refinement.limit = "fem.max_unknowns, since a drift or a decay forms too thin a layer"
            break
        if stalls >= _MOST_STALLS:
            refinement.limit = STALLED
            break
        refinement.aim_at_points(domain, excesses, checked.relative_error / allowed)
    return best


def _solved(refinement: Refinement, domain: MeshDomain, degree: int) -> ExitTimes:
    operators = Operators(Space(domain, degree), refinement.medium)
    with resolvents(operators) as solvers:
        values = exit_times_of(solvers)
    operators.close()
    return ExitTimes(operators.space, values)
