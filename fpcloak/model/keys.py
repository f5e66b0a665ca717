"""The tables and keys of a case file, and changing them by name."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.changes.states_and_stages import Stage, State
from fpcloak.model.cloaks.convex import ConvexCloak
from fpcloak.model.cloaks.diamond import DiamondCloak
from fpcloak.model.cloaks.from_table import TableCloak, forget_rows
from fpcloak.model.cloaks.radial import (
    Cloak,
    LayeredCloak,
    LinearCloak,
    NoCloak,
    NonlinearCloak,
    Obstacle,
    VolumeCloak,
)
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.regions import Disc, Ellipse, Interval, Polygon, Rectangle, Region
from fpcloak.model.geometry.solid_regions import Cuboid, Cylinder, Ellipsoid, Surface
from fpcloak.model.maps.labels import is_colour
from fpcloak.model.maps.map import NOTES, Map
from fpcloak.model.maps.sources import READING_KEYS
from fpcloak.model.medium import Medium
from fpcloak.model.parameters import check_new_parameters
from fpcloak.model.particle_settings import ParticleSettings
from fpcloak.model.source import Source

# Each is a table, but for the ``LISTS`` of tables.
type Tables = dict[str, Any]
LISTS = ("region", "state", "stage")

CLOAKS: dict[str, type[Cloak]] = {
    cloak.kind: cloak
    for cloak in (
        NonlinearCloak,
        LinearCloak,
        VolumeCloak,
        LayeredCloak,
        TableCloak,
        DiamondCloak,
        ConvexCloak,
        Obstacle,
        NoCloak,
    )
}
REGIONS: dict[str, type[Region]] = {
    region.shape: region
    for region in (
        *(Disc, Ellipse, Rectangle, Polygon, Interval),
        *(Cuboid, Ellipsoid, Cylinder, Surface, MeshGroup),
    )
} | {"ball": Disc}
PARTS = {
    "box": Box,
    "source": Source,
    "medium": Medium,
    "fem": FemSettings,
    "particles": ParticleSettings,
}
# What the outlines of a mesh's groups depend on.
_LAYOUT = {"fem.mesh", "box.size", "box.bounds", "box.left", "box.bottom"}
OWN_KEYS = {"dynamics": ("form", "mass", "period"), "output": ("times", "bins")}


_signature: Any = cache(inspect.signature)


def keys_of(kind: type) -> list[str]:
    return [key for key in _signature(kind).parameters if not key.startswith("_")]


def _keys_of_all(kinds: Iterable[type]) -> list[str]:
    return list(dict.fromkeys(key for kind in kinds for key in keys_of(kind)))


KEYS: dict[str, Collection[str]] = {
    "parameters": (),  # the user names them
    **{name: keys_of(PARTS[name]) for name in ("box", "source", "medium")},
    "region": ["shape", *_keys_of_all(REGIONS.values())],
    "cloak": ["kind", *_keys_of_all(CLOAKS.values())],
    "state": keys_of(State),
    "stage": keys_of(Stage),
    "probes": (),
    **OWN_KEYS,
    **{name: keys_of(PARTS[name]) for name in ("fem", "particles")},
}


def check_name(table: str, key: str | None = None) -> None:
    if table in KEYS and (key is None or key in KEYS[table] or table in ("parameters", "probes")):
        return
    homes = [name for name, keys in KEYS.items() if (key or table) in keys]
    places = " or ".join(f"[[{name}]]" if name in LISTS else f"[{name}]" for name in homes)
    move = f"'{key or table}' belongs in {places}." if homes else None
    if table not in KEYS:
        advice = checks.suggestion(str(table), KEYS)
        advice = f"{move} {advice}" if move and key is None else advice
        raise InputError(f"Unknown table or key '{table}'. {advice}")
    advice = move or checks.suggestion(str(key), KEYS[table])
    raise InputError(f"Unknown key {table}.{key}. {advice}")


def copied(tables: Mapping[str, Any]) -> Tables:
    copy: Tables = {}
    for name, table in tables.items():
        check_name(name)
        if name in LISTS:
            if not isinstance(table, list | tuple) or not all(
                isinstance(t, Mapping) for t in table
            ):
                raise checks.refuse(name, table, f"a list of tables, each written [[{name}]]")
            copy[name] = [dict(each) for each in table]
        elif isinstance(table, Mapping):
            copy[name] = dict(table)
        else:
            raise checks.refuse(name, table, f"a table, written [{name}]")
    return copy


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> Tables:
    """Apply ``table.key`` changes. None returns a key to its default.

    A region, a state or a stage goes by its name or its number from 1, as in
    ``region.trap.radius``.
    """
    changed = copied(tables)
    if changes.get("cloak.file") is not None or "cloak.rows" in changes:
        forget_rows(changed.get("cloak", {}))
    if changes.get("fem.mesh", changed.get("fem", {}).get("mesh")) and changes.keys() & _LAYOUT:
        for region in changed.get("region", []):
            region.pop("outline", None)  # so that the mesh is read again
    if changes.get("box.bounds") is not None:
        changed.get("box", {}).pop("size", None)
    for path, value in changes.items():
        name, _, keys = path.partition(".")
        check_name(name)
        if path in LISTS:
            changed |= copied({name: value or []})
            continue
        if name in LISTS:
            table, keys = addressed(name, changed.get(name, []), keys)
        else:
            table = changed.get(name, {})
        if not keys:
            raise InputError(
                f"'{path}' is a table. Name one of its keys: {', '.join(KEYS[name] or table)}."
            )
        key, _, inner_key = keys.partition(".")
        check_name(name, key)
        if inner_key and isinstance(table.get(key), list | tuple):
            raise InputError(f"'{path}' is part of a list. Set the whole of {name}.{key}.")
        if inner_key and key == "rates" and "." in inner_key:  # a part of one rate's map
            inner_key, _, of_map = inner_key.partition(".")
            value = _with_entry(table.get(key, {}).get(inner_key), of_map, value)
        if inner_key:
            value = _with_entry(table.get(key), inner_key, value)
        if name == "region" and value is not None:
            _forget_surface(table, key)
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value
            changed.setdefault(name, table)
    check_new_parameters(tables.get("parameters", {}), changed)
    return changed


def _forget_surface(region: dict[str, Any], changed: str) -> None:
    """Remove a surface's triangles if its file is to be read, and its file if they are replaced."""
    if changed == "file" or (changed in ("vertices", "faces") and "file" in region):
        for key in ("file", "vertices", "faces"):
            region.pop(key, None)


