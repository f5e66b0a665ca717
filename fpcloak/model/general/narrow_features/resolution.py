"""The narrow features of a medium's formulas: those to follow, and those to refuse."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.fields.scalars import Field, FormulaField, place
from fpcloak.model.fields.tensors import ComponentTensor
from fpcloak.model.general.narrow_features.search import (
    Feature,
    FeaturePoints,
    FormulaDomain,
    searched,
)
from fpcloak.model.general.narrow_features.sensitivity import (
    Amount,
    Correlation,
    Energy,
    FormulaScale,
    Logarithm,
)
from fpcloak.model.general.zoned_medium import GeneralMedium

# The last word of a key.
SOURCE, DRIFT, POTENTIAL = "density", "drift", "potential"
# What both solvers can follow: the least width [L], and the most cells as wide as their feature.
_NARROWEST, _MOST_CELLS = 1e-6, {1: 5000, 2: 12_000, 3: 2500}
# The effect on a result that may go unresolved.
_TOLERABLE = {1: 1e-4, 2: 1e-4, 3: 5e-4}
_THICK, _MILD = 0.005, 0.02
_REMEDIES = {
    SOURCE: "Widen it, or use a point or a region as the source.",
    DRIFT: "Widen it, and lower it in proportion.",
    POTENTIAL: 'Widen it, or use a [[region]] for a wall, or a map of "pixels" for a step.',
}
_REMEDY = "Widen it, or give it as a [[region]] with a {} of its own."


def narrow_features(medium: GeneralMedium) -> list[Feature]:
    """Return the narrow features of the formulas, and refuse any that matter and are too fine."""
    features = []
    for key, scale, zones in _formula_scales(medium):
        spots, invalid = searched(scale, _domain(medium, zones))
        if len(spots) or len(invalid):
            features.append(_judged(medium, key, scale, spots, invalid))
    return features


def feature_of_rate(medium: GeneralMedium, key: str, rate: Field) -> Feature | None:
    """Return the narrow feature of a rate's formula, if any, and refuse one that is too fine."""
    if not isinstance(rate, FormulaField) or rate.constant is not None:
        return None
    zones = list(medium.materials)
    scale = _amount(medium, rate, {rate: zones}, False)
    spots, invalid = searched(scale, _domain(medium, zones))
    return _judged(medium, key, scale, spots, invalid) if len(spots) or len(invalid) else None


def _judged(
    medium: GeneralMedium, key: str, scale: FormulaScale, spots: FeaturePoints, invalid: Array
) -> Feature:
    # A step of the potential is a peak of the force.
    peaks = spots[~spots.on_step | key.endswith(POTENTIAL)].thinned(1)
    lost = _unresolvable(peaks, medium.box.dimension)
    if lost.any() and not len(invalid):  # those are refused by their values
        _require_harmless(medium, key, scale, peaks[lost])
    steps = spots[spots.on_step]
    overlooked = key.endswith("diffusivity") and not steps.traced.all()
    points = np.vstack([invalid, spots[spots.widths >= _NARROWEST].points])
    return Feature(key, points, peaks[~lost], overlooked)


def _unresolvable(peaks: FeaturePoints, dimension: int) -> Flags:
    """Return whether each peak is too narrow, untraced, or one of more than a mesh can hold."""
    _, of_width, counts = np.unique(-peaks.widths, return_inverse=True, return_counts=True)
    too_many = (np.cumsum(counts) > _MOST_CELLS[dimension])[of_width]
    return too_many | ~peaks.traced | (peaks.widths < _NARROWEST)


def _require_harmless(
    medium: GeneralMedium, key: str, scale: FormulaScale, peaks: FeaturePoints
) -> None:
    with np.errstate(all="ignore"):
        directions = scale.narrow_directions(peaks.points, peaks.widths)
        effects = scale.strength(peaks.points, peaks.heights) * (2 * peaks.widths) ** directions
    if key.endswith(POTENTIAL):  # a step changes the density on all of one side
        effects = np.maximum(effects, peaks.heights * (directions == 1) * ~peaks.traced)
    # The points of any cell meet a thick sheet, so the estimate covers a step or a mild one.
    effects[(peaks.widths > _THICK) & (peaks.on_step | (effects < _MILD))] = 0
    if effects.max() > _TOLERABLE[medium.box.dimension]:
        length, worst = medium.box.length_scale, effects.argmax()
        where = place(medium.box.to_case(peaks.points[worst]))
        name = key.rpartition(".")[2]
        remedy = _REMEDIES.get(name, _REMEDY.format(name))
        if key == "source.reset" or ".rates." in key:
            remedy = _REMEDIES[DRIFT]
        raise InputError(
            f"{key} has a feature at {where} that is only about "
            f"{peaks.widths[worst] * length:.0e} wide, which is too narrow for the solvers to "
            f"follow. {remedy}"
        )


