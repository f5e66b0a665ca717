"""Give the values and errors of a fit with free maps, in the units of its keys."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.model.answers.fitted_map import FittedMap
from fpcloak.search import fit_warnings
from fpcloak.search.estimates import Estimates
from fpcloak.search.intervals import SIGMAS
from fpcloak.search.maps.climb import Stand
from fpcloak.search.maps.free_map import FreeMap
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.posterior import Terms, posterior_of

# A value is determined if its error is below this part of the size of unseen features.
_DETERMINED = 0.5
# A warning says if less than this share of a map is determined.
_MOSTLY = 0.5
# A key's error rests on the smoothness of the maps if the noise causes less than this share of it.
_OF_NOISE = 0.5
# A given weight is far from the one that held-out data choose if they differ by this factor.
_FAR_OFF = 30.0


class MapEstimates:
    """These are the estimates where a climb stands. ``fitted_keys`` are coordinates that moved."""

    def __init__(self, model: MapModel, stand: Stand, terms: Terms) -> None:
        self._model, self._stand, parabola = model, stand, stand.penalised.parabola
        of_maps = slice(len(model.keys), len(stand.point))
        posterior = posterior_of(model, parabola, stand.weights, terms)
        free = posterior.free
        self._point, size = parabola.point.copy(), len(parabola.point)
        self._covariance = np.full((size, size), np.nan)
        self._covariance[np.ix_(free, free)] = posterior.covariance
        self._draws, self._of_noise = np.zeros((len(posterior.draws), size)), np.zeros(size)
        self._draws[:, free], self._of_noise[free] = posterior.draws, posterior.of_noise
        self._counts = np.zeros(size)
        self._counts[stand.penalised.free] = stand.penalised.effective_counts(stand.weights)
        self.effective_count = float(self._counts.sum())
        self._undetermined = [*model.held, *free[posterior.undetermined].tolist()]
        self.fitted_keys = [n for n in free.tolist() if n < len(model.keys)]
        names = [*model.keys, *(key.key for squares in stand.squares for key in squares.free)]
        numbers = dict(zip(names, np.delete(np.arange(size), of_maps).tolist(), strict=True))
        self._numbers = {key: numbers[key] for key in model.in_order(names)}
        self._errors = [self._errors_of(each) for each in model.maps]
        self._of_keys = self._estimates_of_keys()

    def _errors_of(self, free: FreeMap) -> Array:
        """Return the errors of a map. If its constant is free, that is set as well."""
        covariance = self._covariance[free.part, free.part]
        if not free.has_free_constant:
            return np.sqrt(covariance.diagonal()).clip(max=free.span)
        # The best known values go first, since a place without data would spoil the mean.
        shares = 1 / np.maximum(_about(covariance, np.full(free.size, 1 / free.size)), 1e-12) ** 2
        for _ in range(3):
            errors = _about(covariance, shares / shares.sum())
            is_known = _is_determined(free, errors)
            shares = 1.0 * is_known if is_known.sum() > 1 else np.ones(free.size)
        shares /= shares.sum()
        self._point[free.part] += (free.guess - self._point[free.part]) @ shares
        self._draws[:, free.part] -= (self._draws[:, free.part] @ shares)[:, None]
        return _about(covariance, shares).clip(max=free.span)

    def _values(self, point: Array) -> dict[str, float]:
        """Return the ordinary keys' values at a point of the parabola, within their limits."""
        point = point.clip(*self._stand.penalised.parabola.limits)
        of_case = self._model.values(point[: len(self._stand.point)])
        return {key: of_case.get(key, float(point[n])) for key, n in self._numbers.items()}

    def _estimates_of_keys(self) -> Estimates:
        model, point, numbers = self._model, self._point, list(self._numbers.values())
        upper = self._stand.penalised.parabola.upper
        errors = np.sqrt(self._covariance.diagonal())
        errors[self._undetermined] = np.inf
        slopes = np.ones(len(point))
        slopes[: len(model.keys)] = model.slopes(self._stand.point)
        on_a_limit = {key: n for key, n in self._numbers.items() if np.isnan(errors[n])}
        reach = SIGMAS * errors
        for number in on_a_limit.values():
            reach[number] = SIGMAS * self._error_if_freed(number)
        lows, highs = self._values(point - reach), self._values(point + reach)
        stderr = {key: float(errors[n] * slopes[n]) for key, n in self._numbers.items()}
        finite = np.where(np.isfinite(errors), errors, np.nan)
        return Estimates(
            self._values(point),
            stderr,
            dict(stderr),
            {key: (lows[key], highs[key]) for key in self._numbers},
            [],
            (self._covariance / np.outer(finite, finite))[np.ix_(numbers, numbers)],
            {key: "upper" if point[n] >= upper[n] else "lower" for key, n in on_a_limit.items()},
            [(key,) for key, n in self._numbers.items() if n in self._undetermined],
        )

    def _error_if_freed(self, number: int) -> float:
        """Return the error that a key on its limit would have without that limit."""
        information = self._stand.penalised.parabola.informations.sum(axis=0)
        across = information[number, self._stand.penalised.free]
        curvature = self._stand.penalised.system(self._stand.weights)[0]
        own = information[number, number] - across @ np.linalg.solve(curvature, across)
        return own**-0.5 if own > 0 else math.inf

    def _fitted_maps(self) -> dict[str, FittedMap]:
        model, case, maps = self._model, self._model.case_at(self._stand.point), {}
        each = zip(model.maps, self._errors, self._stand.weights, model.given_weights, strict=True)
        for free, errors, weight, given in each:
            maps[free.key] = FittedMap(
                values=free.values(self._point[free.part]),
                points=free.points(case),
                error=free.laid_out(errors),
                determined=free.laid_out(_is_determined(free, errors)) == 1,
                is_diffusivity=free.is_logarithmic,
                roughness=float(weight),
                is_roughness_given=not math.isnan(given),
                effective_parameters=float(self._counts[free.part].sum()),
            )
        return maps

    def _drawn_changes(self) -> list[dict[str, Any]]:
        """Return the changes to the case that give each draw, within the limits."""
        model, size = self._model, len(self._stand.point)
        shift = self._point[:size] - self._stand.point
        points = (self._stand.point + self._draws[:, :size]).clip(model.lower, model.upper)
        return [model.changes(point + shift) for point in points]

    def as_fields(self) -> dict[str, Any]:
        """Return the fields of a fit that hold its keys, its maps and its case."""
        fields, maps = self._of_keys.as_fields(), self._fitted_maps()
        fields["values"] = fields["values"] | {key: each.values for key, each in maps.items()}
        fields["stderr"] = fields["stderr"] | {key: each.stderr for key, each in maps.items()}
        case = self._model.fitted_case(self._point[: len(self._stand.point)])
        return fields | {"maps": maps, "draws": self._drawn_changes(), "case": case}

    def warnings(self) -> Iterator[str]:
        model, stand = self._model, self._stand
        yield from fit_warnings.of_the_keys(self._of_keys, is_at_first_arrival=False)
        for key, number in self._numbers.items():
            is_known = math.isfinite(self._of_keys.stderr[key])
            if (
                is_known
                and self._of_noise[number] < _OF_NOISE**2 * self._covariance[number, number]
            ):
                yield (
                    f"The free map can imitate most of a change of {key}. So its value and its "
                    "error rest on the map's smoothness, more than on the data."
                )
        for free, errors in zip(model.maps, self._errors, strict=True):
            yield from _of_a_map(
                free, stand.point[free.part], errors, self._counts[free.part].sum()
            )
        if not np.isnan(model.given_weights).all():
            yield from _of_given_weights(model, stand)


