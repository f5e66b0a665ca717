"""Compare where the particles are, and where they spent their time, with the elements' cells."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison import experiments
from fpcloak.comparison.pair import BIASES_OF_AN_AVERAGE, Pair
from fpcloak.comparison.statistics import Averaged, Comparison, Counted, Summed
from fpcloak.errors import InputError
from fpcloak.model.answers.occupancy import Occupancy, box_name, state_at_rest
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case

DENSITY = "the density in the box and along its edges"
STATE_DENSITY = "each state's density"
RESIDENCE = "the time spent in each part of the box"

_QUADRATURE_SIGMAS = 3
# The error of the rule in time by which visits are counted. Too few give no normal mean.
_RULE_OF_VISITS, _FEWEST_VISITORS = 1e-3, 256

type Namer = Callable[[int, int], str]


def _occupancy(fem: FemSolution) -> Occupancy | None:
    if fem.occupancy is None and fem.evaluator is not None:
        with suppress(InputError):  # it was pickled without its medium
            return fem.evaluator.occupancy()
    return fem.occupancy


def _allowance_in_cells(pair: Pair, cells: Occupancy) -> Array:
    """Return the difference in each cell's mass [cell][time] that is forgiven."""
    errors = np.full(len(pair.fem.trapped), 2 * pair.fem.error_estimate)
    if pair.fem.density_error is not None:
        errors = np.maximum(errors, pair.fem.density_error)
    return pair.bias + errors[cells.stages] + _QUADRATURE_SIGMAS * cells.quadrature_stderr.T


def _by_state(pair: Pair, cells: Occupancy, knows_states: bool) -> dict[str | None, Occupancy]:
    """Return the cells of all states together under None, and those of each state by its name."""
    names = pair.fem.in_state if knows_states and cells.states else ()
    own = zip(names, cells.states, strict=False)
    found = {None: cells} | {name: each for name, each in own if name in pair.particles.in_state}
    if state := _at_rest_without_density(pair.case):
        return {name: each for name, each in found.items() if name not in (None, state)}
    return found


def _at_rest_without_density(case: Case) -> str | None:
    """Return the immobile state in which particles start, if the cells cannot place them.

    On a line or a surface the elements hold them at too few points, and an image's grid spreads
    even those of a point over its cell.
    """
    is_on_a_line = case.source.kind == "line" and case.box.dimension > 1
    is_in_a_voxel = case.source.kind == "point" and bool(case.voxels)
    return state_at_rest(case) if is_on_a_line or is_in_a_voxel else None


def _labels(pair: Pair, cells: Occupancy, state: str | None) -> tuple[str, Namer, Array]:
    """Return the topic of a comparison of cells, the function that names one, and its times."""
    case, subject = pair.case, "the mass" if state is None else f"the mass of '{state}'"
    is_moving = case.is_driven and case.timetable.has_moving_bounds
    moved = ", as that has moved with the bounds since t = 0," * is_moving

    def name(cell: int, row: int) -> str:
        return f"{subject} {cells.cell_name(row, cell, case.box)}{moved}"

    return DENSITY if state is None else STATE_DENSITY, name, np.array(case.times)[cells.stages]


def supplied_density(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparisons of the amount in each cell, beside a reservoir."""
    if (supplied := pair.particles.supplied) is None or (whole := _occupancy(pair.fem)) is None:
        return
    # The cells are in the solver's unit of mass.
    unit = (pair.fem.remaining[whole.stages] / np.maximum(whole.totals, 1e-300))[:, None]
    knows_states = supplied.state is not None
    for state, own in _by_state(pair, whole, knows_states).items():
        cells = replace(
            own, masses=unit * own.masses, quadrature_stderr=unit * own.quadrature_stderr
        )
        rows = range(len(cells.stages))
        found = [experiments.supplied_masses(pair, cells, row, state) for row in rows]
        masses, variances, grain = (np.transpose(column) for column in zip(*found, strict=True))
        yield Summed(
            *_labels(pair, cells, state),
            cells.masses.T,
            masses,
            _allowance_in_cells(pair, cells),
            np.sqrt(variances),
            grain,
        )


def density(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparisons of where the particles in the box are, given how many there are."""
    tracks = pair.particles.tracks
    if tracks is None or not tracks.snapshots.size or (whole := _occupancy(pair.fem)) is None:
        return
    knows_states = tracks.states is not None
    for state, cells in _by_state(pair, whole, knows_states).items():
        places = [pair.kept_places(stage, state) for stage in cells.stages]
        counts = [cells.counts(row, each) for row, each in enumerate(places)]
        present, totals = np.array([len(each) for each in places]), np.maximum(cells.totals, 1e-300)
        yield Counted(
            *_labels(pair, cells, state),
            cells.masses.T,
            np.transpose(counts) * totals / np.maximum(present, 1),
            _allowance_in_cells(pair, cells),
            present,
            1 / totals,
        )


def residence(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparison of the time spent in parts of the box, up to the last output time."""
    fem, visits, box = pair.fem, pair.particles.visits, pair.case.box
    if visits is None or (cells := _occupancy(fem)) is None or cells.residence is None:
        return
    solved, count = cells.residence, int(visits.count)
    if count < _FEWEST_VISITORS or _at_rest_without_density(pair.case):
        return
    places, durations = pair.places(0, visits.position), visits.duration / box.time_scale
    each = solved.of_particles(visits.particle, places, durations)
    means = each.sum(axis=0) / count
    # A sample that lacks the rare long stays is low in both its mean and its variance. So the
    # variance is that for as many visits as the elements expect.
    shortfall = np.maximum(solved.durations / np.where(means > 0, means, np.inf), 1)
    variances = shortfall * ((each**2).sum(axis=0) / count - means**2)
    variances = np.maximum(variances, solved.least_variance)
    errors = [fem.steady_error or 0.0, *(() if fem.density_error is None else fem.density_error)]
    share = BIASES_OF_AN_AVERAGE * pair.bias + max(errors) + _RULE_OF_VISITS
    allowance = share * solved.durations[0] + _QUADRATURE_SIGMAS * solved.quadrature_stderr
    columns = np.array([solved.durations, means, allowance, np.sqrt(variances / count)])

    def name(node: int, _: int) -> str:
        return f"the time spent {box_name(solved.cuts, node + 1, box)}"

    solved_time, found, allowance, stderr = columns[..., None] * box.time_scale
    values = RESIDENCE, name, np.array(pair.case.times[-1:]), solved_time, found, allowance, stderr
    if pair.case.is_static:
        yield Averaged(*values, np.full((len(means), 1), count), is_amount=False)
    else:  # a particle that binds may spend all its time in one box
        longest = each[:, 0].max(initial=0) * box.time_scale
        yield Summed(*values, np.array(longest / count), is_amount=False)