def addressed(name: str, tables: list[dict[str, Any]], keys: str) -> tuple[dict[str, Any], str]:
    """Return the table of the list ``name`` with which ``keys`` begin, and the rest of the keys."""
    by_address = {str(number): table for number, table in enumerate(tables, 1)}
    by_address |= {table["name"]: table for table in tables if isinstance(table.get("name"), str)}
    for address in sorted(by_address, key=len, reverse=True):
        if f"{keys}.".startswith(f"{address}."):
            return by_address[address], keys[len(address) + 1 :]
    by_name = f"{name}.NAME.key, or " if "name" in KEYS[name] else ""
    raise InputError(
        f"'{name}.{keys}' names no {name} of this case. Write {by_name}{name}.NUMBER.key, "
        "counting from 1."
    )


def _with_entry(table: Any, key: str, value: Any) -> dict[str, Any]:
    """Return an inline table, such as a map, with one entry changed."""
    entries = table.to_table() if isinstance(table, Map) else table
    entries = dict(entries) if isinstance(entries, Mapping) else {}
    if key.startswith("labels."):
        key, value = "labels", _with_label(entries.get("labels"), key.partition(".")[2], value)
    recoloured = key == "labels" and _has_colours(entries.get(key)) != _has_colours(value)
    was_read = key == "file" or "file" in entries or isinstance(entries.get("values"), str)
    # Then it has to be read again.
    if (key in READING_KEYS and was_read) or (recoloured and "file" in entries):
        stale = ("values", "points", NOTES)
        entries = {name: item for name, item in entries.items() if name not in stale}
    return {name: item for name, item in (entries | {key: value}).items() if item is not None}


def _with_label(labels: Any, keys: str, value: Any) -> dict[str, Any]:
    """Return labels with a change at ``keys``: a pixel, perhaps followed by a key of its label."""
    pixel, _, own_key = keys.rpartition(".")
    if not (pixel and own_key.isidentifier()):
        return _with_entry(labels, keys, value)
    label = labels.get(pixel, {}) if isinstance(labels, Mapping) else {}
    label = dict(label) if isinstance(label, Mapping) else {"value": label}
    if own_key in ("value", "diffusivity"):  # two names for one key
        label = {key: item for key, item in label.items() if key not in ("value", "diffusivity")}
    return _with_entry(labels, pixel, _with_entry(label, own_key, value))


def _has_colours(labels: Any) -> bool:
    return isinstance(labels, Mapping) and any(map(is_colour, labels))