def _about(covariance: Array, shares: Array) -> Array:
    """Return the errors of values less their mean with these ``shares``."""
    across = covariance @ shares
    return np.sqrt(np.maximum(covariance.diagonal() - 2 * across + shares @ across, 0))


def _is_determined(free: FreeMap, errors: Array) -> Flags:
    return errors < _DETERMINED * free.unseen_size


def _of_a_map(free: FreeMap, values: Array, errors: Array, count: float) -> Iterator[str]:
    is_known = _is_determined(free, errors)
    if is_known.mean() < _MOSTLY:
        yield (
            f"These data determine only {is_known.sum()} of the {free.size} values of {free.key}, "
            f"and fix about {count:.1f} combinations of them. The others follow from smoothness "
            "alone. See the map's error, and add data that probe those places."
        )
    if pressed := np.count_nonzero((values <= free.low) | (values >= free.high)):
        yield (
            f"{pressed} of the values of {free.key} sit on a limit, and their errors do not allow "
            "for that. Widen its limits."
        )


def _of_given_weights(model: MapModel, stand: Stand) -> Iterator[str]:
    every = np.arange(len(model.maps))
    chosen = stand.penalised.chosen_weights(stand.weights, every)
    for free, given, best in zip(model.maps, model.given_weights, chosen, strict=True):
        if abs(math.log(given / best)) > math.log(_FAR_OFF):
            yield (
                f"The roughness of {free.key} is given as {given:g}, and held-out data would "
                f"choose about {best:.1g}. Its error allows for that."
            )
