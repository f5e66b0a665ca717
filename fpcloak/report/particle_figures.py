"""The plots of where the particles are at the output times, and of where they spent their time."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.supplied import IN_SKIN
from fpcloak.model.box import SYMMETRIES, Box
from fpcloak.report import style
from fpcloak.report.case_wording import counted
from fpcloak.report.cut import Cut, view_at
from fpcloak.report.field_figures import draw_state_curves
from fpcloak.report.plots import Plot, Plots, moments_to_show
from fpcloak.report.views import CROWDED_LINE, draw_field, paint, row
from fpcloak.results.outcome import Outcome

_MOST_DOTS, _BINS = 20_000, 40
# In 3D, the particles that are drawn lie within this share of the medium's depth from the plane.
_SLAB = 0.05


def particle_plots(result: Outcome) -> Plots:
    cut = Cut(result.case)
    return {"particles": _snapshot_plot(result, cut), "time_spent": _visits_plot(result, cut)}


def _cloud(result: Outcome, moment: int, state: int | None = None) -> tuple[Array, Array, Counts]:
    """Return the points that make up the density at an output time, their amounts and particles.

    They are those of one ``state``, or of all.
    """
    particles = result.particles
    assert particles
    parts = [(np.empty((0, result.case.box.dimension)), np.empty(0), np.empty(0, dtype=int))]
    if particles.tracks:
        snapshot = particles.tracks.snapshots[moment]
        left = np.flatnonzero(np.isfinite(snapshot[:, 0]))
        if state is not None and particles.tracks.states is not None:
            left = left[particles.tracks.states[moment, left] == state]
        amounts = np.full(len(left), result.case.start_amount / len(snapshot))
        parts.append((snapshot[left], amounts, IN_SKIN - 1 - left))  # apart from those supplied
    if supplied := particles.supplied:
        so_far = supplied.present(moment)
        if state is not None:
            so_far &= supplied.state == state
        parts.append(
            (supplied.position[so_far], supplied.amount[so_far], supplied.particle[so_far])
        )
    points, amounts, owners = map(np.concatenate, zip(*parts, strict=True))
    return points, amounts, owners


def _amount_of_a_dot(result: Outcome) -> float:
    """Return the amount that a dot of a fed case stands for. Hardly a point weighs more."""
    # A case that changes may have emptied by the last time.
    moments = range(len(result.times)) if result.case.changes_in_time else [len(result.times) - 1]
    amounts = max((_cloud(result, moment)[1] for moment in moments), key=np.sum)
    if not (total := amounts.sum()) > 0:
        return np.inf
    return max(2 * np.sum(amounts**2) / total, total / _MOST_DOTS)


def _dots(result: Outcome, cut: Cut, moment: int, state: int | None) -> Array:
    """Return the points that are drawn in the plane, each of which stands for the same amount."""
    points, amounts, _ = _cloud(result, moment, state)
    if cut.plane:
        points = cut.plane.in_frame(points)
        near = np.abs(points[:, 2]) < _slab(cut)
        if cut.has_solids:  # one beside a sloping face would seem to have left the medium
            near[near] = cut.is_filled(points[near, :2])
        points, amounts = points[near], amounts[near]
    if result.case.is_fed and len(points):
        # A few amounts are negative, and cancel the next ones.
        dots = np.maximum.accumulate(np.floor(np.cumsum(amounts) / _amount_of_a_dot(result)))
        points = points[np.diff(dots, prepend=0) > 0]
    return points


def _slab(cut: Cut) -> float:
    """Return how far from the plane of a 3D case a particle may be, if it is to be drawn."""
    if not (cut.plane and cut.has_solids):
        return _SLAB * cut.box.sides[2]
    heights = cut.solids.faces.corners @ cut.plane.frame[2]
    return _SLAB * np.ptp(heights) * cut.box.length_scale


def _name(result: Outcome, state: int) -> str:
    return style.literal(result.states[state])


def _snapshot_plot(result: Outcome, cut: Cut) -> Plot | None:
    particles, field = result.particles, result.fem and result.fem.field
    if not (particles and (particles.supplied if result.case.is_fed else particles.tracks)):
        return None
    has_some = np.full(len(result.times), bool(particles.supplied))
    if (supplied := particles.supplied) and result.case.changes_in_time:
        has_some = np.array([supplied.present(n).any() for n in range(len(result.times))])
    if particles.tracks:
        has_some |= np.isfinite(particles.tracks.snapshots[:, :, 0]).any(axis=1)

    states: list[int | None] = [*range(len(result.states))]
    if not 0 < len(states) <= style.MOST_STATES:
        states = [None]

    def draw_on_line(moment: int, cut: Cut, axes: Axes) -> tuple[str, None]:
        shown = field and field.at_moment(moment)
        for state in states:
            points, amounts, owners = _cloud(result, moment, state)
            look = {} if state is None else style.state_marks(state)
            name = "particles" if state is None else "" if shown else _name(result, state)
            _draw_histogram(cut, points[:, 0], amounts, axes, owners, label=name, **look)
        if shown and states == [None]:
            draw_field(axes, cut, shown, shown.density[moment], label="finite elements")
        elif shown:
            draw_state_curves(axes, cut, result.case, shown, moment)
        axes.set_ylim(bottom=0)
        return f"t = {result.times[moment]:g}", None

    def draw_in_plane(moment: int, cut: Cut, axes: Axes) -> tuple[str, None]:
        dots = [_dots(result, cut, moment, state) for state in states]
        # The states keep their proportions when there are too many dots.
        share = min(_MOST_DOTS / max(sum(map(len, dots)), 1), 1)
        dots = [points[: round(share * len(points))] for points in dots]
        count = sum(map(len, dots))
        size = float(np.clip(80 / max(count, 1) ** 0.5, 0.6, 2))
        for state, points in sorted(zip(states, dots, strict=True), key=lambda p: -len(p[1])):
            colour = style.BLUE if state is None else style.state_line(state)["color"]
            axes.plot(*points[:, :2].T, "o", markersize=size, markeredgewidth=0, color=colour)
            if state is not None:
                axes.plot([], [], "o", color=colour, label=_name(result, state))
        return f"t = {result.times[moment]:g}, {count:,} shown", None

    panels, draw = [], draw_on_line if cut.box.dimension == 1 else draw_in_plane
    for moment in moments_to_show(has_some):
        views = [view_at(result.case, cut, result.times[moment])]
        panels += row(views, partial(draw, moment), is_small=True, background="white")
    slab = f" within {_slab(cut):.3g} of the plane {cut.plane.name}" if cut.plane else ""
    caption = f"A sample of the particles that are still diffusing{slab}."
    if cut.box.symmetry:
        caption += " A dot stands for a ring, so that dots are sparse beside the axis."
    if cut.box.dimension == 1:
        caption = (
            "The density of the particles that are still diffusing. Bars are one standard error."
        ) + " Lines are finite elements." * bool(field and states != [None])
    return Plot("Particles", panels, caption) if panels else None


def _visits_plot(result: Outcome, cut: Cut) -> Plot | None:
    """Plot where particles spent their time. A slab of a 3D box would hold too few."""
    if not (visits := result.particles and result.particles.visits) or cut.plane:
        return None
    fem, weights = result.fem, result.case.start_amount * visits.duration / visits.count

    def draw(cut: Cut, axes: Axes) -> tuple[str, Any]:
        if cut.box.dimension == 1:
            _draw_histogram(cut, visits.position[:, 0], weights, axes)
            has_ended = fem and fem.remaining[-1] < 0.01 * fem.amount
            if fem and fem.field and fem.field.steady is not None and has_ended:
                draw_field(axes, cut, fem.field, fem.field.steady, label="steady state")
            axes.set_ylim(bottom=0)
            return f"time spent per {'volume' if cut.box.symmetry else 'length'}", None
        bins = cut.grid(int(np.clip(np.sqrt(len(weights)) / 8, 4, 40))).shape[1::-1]
        limits = cut.box.bounds.T.tolist()
        spent, edges = np.histogramdd(visits.position, bins, limits, weights=weights)
        widths = _true_widths(cut.box, edges[0])
        density = spent / widths[:, None] / (cut.box.sides[1] / spent.shape[1])
        title = f"time spent per {'volume' if cut.box.symmetry else 'area'}"
        return title, paint(axes, cut, density, cmap=style.COLOUR_MAP, vmin=0)

    caption = (
        f"Where {counted(int(visits.count), 'further particle')} spent their time until "
        f"t = {result.times[-1]:g}, on average. Once all have left, this is the steady state."
    )
    return Plot("Time spent", row([cut], draw, bar={}), caption)


def _bin_edges(cut: Cut) -> Array:
    """Return the edges of a histogram's bins. None straddles a jump, unless those are too many."""
    even = np.linspace(cut.box.bounds[0, 0], cut.box.bounds[1, 0], _BINS + 1)
    steps = np.concatenate([even[[0, -1]], *cut.junctions.values()])
    if len(steps) > CROWDED_LINE:
        return even
    apart = np.abs(even[:, None] - steps).min(axis=1) > 0.4 * (even[1] - even[0])
    return np.unique(np.r_[even[apart], steps])


