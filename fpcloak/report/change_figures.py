"""Pictures of how the medium changes between states and in time, and of the rates of switching.

Each field is drawn for those few states and times at which it differs most. On a line, a field that
changes in time is drawn against both x and t.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, LogNorm, Normalize

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.fields.scalars import Field
from fpcloak.model.terms import TERMS
from fpcloak.report import style
from fpcloak.report.change_curves import number_panels, window_of
from fpcloak.report.cut import Cut
from fpcloak.report.medium_figures import BLUES, draw_arrows, draw_ellipses, mark_boundaries
from fpcloak.report.outlines import axis_name
from fpcloak.report.plots import Panel, Plot, Plots
from fpcloak.report.slices import Slice, slices_of
from fpcloak.report.time_axes import mark_stages
from fpcloak.report.views import LINES, View, paint, row, view_centres, view_points
from fpcloak.report.wording import spread

# Of one field, so many pictures are drawn, out of so many that are looked at.
_MOST_PICTURES, _MOST_CANDIDATES = 6, 48
_MOST_RATES, _MOST_STATES = 6, 3
_PIXELS, _CELLS_IN_X, _CELLS_IN_TIME = 160, 300, 90
_ROUNDING = 1e-9


class Moment(NamedTuple):
    """A moment names a variant, in the order of the timetable's arguments."""

    time: float
    state: int
    stage: int


@dataclass(frozen=True)
class ShownField:
    """A field that may differ between the ``states`` that have it, and in time.

    It is the ``term`` of that name, or else a rate, which ``rate_at`` gives for a moment.
    """

    title: str
    states: tuple[int, ...]
    term: str = ""
    rate_at: Callable[[Moment], Field | None] | None = None

    @property
    def symbol(self) -> str:
        return TERMS[self.term].symbol if self.term else "rate"


def change_plots(case: Case) -> Plots:
    """Return the plots of how the medium changes, and of the rates. A static case has neither."""
    plots: Plots = {"changes": None, "rates": None}
    if case.is_static or case.is_record:  # what a function did is not stored
        return plots
    pictures = ChangePictures(case)
    if panels := [*pictures.term_panels(), *number_panels(case)]:
        caption = _caption(case, "Fields that stay as they are, are left out.")
        plots["changes"] = Plot("How the medium changes", panels, caption)
    if panels := pictures.rate_panels():
        caption = _caption(case, "Rates that are the same everywhere are left out.")
        plots["rates"] = Plot("Rates of switching and resetting", panels, caption)
    return plots


def _caption(case: Case, left_out: str) -> str:
    if case.box.dimension == 1:
        return left_out
    return f"Each field is drawn for the states and times at which it differs most. {left_out}"