def _formula_scales(medium: GeneralMedium) -> Iterator[tuple[str, FormulaScale, list[int]]]:
    """Yield each formula's key and scale once, with the zones in which it acts."""
    box = medium.box
    uses: dict[FormulaField, list[int]] = defaultdict(list)
    keys: dict[FormulaField, str] = {}
    diagonals: dict[FormulaField, list[Field]] = {}
    for zone, material in medium.materials.items():
        entries = material.tensor.components if isinstance(material.tensor, ComponentTensor) else ()
        named = [(key, field) for key, fields in material.origins.items() for field in fields]
        named += [("source.density", medium.density)] * (zone in medium.start_zones)
        for key, field in named:
            if isinstance(field, FormulaField) and field.constant is None:
                uses[field].append(zone)
                keys.setdefault(field, key)
        matrix = dict(
            zip(zip(*np.triu_indices(medium.box.dimension), strict=True), entries, strict=False)
        )
        for (row, column), entry in matrix.items():
            if row != column and isinstance(entry, FormulaField):
                diagonals[entry] = [matrix[row, row], matrix[column, column]]
    for field, zones in uses.items():
        scale: FormulaScale = Logarithm(field, box)
        if field in diagonals:
            scale = Correlation(field, box, diagonals[field])
        elif keys[field].endswith(POTENTIAL):
            scale = Energy(field, box)
        elif not keys[field].endswith(".diffusivity"):
            # A region that wraps through a periodic wall has a copy of it on either side.
            copies = {each: uses[each] for each in uses if each.formula is field.formula}
            scale = _amount(medium, field, copies, keys[field].endswith(DRIFT))
        yield keys[field], scale, zones


def _amount(
    medium: GeneralMedium,
    field: FormulaField,
    copies: dict[FormulaField, list[int]],
    is_drift: bool,
) -> Amount:
    box, zones, typical = medium.box, copies[field], 0.0
    points = spread_points(box.bounds, 4096)
    found = medium.zone_at(box.to_scaled(points))
    for each, own_zones in copies.items():
        values = np.abs(each(points)) * np.isin(found, own_zones)
        typical += float(np.nan_to_num(values, posinf=0).mean())
    if is_drift:  # it competes with diffusion across the box
        tensors = (medium.materials[n].diffusivity(medium.outline_points(n, 0.1)) for n in zones)
        slowest = min(np.einsum("pii->pi", tensor).min() for tensor in tensors)
        typical += slowest * box.diffusivity / box.length_scale
    return Amount(field, box, typical, float(np.prod(2 * medium.half_sides)))


def _domain(medium: GeneralMedium, zones: list[int]) -> FormulaDomain:
    half, spacing = medium.half_sides, 1 / 512
    outline = np.vstack([medium.outline_points(zone, 1 / 64) for zone in zones])
    margin = 0.01 + 0.1 * np.ptp(outline, axis=0)
    bounds = np.clip([outline.min(axis=0) - margin, outline.max(axis=0) + margin], -half, half)

    @cache
    def edges() -> KDTree:
        return KDTree(np.vstack([medium.outline_points(zone, spacing) for zone in zones]))

    def contains(points: Array) -> Flags:
        return np.isin(medium.zone_at(points), zones) & (np.abs(points) <= half).all(axis=1)

    def near_edges(points: Array, distance: float) -> Flags:
        if medium.box.dimension < 3:
            return edges().query(points, distance_upper_bound=distance + spacing)[0] < np.inf
        if medium.has_solids:  # the points on faces are few, so look across instead
            steps = 2 * distance * np.vstack([np.eye(3), -np.eye(3)])
            own = medium.zone_at(points)
            return np.any([medium.zone_at(points + step) != own for step in steps], axis=0)
        gaps = [np.linalg.norm(points - ball.centre, axis=1) - ball.radius for ball in medium.balls]
        return (np.abs(gaps) < distance).any(axis=0)

    return FormulaDomain(bounds, contains, near_edges)
