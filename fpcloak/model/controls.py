"""The cases that a case is set against: itself without its cloak, and its plain box."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.model.box import WALLS, Box
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import Stage, gives_a_reservoir
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.general.boundaries import reservoirs_of
from fpcloak.model.general.parts import region_name
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.geometry.regions import Region
from fpcloak.model.keys import addressed
from fpcloak.model.maps.labels import Label, checked_pixel
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.parameters import Formulas, Path
from fpcloak.model.terms import CONTENTS

_OF_A_LABEL = "diffusivity.labels."


def without_cloak(case: Case, **parts: Any) -> Case:
    """Return the overdamped case with no cloak in any state or stage, and with these ``parts``.

    Everything else changes as it does in the case: its states, its resetting and its stages.
    """
    case = case.overdamped()
    parts.setdefault("cloak", NoCloak())
    if case.is_static:
        return replace(case, **parts)

    def rid_of_it(each: Any) -> Any:
        return replace(each, changes={k: v for k, v in each.changes.items() if not _is_of_cloak(k)})

    parts |= {
        "states": list(map(rid_of_it, case.states)),
        "stages": list(map(rid_of_it, case.stages)),
        "_formulas": _moved(case._formulas, lambda path: None if path[0] == "cloak" else path),
    }
    return _without_idle_stages(replace(case, **parts))


def _is_of_cloak(path: str) -> bool:
    """Return whether a change is of the cloak. That of a stage may be so through a state."""
    return path.startswith("cloak.") or (path.startswith("state.") and ".changes.cloak." in path)


def has_changing_cloak(case: Case) -> bool:
    """Return whether the cloak differs between some states or times."""
    return not case.is_static and any(each.cloak != case.cloak for each in case.timetable.samples)


def plain_box(case: Case, settings: FemSettings) -> Case | None:
    """Return the case without its medium, its states and its resetting, or None if that is empty.

    It keeps the walls and all that supplies particles, as they change in time. That is the region
    that is the source, or the holes that it lies on or that are reservoirs. A region that one of
    those lies within stays as a bare shape.
    """
    if any(region.outside and region.name != EXTERIOR for region in case.regions):
        # The outside of a body is its walls, unless a later region had made room for the source.
        with suppress(InputError):
            if plain := _plain_box(case, settings, keeps_body=True):
                plain.check_source()
            return plain
    return _plain_box(case, settings, keeps_body=False)


def _plain_box(case: Case, settings: FemSettings, keeps_body: bool) -> Case | None:
    source = case.source
    emptied: dict[str, Any] = dict.fromkeys(CONTENTS)
    supplies = [name for name in case.reservoirs if name not in WALLS]
    holes = [*supplies, *([source.curve] if source.curve else [])]
    kept: dict[int, Region] = {}
    for index, region in enumerate(case.regions):
        is_body = keeps_body and region.outside and region.boundary is not None
        if (name := region_name(index, region)) == source.region:
            kept[index] = replace(region, **emptied, name=name)
        elif name in holes or ((name == EXTERIOR or is_body) and holes):
            boundary = region.boundary if name in supplies else "reflecting"
            kept[index] = replace(region, boundary=boundary, name=name)
        elif image := _only_labels(region.diffusivity, holes, supplies, case.box):
            is_holder = any(each.within == name for each in case.regions)
            kept[index] = replace(
                region, **emptied | image, name=name if is_holder else region.name
            )
    for index, region in reversed(list(enumerate(case.regions))):
        name = region_name(index, region)
        if index not in kept and any(each.within == name for each in kept.values()):
            kept[index] = replace(region, **emptied, boundary=None, name=name)
    kept = dict(sorted(kept.items()))
    medium = Medium(**_only_labels(case.medium.diffusivity, holes, supplies, case.box))
    if case.voxels and medium.plain:  # its density is given by voxel
        ones = np.ones(case.voxels.counts[::-1], np.uint8)
        medium = Medium(diffusivity={"values": ones, "labels": {1: case.box.diffusivity}})
    settings = replace(settings, image_grid=True) if case.voxels else settings
    parts: dict[str, Any] = {"medium": medium, "regions": [*kept.values()], "fem": settings}
    parts["probes"] = {}
    if case.is_static:
        return replace(case.overdamped(), **parts)

    places = {index: place for place, index in enumerate(kept)}
    stages = [_of_the_supplies(case, stage, places, holes, supplies) for stage in case.stages]
    is_fed = reservoirs_of(case.box, medium, list(kept.values())) or any(
        gives_a_reservoir(stage.changes) or "medium.diffusivity" in stage.changes
        for stage in stages
    )
    if source.kind == "none" and not is_fed:  # only a state has a reservoir
        return None

    def in_the_plain_box(path: Path) -> Path | None:
        if path[0] != "region":
            return path
        return ("region", places[index], *path[2:]) if (index := int(path[1])) in places else None

    parts |= {"states": (), "stages": stages, "source": replace(source, state=None, reset=None)}
    formulas = _moved(case._formulas, in_the_plain_box)
    return _without_idle_stages(replace(case, **parts, _formulas=formulas))


def _only_labels(
    given: Any, holes: Collection[str], supplies: Collection[str], box: Box
) -> dict[str, Any]:
    """Return a diffusivity's map with nothing but these ``holes``, or no key if it has none."""
    found = given.holes if isinstance(given, Map) else {}
    kept = {
        pixel: Label(boundary=boundary if name in supplies else "reflecting", name=name)
        for pixel, (name, boundary) in found.items()
        if name in holes
    }
    if not kept:
        return {}
    labels = dict.fromkeys(given.labels, Label(box.diffusivity)) | kept
    return {"diffusivity": replace(given, labels=labels, scale=1.0) if given.segmented else given}


