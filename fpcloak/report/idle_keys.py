"""Keys that a case gives, and that cannot act in it under any method."""

from collections.abc import Collection

from fpcloak.model import defaults
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.general.given_maps import given_maps
from fpcloak.model.general.parts import is_only_a_probe, region_key, region_name
from fpcloak.model.general.zones import Hole
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.labels import GAP, short_name, value_of
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.parameters import parameters_used
from fpcloak.report.idle_changes import Idle, idle_changes
from fpcloak.report.idle_experiment import idle_experiment

_MOST_NAMED = 8


def idle_warnings(case: Case, used_elsewhere: Collection[str]) -> list[str]:
    """Return a warning for each unused parameter, and one for the other idle keys of each cause."""
    used = case.used_parameters | parameters_used(case.parameters, list(used_elsewhere))
    warnings = [
        f"parameters.{name} has no effect: no formula uses it. Use it, or remove it."
        for name in case.parameters
        if name not in used
    ]
    by_cause: dict[str, list[str]] = {}
    idle = dict((*_idle_settings(case), *_idle_labels(case), *_always_idle_fields(case)))
    idle |= {key: cause for key, cause in idle_experiment(case) if key not in idle}
    idle |= {key: cause for key, cause in idle_changes(case) if key not in idle}
    for key, cause in idle.items():
        by_cause.setdefault(cause, []).append(key)
    for cause, keys in by_cause.items():
        more = f" and {len(keys) - _MOST_NAMED:,} more" * (len(keys) > _MOST_NAMED)
        verb = "has" if len(keys) == 1 else "have"
        warnings.append(f"{', '.join(keys[:_MOST_NAMED])}{more} {verb} no effect: {cause}.")
    return warnings


def _idle_settings(case: Case) -> Idle:
    """Yield the settings of a scheme or a mesh that is not in use, unless they have the default."""
    particles, is_overdamped = case.particles, case.mass == 0
    is_adaptive = particles.scheme == "adaptive" and is_overdamped
    if is_adaptive and case.is_stated("particles.dt"):
        cause = 'adaptive steps follow particles.tolerance. Set that, or particles.scheme = "paper"'
        yield "particles.dt", cause
    if not is_adaptive and particles.tolerance != defaults.PARTICLE_DEFAULTS["tolerance"]:
        yield "particles.tolerance", "these particles take fixed steps. Set particles.dt instead"
    if not particles.bridge and (is_adaptive or not is_overdamped):
        yield "particles.bridge", 'it is for overdamped particles with particles.scheme = "paper"'
    if case.fem.mesh and case.fem.mesh_size:
        yield "fem.mesh_size", "fem.mesh is used as it is. Remove one of them"
    if case.box.dimension == 1 and case.bins not in (1, Case.bins):
        yield "output.bins", "it divides the bottom wall, and in 1D there is none"


def _idle_labels(case: Case) -> Idle:
    for given in given_maps(case.box, case.medium, case.regions, case.source):
        for pixel in given.map.labels:
            if pixel != GAP and not (given.grid.values == value_of(pixel)).any():
                yield f"{given.key}.labels.{short_name(pixel)}", "no pixel has such a value"


def _always_idle_fields(case: Case) -> Idle:
    """Yield the idle fields, unless a state or a stage lays one bare."""
    for key, cause in _idle_fields(case):
        variants = [] if case.is_static or key == "medium.potential" else case.timetable.samples
        if all(key in dict(_idle_fields(variant)) for variant in variants):
            yield key, cause


def _idle_fields(case: Case) -> Idle:
    """Yield what is uniform where only differences count, or lies wholly beneath other parts."""
    if isinstance(case.medium.potential, float) and case.medium.potential:
        yield "medium.potential", "it is the same everywhere, and only differences in it act"
    if case.is_record or case.voxels or not case.regions:
        return
    medium = case.general
    holes = {zone.name for zone in medium.zones if isinstance(zone, Hole)}
    seen = {material.key for material in medium.materials.values()}
    acting = {key for material in medium.materials.values() for key in material.origins}
    cause = "later regions or the cloak lie on top everywhere, and the last one given wins"
    if "medium" not in seen and not _has_labels(case.medium):
        keys = (f"medium.{name}" for name in fields_of(case.medium))
        yield from ((key, cause) for key in keys if key not in acting)
    for index, region in enumerate(case.regions):
        key = region_key(index, region)
        is_seen = key in seen or region_name(index, region) in holes
        acts_on_its_outline = region.membrane is not None or isinstance(region, MeshGroup)
        is_elsewhere = _has_labels(region) or is_only_a_probe(region, case.source)
        if not (is_seen or acts_on_its_outline or is_elsewhere):
            yield key, cause


def _has_labels(holder: Medium | Region) -> bool:
    """Return whether its diffusivity has labels, whose holes go by their own names."""
    return isinstance(holder.diffusivity, Map) and bool(holder.diffusivity.labels)
