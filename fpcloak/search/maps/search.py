"""Go from a first guess to fitted maps, by a search that checks itself on finer meshes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search import fit_warnings
from fpcloak.search.arrival_findings import arrival_findings
from fpcloak.search.findings import Findings
from fpcloak.search.fit_search import FINEST, Confirmed, FitSearch
from fpcloak.search.jump_findings import jump_findings
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.maps.climb import Climb, Stand
from fpcloak.search.maps.curve_slopes import CurveSlopes
from fpcloak.search.maps.estimates import MapEstimates
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maximum import Maximum
from fpcloak.search.measured_findings import measured_findings
from fpcloak.search.measured_noise import joined_tests
from fpcloak.search.scores import total_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A finer mesh confirms a fit if it moves it by less than so many standard errors, for each
# effective parameter. The climb then goes on, on that mesh.
_SAME_MAP = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfirmedMaps(Confirmed):
    """This is a maximum with free maps, at which a climb came to ``stand``."""

    stand: Stand

    @property
    def is_settled(self) -> bool:
        return self.sigmas < _SAME_MAP


class MapSearch(FitSearch):
    """This searches for the maps and keys of one model. Every method is collective."""

    model: MapModel

    def search(
        self, start: Array, comm: "Intracomm", note: Callable[[Array], None]
    ) -> ConfirmedMaps:
        """Return the maximum from a ``start`` in the unit cube, where ``note`` gets its points."""
        model = self.model

        def noted(point: Array) -> None:
            note(model.in_cube(point))

        point, before = self._levelled(model.from_cube(start), comm), None
        for finer in range(FINEST[model.case.box.dimension] + 1):
            likelihood = self._likelihood(point, finer, [], comm)
            likelihood.require(point)
            there = likelihood.terms([point])[0]
            stand, sigmas = Climb(model, likelihood, comm).from_point(point, before, noted)
            found = self._confirmed_maps(stand, point, finer, sigmas, before, there)
            if before and found.is_settled:
                break
            point, before = stand.point, stand
        return found

    def _levelled(self, point: Array, comm: "Intracomm") -> Array:
        """Return the best point at which the maps have their first shapes.

        Newton steps in all of a map's values need a start that is about right.
        """
        if self.model.has_only_jumps:
            point = self.model.scaled(point, _scales_of_jumps(self.model, point))
            if not self.model.keys and self.model.case.box.dimension == 2:
                return point  # which is near enough, and saves finding the modes once more
        model, own = self.model.with_scales(point)
        own = FitSearch(model, self._of_case).first_climb(own, comm, lambda _: None)[2]
        count, levelled = len(self.model.keys), self.model.scaled(point, model.values(own))
        levelled[:count] = own[:count]
        levelled[self.model.held] = point[self.model.held]
        return levelled

    def _confirmed_maps(
        self, stand: Stand, near: Array, finer: int, sigmas: float, before: Stand | None, there: Any
    ) -> ConfirmedMaps:
        def total(terms: Array) -> float:
            return total_of(self.model.counts, stand.squares, terms)

        change = total(there) - total(before.terms) if before else np.inf
        top = Maximum(stand.point, total(stand.terms))
        return ConfirmedMaps(
            top, near, finer, change, sigmas, stand.terms, stand.squares, stand=stand
        )

    def ranked(self, found: dict[int, Any]) -> dict[int, float]:
        """Return ln L of several maxima, best first. Their differences allow for the maps' freedom.

        Those are of the evidence: the mean of L over all maps that are smooth enough.
        """
        totals = super().ranked(found)
        if len(found) == 1:
            return totals
        for number, each in found.items():
            totals[number] += each.stand.penalised.likely_weights(each.stand.weights)[1]
        order = sorted(totals, key=lambda number: -totals[number])
        shift = self.log_likelihood(found[order[0]]) - totals[order[0]]
        return {number: totals[number] + shift for number in order}

    def findings(self, found: Any, comm: "Intracomm") -> dict[str, Any]:
        """Return the fields of a fit's outcome."""
        likelihood, stand = self._likelihood(found.near, found.finer, [], comm), found.stand
        estimates = MapEstimates(self.model, stand, likelihood.terms)
        self.model.effective_count = estimates.effective_count
        parts = self._of_each_data_set(found, estimates.fitted_keys, comm)
        test = joined_tests(
            [test for part in parts for test in part.tests],
            counted=[test for part in parts for test in part.tests[:1]],
        )
        warnings = [
            *fit_warnings.of_the_search(stand.is_top, found.change, found.sigmas, found.is_settled),
            *estimates.warnings(),
            *(warning for part in parts for warning in part.warnings),
        ]
        is_confirmed = found.is_settled and all(part.confirmed for part in parts)
        return estimates.as_fields() | {
            "log_likelihood": self.log_likelihood(found),
            "refinement_change": found.change,
            "converged": bool(stand.is_top and is_confirmed),
            "test": test,
            "histograms": [each for part in parts for each in part.histograms],
            "measured": [each for part in parts for each in part.measured],
            "jumps": [each for part in parts for each in part.jumps],
            "warnings": tuple(warnings),
            "reading": [*dict.fromkeys(words for part in parts for words in part.reading)],
        }

    def _of_each_data_set(
        self, found: ConfirmedMaps, fitted_keys: list[int], comm: "Intracomm"
    ) -> list[Findings]:
        model, stand, point = self.model, found.stand, found.stand.point
        likelihood = self._likelihood(found.near, found.finer, [], comm)
        arrivals = likelihood.arrivals
        parts = [arrival_findings(arrivals, point, comm)] if arrivals else []
        parts += self._of_jumps(found, fitted_keys, comm)
        for part, squares in zip(likelihood.measured, stand.squares, strict=True):
            curve = CurveSlopes(part, squares, point, stand.terms, stand.columns)
            parts.append(measured_findings(curve.noise(model, stand.weights), point, comm))
        return parts

    def _of_jumps(
        self, found: ConfirmedMaps, fitted_keys: list[int], comm: "Intracomm"
    ) -> Iterator[Findings]:
        """Yield what each set of jumps says. At longer lags, a map of D may change its scale."""
        stand, count = found.stand, len(self.model.keys)
        if not self.model.jump_sets:
            return
        model, own = self.model.with_scales(stand.point)
        fitted = [*fitted_keys, *range(count, len(own))]
        slopes = [stand.columns[:, m.part].sum(axis=1) for m in self.model.maps if m.is_logarithmic]
        of_scales = np.reshape(slopes, (-1, len(stand.columns))).T
        columns = np.hstack([stand.columns[:, :count], of_scales])
        absorbed = stand.columns @ stand.penalised.absorbed(stand.weights)
        known = self._likelihood(found.near, found.finer, [], comm).jumps
        for jumps, rows, same in zip(model.jump_sets, model.jump_rows, known, strict=True):
            # Longer lags need no finer elements than the first ones.
            part = JumpLikelihood(model, self._of_case, own, 0, comm, jumps)
            part.propagator = same.propagator
            yield jump_findings(part, own, comm, columns[rows], fitted, absorbed[rows])


def _scales_of_jumps(model: MapModel, point: Array) -> dict[str, float]:
    """Return the scale at which a map of the whole medium has the D that free jumps would show."""
    jumps = model.jump_sets[0]
    squares = np.mean((jumps.ends - jumps.starts)[jumps.is_plain] ** 2)
    squares = max(squares - 2 * model.noise_at(point, jumps) ** 2, squares / 4)
    diffusivity = squares / (2 * jumps.durations[jumps.is_plain].mean())
    return {
        f"{each.path}.scale": diffusivity / np.exp(point[each.part].mean())
        for each in model.maps
        if each.is_logarithmic and each.is_everywhere and diffusivity > 0
    }