def _of_the_supplies(
    case: Case,
    stage: Stage,
    places: Mapping[int, int],
    holes: Collection[str],
    supplies: Collection[str],
) -> Stage:
    """Return a stage with only its changes of the box, of parameters and of the ``supplies``.

    ``places`` has the index in the plain box of each region that it keeps.
    """
    regions = [{"name": region.name, "index": n} for n, region in enumerate(case.regions)]
    changes = {}
    for path, value in stage.changes.items():
        owner, _, key = path.partition(".")
        if owner in ("box", "parameters"):
            changes[path] = value
        holder, name = case.medium if owner == "medium" else None, ""
        if owner == "region":
            region, key = addressed("region", regions, key)
            if (index := region["index"]) in places:
                holder, name = case.regions[index], region_name(index, case.regions[index])
                owner = f"region.{places[index] + 1}"
        if holder and key == "diffusivity":
            image = _only_labels(value, holes, supplies, case.box)
            changes |= {f"{owner}.{key}": each for each in image.values()}
        elif holder and _hole_changed(holder, name, key) in supplies:
            changes[f"{owner}.{key}"] = value
    return Stage(stage.start, changes)


def _hole_changed(holder: Medium | Region, name: str, key: str) -> str | None:
    """Return the name of the hole whose boundary a key of a region or of the medium changes."""
    if key.partition(".")[0] == "boundary":
        return name
    pixel, is_of_boundary, _ = key.removeprefix(_OF_A_LABEL).partition(".boundary")
    if not (key.startswith(_OF_A_LABEL) and is_of_boundary):
        return None
    return holder.diffusivity.holes.get(checked_pixel(key, pixel), (None,))[0]


def _moved(formulas: Formulas, new_path: Callable[[Path], Path | None]) -> Formulas:
    """Return the formulas of numbers under new paths, without those that have none."""
    written, came_to = (
        {new: value for path, value in table.items() if (new := new_path(path))}
        for table in (formulas.written, formulas.came_to or {})
    )
    return replace(formulas, written=written, came_to=came_to)


def _without_idle_stages(case: Case) -> Case:
    """Return the case without its stages, if they change nothing but parameters that are unused."""
    idle = {f"parameters.{name}" for name in case.parameters.keys() - case.used_parameters}
    if not case.stages or any(stage.changes.keys() - idle for stage in case.stages):
        return case
    return replace(case, stages=())
