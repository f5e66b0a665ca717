"""Hold what a fit with free maps asks. Its point ends with the coordinates of those maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.case import Case
from fpcloak.search.convention import FORM
from fpcloak.search.data_sets import DataSets
from fpcloak.search.fit_model import FitModel
from fpcloak.search.maps.free_map import FreeMap
from fpcloak.search.unknowns import Unknowns, map_keys

# In ln D. A map's scale may go this far beyond its limits, so that it is never on one, and
# is always searched in its logarithm.
_BEYOND_THE_LIMITS = np.array([-1.0, 1.0])


class MapModel(FitModel):
    """Its ``keys``, ``unknowns`` and ``values`` are the ordinary ones, with which a point starts.

    ``given_weights`` has the weight of each of the ``maps``' penalties, or NaN if the data are to
    choose it. ``effective_count`` is the effective number of all parameters, once that is known.
    The coordinates that are ``held`` keep their first guess.
    """

    def __init__(
        self, case: Case, sets: DataSets, free: Mapping[str, Any], *more: Any, roughness: Any = None
    ) -> None:
        of_maps = map_keys(case, free)
        unknowns = Unknowns(case, {key: free[key] for key in of_maps}, allows_gaps=True)
        self.maps: list[FreeMap] = []
        self._ordinary = {key: limits for key, limits in free.items() if key not in of_maps}
        self._sets, self._more = sets, more
        super().__init__(case, sets, self._ordinary, *more)
        for unknown in unknowns.each:
            first = len(self.keys) + sum(each.size for each in self.maps)
            self.maps.append(FreeMap(unknowns, unknown, first))
        self._check_maps()
        self.largest_cell = 2 * min(each.spacing for each in self.maps)
        self.given_weights = _given_weights(roughness, of_maps)
        self.guess = np.concatenate([self.guess, *(each.guess for each in self.maps)])
        self.lower = np.concatenate([self.lower, *(np.full(m.size, m.low) for m in self.maps)])
        self.upper = np.concatenate([self.upper, *(np.full(m.size, m.high) for m in self.maps)])
        # A potential of the whole medium undoes any change of α exactly, so α has to stay.
        undoes_form = any(each.has_free_constant for each in self.maps)
        self.held = [n for n, u in enumerate(self.unknowns.each) if u.path == FORM and undoes_form]
        self.effective_count = float(len(self.keys))

    def _check_maps(self) -> None:
        if movies := [each.name for each in self.measurements if each.kind == "movie"]:
            raise InputError(
                f"The values of {self.maps[0].path} cannot be fitted to {movies[0]}, which "
                "is a movie. Free the map's scale or its labels, or fit curves of probes."
            )
        for each in self.maps:
            for unknown in self.unknowns.each:
                if unknown.path.startswith(f"{each.path}."):
                    raise InputError(
                        f"The values of {each.path} are free, so {unknown.key} cannot be as well."
                    )

    @property
    def fitted_count(self) -> int:
        return round(self.effective_count)

    def sizes(self, point: Array) -> Array:
        count = len(self.keys)
        return np.r_[super().sizes(point[:count]), np.ones(len(point) - count)]

    def changes(self, point: Array) -> dict[str, Any]:
        return super().changes(point) | {m.path: m.table(point[m.part]) for m in self.maps}

    def with_scales(self, point: Array) -> tuple[FitModel, Array]:
        """Return the model whose maps keep their shapes at a point, and its own such point.

        After the ordinary keys it has the ``scale`` of each map of D, which is 1 there.
        """
        scales = {}
        for each in (each for each in self.maps if each.is_logarithmic):
            reach = np.array([each.low, each.high]) - point[each.part].mean()
            scales[f"{each.path}.scale"] = np.exp(reach + _BEYOND_THE_LIMITS).tolist()
        case = self.case.updated({each.path: each.table(point[each.part]) for each in self.maps})
        model = FitModel(case, self._sets, self._ordinary | scales, *self._more)
        assert model.keys == [*self.keys, *scales]
        return model, np.r_[point[: len(self.keys)], model.guess[len(self.keys) :]]

    def scaled(self, point: Array, values: Mapping[str, float]) -> Array:
        """Return the point whose maps of D are scaled as some ``values`` say, within the limits."""
        point = point.copy()
        for each in self.maps:
            point[each.part] += np.log(values.get(f"{each.path}.scale", 1.0))
        return point.clip(self.lower, self.upper)

    def starts(self, count: int) -> list[Array]:
        """Return first guesses in the unit cube. They differ only in the ordinary keys."""
        first, own = self.in_cube(self.guess), len(self.keys)
        return [first, *(np.r_[each, first[own:]] for each in self.unknowns.starts(count)[1:])]

    def from_cube(self, place: Array) -> Array:
        if np.array_equal(place, self.in_cube(self.guess)):
            return self.guess
        return super().from_cube(place)

    @property
    def free_paths(self) -> list[str]:
        return [*super().free_paths, *(each.path for each in self.maps)]

    @property
    def question(self) -> dict[str, Any]:
        pairs = zip(self.maps, self.given_weights, strict=True)
        return {"maps": [[each.key, each.low, each.high, weight] for each, weight in pairs]}


def _given_weights(roughness: Any, keys: list[str]) -> Array:
    """Return the weight that the user gave for each map's key, or NaN."""
    if not isinstance(roughness, Mapping):
        weight = np.nan if roughness is None else checks.positive("roughness", roughness)
        return np.full(len(keys), weight)
    for key in roughness:
        if key not in keys:
            raise InputError(
                f"roughness names {key}, which is no free map. {checks.suggestion(str(key), keys)}"
            )
    given = {key: checks.positive(f"The roughness of {key}", w) for key, w in roughness.items()}
    return np.array([given.get(key, np.nan) for key in keys])