def _true_widths(box: Box, edges: Array) -> Array:
    """Return the widths between these x, or with a symmetry the volumes of those shells."""
    area, power = SYMMETRIES[box.symmetry] if box.symmetry else (1, 0)
    return area * np.diff(edges ** (power + 1)) / (power + 1)


def _variances(x: Array, weights: Array, owners: Counts, edges: Array) -> Array:
    """Return the variance of the mass in each bin, in which a particle's points count as one."""
    bins, is_random = len(edges) - 1, owners != IN_SKIN
    places = np.clip(np.searchsorted(edges, x) - 1, 0, bins - 1)
    pairs, members = np.unique((bins * owners + places)[is_random], return_inverse=True)
    return np.bincount(pairs % bins, np.bincount(members, weights[is_random]) ** 2, bins)


def _draw_histogram(
    cut: Cut, x: Array, weights: Array, axes: Axes, owners: Counts | None = None, **look: Any
) -> None:
    """Draw a density, with error bars if the particle that each point belongs to is given."""
    edges = _bin_edges(cut)
    masses = np.histogram(x, edges, weights=weights)[0]
    middles, widths = (edges[1:] + edges[:-1]) / 2, _true_widths(cut.box, edges)
    filled = cut.is_filled(middles[:, None])
    errors = None
    if owners is not None:
        errors = (np.sqrt(_variances(x, weights, owners, edges)) / widths)[filled]
    look = style.STYLES["particles"] | {"label": "particles"} | look
    axes.errorbar(middles[filled], (masses / widths)[filled], errors, **look)
