"""Find the mean exit time on a mesh of its own, where that of the arrivals does not resolve it.

It has layers where no particle need go, as beside a wall with a quick decay or against a drift.
One steady solve gives it, so refining for it alone is far cheaper than refining for all times.
"""

from collections.abc import Iterator
from functools import partial

from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.convergence import Estimated, LimitReached, refine
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.readout.exit_times import CheckedExitTimes, ExitTimes, checked_exit_times
from fpcloak.fem.states.systems import system_on

# The error in a layer starts to fall only once the cells are nearly as thin, some halvings later.
_MOST_STALLS = 6


def refined_exit_times(
    refinement: Refinement, known: CheckedExitTimes, allowed: float
) -> tuple[CheckedExitTimes, str | None]:
    """Return exit times within the ``allowed`` relative error, or the best ones and the limit.

    Those that are ``known`` already count too. Collective.
    """
    return refine(_trials(refinement, known, allowed), _MOST_STALLS)


def _trials(
    refinement: Refinement, known: CheckedExitTimes, allowed: float
) -> Iterator[Estimated[CheckedExitTimes]]:
    yield Estimated(known, known.relative_error / allowed)
    try:
        for latest, below in refinement.pairs(partial(_solved, refinement)):
            checked, space = checked_exit_times(latest, below, refinement.medium), latest.space
            excess, by_cell = checked.relative_error / allowed, checked.by_cell / allowed
            yield Estimated(checked, excess)
            by_cell[by_cell < 0.7] = 0
            layers = checked.layers * (by_cell > 1)
            if not refinement.can_resolve(layers, space.domain, space.degree):
                raise LimitReached(
                    "fem.max_unknowns, since a drift or a decay forms too thin a layer"
                )
            refinement.aim_at_points(space.domain, by_cell, excess)
    except (InputError, ComputationError) as error:  # a mesh may be too much
        raise LimitReached("fem.max_unknowns") from error


def _solved(
    refinement: Refinement, domain: MeshDomain, degree: int, _: ExitTimes | None
) -> ExitTimes:
    system = system_on(Space(domain, degree), refinement.medium)
    with resolvents(system) as solvers:
        values = system.reading.in_cells(solvers.exit_times)
    system.close()
    return ExitTimes(system.space, values)