class ChangePictures:
    """The panels of a case that changes. It keeps the views and the values that they share."""

    def __init__(self, case: Case) -> None:
        self.case, self.timetable = case, case.timetable
        first = Cut(case)
        self.cut = cache(lambda moment: Cut(self.timetable.at(*moment), like=first))
        self.values = cache(self._values)
        end, keys = window_of(case), self.timetable.sample_keys
        times = sorted({(time, stage) for time, _, stage in keys if time <= end})
        most = max(_MOST_CANDIDATES // self.timetable.state_count, 2)
        self.times = [times[index] for index in spread(len(times), most)]

    def view(self, moment: Moment) -> View:
        cut = self.cut(moment)
        return slices_of(cut.case)[0] if cut.case.voxels else cut

    def term_panels(self) -> list[Panel]:
        """Return the panels of each term that changes, and of the boundaries if only they do."""
        every = tuple(range(self.timetable.state_count))
        mobile = tuple(state for state in every if not self.timetable.immobile[state])
        fields = [
            ShownField(term.title, every if term.is_loss else mobile, name)
            for name, term in TERMS.items()
            if name == "diffusivity" or any(each.has(name) for each in self.timetable.samples)
        ]
        fields = [field for field in fields if field.states]
        changing = [field for field in fields if len(self._distinct(field, False)) > 1]
        # The first of them shows the boundaries too, and D does so if no field changes.
        shown = changing or [field for field in fields[:1] if len(self._distinct(field, True)) > 1]
        return [panel for n, field in enumerate(shown) for panel in self._panels(field, n == 0)]

    def rate_panels(self) -> list[Panel]:
        """Return the panels of the rates that vary from place to place."""
        rates = [field for field in self._rates() if self._varies_in_space(field)]
        return [panel for field in rates[:_MOST_RATES] for panel in self._panels(field, False)]

    def _rates(self) -> Iterator[ShownField]:
        timetable, names = self.timetable, [style.literal(n, 12) for n in self.case.state_names]
        pairs = {(key[1], to) for key in timetable.sample_keys for to in timetable.rates(*key)}
        for origin, to in sorted(pairs):
            rate_at = partial(lambda to, moment: timetable.rates(*moment).get(to), to)
            yield ShownField(f"rate from {names[origin]} to {names[to]}", (origin,), "", rate_at)
        every = tuple(range(timetable.state_count))
        yield ShownField("rate of resetting", every, "", lambda moment: timetable.reset(*moment))

    def _varies_in_space(self, field: ShownField) -> bool:
        assert field.rate_at
        rates = map(field.rate_at, self._moments(field))
        return any(rate is not None and rate.constant is None for rate in rates)

    def _moments(self, field: ShownField) -> list[Moment]:
        return [Moment(time, state, stage) for state in field.states for time, stage in self.times]

    def _values(self, field: ShownField, moment: Moment) -> Array:
        """Return a field with all its components, along the line or in pixels [across][up]."""
        cut, view = self.cut(moment), self.view(moment)
        if isinstance(view, Slice) and field.term:
            return view.picture(field.term)
        points = view_points(view, self._nodes(view))
        flat = points.reshape(-1, points.shape[-1])
        if field.term:
            values = cut.field(field.term, cut.flat(flat))
        else:
            assert field.rate_at
            filled, rate = cut.has_medium(cut.box.to_scaled(flat)), field.rate_at(moment)
            values = np.full(len(flat), np.nan)
            values[filled] = rate(flat[filled]) if rate else 0.0
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def _nodes(self, view: View) -> list[Array]:
        if self.case.box.dimension > 1:
            return view_centres(view, (_PIXELS, _PIXELS))
        low, high = view.box.bounds[:, 0]
        return [low + (high - low) * (np.arange(_CELLS_IN_X) + 0.5) / _CELLS_IN_X]

    def _sizes(self, field: ShownField, moment: Moment) -> Array:
        """Return the one number that stands for a field at each place, as a ``picture`` has it."""
        values, axes = self.values(field, moment), min(self.case.box.dimension, 2)
        if values.ndim == axes + 2:
            return np.einsum("...ii", values) / values.shape[-1]
        if values.ndim == axes + 1:
            return values[..., 0] if axes == 1 else np.linalg.norm(values, axis=-1)
        return values

    def _boundaries(self, moment: Moment) -> Any:
        """Return what tells the walls, holes and membranes of two variants apart in a picture."""
        variant, view = self.cut(moment).case, self.view(moment)
        if isinstance(view, Slice):
            return sorted(view.outlines), variant.sinks, [*variant.reservoirs]
        lines = view.junctions if variant.box.dimension == 1 else view.outlines
        return {kind: np.nan_to_num(line).tobytes() for kind, line in lines.items()}

    def _distinct(
        self, field: ShownField, with_boundaries: bool, among: list[Moment] | None = None
    ) -> list[Moment]:
        """Return a few moments at which the field differs: each next one is the least like any."""
        moments = among or self._moments(field)
        values = [np.nan_to_num(self.values(field, moment), posinf=0) for moment in moments]
        boundaries = [with_boundaries and self._boundaries(moment) for moment in moments]
        scale = max(float(np.abs(each).mean()) for each in values) or 1.0

        def distances(chosen: int) -> Array:
            of_values = [np.abs(each - values[chosen]).mean() / scale for each in values]
            return np.add(of_values, [each != boundaries[chosen] for each in boundaries])

        chosen, nearest = [0], distances(0)
        most = style.MOST_PANELS if self.case.is_driven else _MOST_PICTURES
        while len(chosen) < most and nearest.max() > _ROUNDING:
            chosen.append(int(np.argmax(nearest > nearest.max() - _ROUNDING)))
            nearest = np.minimum(nearest, distances(chosen[-1]))
        return [moments[index] for index in sorted(chosen)]

    def _panels(self, field: ShownField, with_boundaries: bool) -> list[Panel]:
        def differs(moments: list[Moment]) -> bool:
            return len(self._distinct(field, with_boundaries, moments)) > 1

        moments = self._moments(field)
        by_state = any(differs([m for m in moments if (m.time, m.stage) == t]) for t in self.times)
        by_time = any(differs([m for m in moments if m.state == s]) for s in field.states)
        if by_time and self.case.box.dimension == 1:
            states = field.states[: _MOST_STATES if by_state else 1]
            in_time = partial(self._draw_against_time, field, states, by_state)
            return [Panel(partial(in_time, state), (3.6, 2.1), bar=True) for state in states]
        shown, panels = self._distinct(field, with_boundaries), []
        scale = cache(lambda: _scale(field, [self._sizes(field, moment) for moment in shown]))
        for moment in shown:
            title = self._title(moment, by_state, by_time)
            title = title and f"{field.symbol}, {title}"
            draw = partial(self._draw, field, moment, title, scale)
            bar = {"label": field.title * bool(title)} if moment == shown[-1] else None
            panels += row([self.view(moment)], draw, bar=bar, is_small=True, named=True)
        return panels

    def _title(self, moment: Moment, by_state: bool, by_time: bool) -> str:
        words = [style.literal(self.case.state_names[moment.state], 14)] if by_state else []
        if by_time:
            is_driven = sum(stage == moment.stage for _, stage in self.times) > 1
            words.append(f"{'' if is_driven else 'from '}t = {moment.time:.3g}")
        return ", ".join(words)

    def _draw(
        self, field: ShownField, moment: Moment, title: str, scale: Any, view: View, axes: Axes
    ) -> tuple[str, Any]:
        sizes, colouring = self._sizes(field, moment), scale()
        norm = colouring["norm"]
        if self.case.box.dimension == 1:
            axes.plot(self._nodes(view)[0], sizes, **style.STYLES["fem"])
            axes.update_datalim([(view.box.middle[0], y) for y in (norm.vmin, norm.vmax)])
            axes.set_yscale("log" if isinstance(norm, LogNorm) else "linear")
            axes.set_ylabel(field.title * bool(title))
            return title or field.title, None
        colours = paint(axes, view, sizes, **colouring)
        if isinstance(view, Slice):
            mark_boundaries(self.cut(moment).case, view, axes)
        elif field.term and TERMS[field.term].rank == 1:
            draw_arrows(view, field.term, norm.vmax, axes)
        elif field.term == "diffusivity":
            draw_ellipses(view, axes)
        return title or field.title, colours

    @cached_property
    def _cells_in_time(self) -> list[tuple[float, float, int]]:
        """The start, the end and the stage of stretches in which a picture is taken as constant."""
        end, cells = window_of(self.case), []
        for span in self.timetable.spans(end):
            count = 4 + round(_CELLS_IN_TIME * (span.end - span.start) / end)
            edges = np.linspace(span.start, span.end, count + 1 if span.is_driven else 2).tolist()
            cells += [(*ends, span.stage) for ends in pairwise(edges)]
        return cells

    def _draw_against_time(
        self, field: ShownField, states: tuple[int, ...], by_state: bool, state: int, axes: Axes
    ) -> None:
        """Draw a field on a line against t and x, between its walls as they move and change."""
        cells = self._cells_in_time
        moments = {s: [Moment((a + b) / 2, s, stage) for a, b, stage in cells] for s in states}
        sizes = {s: np.array([self._sizes(field, m) for m in own]) for s, own in moments.items()}
        edges = np.array([cells[0][0], *(end for _, end, _ in cells)])
        low, high = self.timetable.bounds_at(edges).T[..., None]
        x = low + (high - low) * np.linspace(0, 1, _CELLS_IN_X + 1)
        colouring = _scale(field, list(sizes.values()), is_signed=True)
        colouring["cmap"] = colouring["cmap"].with_extremes(bad=style.NO_MEDIUM)
        times = np.broadcast_to(edges[:, None], x.shape)
        style.colour_bar(
            axes, axes.pcolormesh(times, x, sizes[state], rasterized=True, **colouring)
        )
        lines = defaultdict(list)
        for number, moment in enumerate(moments[state]):
            cut, during = self.cut(moment), edges[number : number + 2]
            for kind, places in cut.junctions.items():
                for place in places:
                    is_end = np.isclose(
                        place, cut.box.bounds[:, 0], 0, _ROUNDING * cut.box.sides[0]
                    )
                    path = x[number : number + 2, -is_end.argmax()] if is_end.any() else [place] * 2
                    lines[kind].append(np.column_stack([during, path]))
        for kind, pieces in lines.items():
            look: dict[str, Any] = LINES[kind] | {"label": kind, "clip_on": False, "zorder": 3}
            axes.add_collection(LineCollection(_joined(pieces), **look))
        axes.set(xlim=edges[[0, -1]], ylim=(x.min(), x.max()))
        axes.set(xlabel="t", ylabel=axis_name(self.case.box, 0))
        axes.spines[["top", "bottom"]].set_visible(False)
        mark_stages(axes, self.case)
        name = f", {style.literal(self.case.state_names[state], 14)}" if by_state else ""
        style.title(axes, field.title + name)


def _joined(pieces: list[Array]) -> list[Array]:
    """Return lines from pieces that follow on from one another, so that dashes run along them."""
    by_end: dict[bytes, list[Array]] = {}
    for start, end in pieces:
        by_end[end.tobytes()] = [*by_end.pop(start.tobytes(), [start]), end]
    return [np.array(line) for line in by_end.values()]


def _scale(field: ShownField, pictures: list[Array], is_signed: bool = False) -> dict[str, Any]:
    """Return the colours that all pictures of a field share. A drift on a line ``is_signed``."""
    known = np.concatenate([picture[np.isfinite(picture)] for picture in pictures])
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    rank = TERMS[field.term].rank if field.term else 0
    if rank == 1 and is_signed:
        reach = max(high, -low) or 1.0
        return {"cmap": style.SIGNED_COLOURS, "norm": CenteredNorm(halfrange=reach)}
    if rank == 2 and high > 8 * low > 0:  # D_φ has no bound at a singular ring
        top = max(float(np.percentile(known, 99.9)), 8 * low)
        return {"cmap": BLUES, "norm": LogNorm(low, top)}
    if high - low <= _ROUNDING * abs(high) or (rank == 1 and low > 0):
        low, high = min(low, 0.0), max(high, 0.0) or 1.0
        high *= 2 if rank == 2 else 1
    return {"cmap": BLUES, "norm": Normalize(low, high)}
