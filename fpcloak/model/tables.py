"""The arguments of a case, to and from the tables of a case file."""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box, Source
from fpcloak.model.cloaks import (
    PAPER_RADII,
    Cloak,
    LayeredCloak,
    LinearCloak,
    NoCloak,
    NonlinearCloak,
    Obstacle,
    VolumeCloak,
    hiding_epsilon,
)
from fpcloak.model.fem_settings import FEM_DEFAULTS, FemSettings
from fpcloak.model.media.recorded_cloak import RecordedCloak
from fpcloak.model.media.table_cloak import TableCloak, forget_rows
from fpcloak.model.particle_settings import ParticleSettings

type Tables = dict[str, dict[str, Any]]
type Arguments = Mapping[str, Any]

CLOAKS: dict[str, type[Cloak]] = {
    cloak.kind: cloak
    for cloak in (NonlinearCloak, LinearCloak, VolumeCloak, LayeredCloak, TableCloak)
} | {"obstacle": Obstacle, "none": NoCloak}

_PARTS = {"box": Box, "source": Source, "fem": FemSettings, "particles": ParticleSettings}
_OWN_KEYS = {"dynamics": ("form", "mass"), "output": ("times", "bins")}
# A kind that has no use for one of these keys tolerates it, at this value or (None) at any,
# so that changing the kind alone turns a case into its control.
_HARMLESS = {
    "inner_radius": None,
    "outer_radius": None,
    "centre": None,
    "epsilon": 0,
    "gain": 1,
    "clock": "none",
}


def _keys(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


KEYS: dict[str, Collection[str]] = {
    **{name: _keys(part) for name, part in _PARTS.items()},
    **_OWN_KEYS,
    "cloak": ["kind", *dict.fromkeys(key for cloak in CLOAKS.values() for key in _keys(cloak))],
}


def _check_name(table: str, key: str | None = None) -> None:
    homes = [name for name, keys in KEYS.items() if (key or table) in keys]
    move = f"'{key or table}' belongs in [{homes[0]}]." if homes else None
    if table not in KEYS:
        advice = move if move and key is None else checks.suggestion(str(table), KEYS)
        raise InputError(f"Unknown table or key '{table}'. {advice}")
    if key is not None and key not in KEYS[table]:
        advice = move or checks.suggestion(str(key), KEYS[table])
        raise InputError(f"Unknown key {table}.{key}. {advice}")


def _copied(tables: Mapping[str, Any]) -> Tables:
    for name, table in tables.items():
        _check_name(name)
        if not isinstance(table, Mapping):
            raise checks.refuse(name, table, f"a table, written [{name}]")
    return {name: dict(tables.get(name, {})) for name in KEYS}


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> Tables:
    """Apply ``table.key`` changes. None returns a key to its default."""
    changed = _copied(tables)
    if changes.get("cloak.file") is not None or "cloak.rows" in changes:
        forget_rows(changed["cloak"])
    for path, value in changes.items():
        name, *keys = path.split(".", 2)
        _check_name(name, *keys[:1])
        if not keys:
            raise InputError(f"'{path}' is a table. Name one of its keys: {', '.join(KEYS[name])}.")
        table = changed[name]
        if len(keys) == 2:
            inner = table.get(keys[0])
            value = (inner if isinstance(inner, dict) else {}) | {keys[1]: value}
        if value is None:
            table.pop(keys[0], None)
        else:
            table[keys[0]] = value
    return changed


def arguments_from(tables: Mapping[str, Any], cloak: Cloak | None = None) -> Arguments:
    """The arguments of ``Case``. ``cloak`` stands in for a table that could not describe it."""
    given = _copied(tables)
    if cloak is None and given["cloak"].get("kind") == RecordedCloak.kind:
        cloak = RecordedCloak.from_table(given["cloak"])
    if cloak is not None:
        given["cloak"] = {}
    for name, table in given.items():
        for key in table:
            _check_name(name, key)
    parts: dict[str, Any] = {name: part(**given[name]) for name, part in _PARTS.items()}
    cloak = cloak or _cloak_from_table(given["cloak"], parts["box"])
    return {"cloak": cloak, **parts, **given["dynamics"], **given["output"]}


def _cloak_from_table(table: dict[str, Any], box: Box) -> Cloak:
    kind = checks.choice("cloak.kind", table.pop("kind", "nonlinear"), CLOAKS)
    keys = _keys(CLOAKS[kind])
    if kind != "table":
        inner, outer = (radius * box.length_scale for radius in PAPER_RADII)
        table = {"inner_radius": inner, "outer_radius": outer} | table
    if "epsilon" in keys and "core_diffusivity" in table:
        _hide_core(table, box)
    for key in table.keys() - keys:
        if key not in _HARMLESS or _HARMLESS[key] not in (None, table[key]):
            raise InputError(f'cloak.{key} has no meaning for kind = "{kind}". Remove it.')
        if key.endswith("radius"):
            checks.positive(f"cloak.{key}", table[key])
    return CLOAKS[kind](**{key: value for key, value in table.items() if key in keys})


def _hide_core(table: dict[str, Any], box: Box) -> None:
    if table.get("epsilon"):
        raise InputError("cloak.core_diffusivity decides cloak.epsilon. Give only one of them.")
    core = table.pop("core_diffusivity")
    table["epsilon"] = hiding_epsilon(core, table["inner_radius"], box.diffusivity)
    outer = checks.positive("cloak.outer_radius", table["outer_radius"])
    if table["epsilon"] >= outer:
        slowest = core * (table["epsilon"] / outer) ** 2
        wanted = f"above D0 R1²/R2² = {slowest:g} for this cloak to hide it"
        raise checks.refuse("cloak.core_diffusivity", core, wanted)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _from_file(cloak: Cloak) -> bool:
    return type(cloak) in CLOAKS.values()


def tables_of(case: Arguments) -> Tables:
    tables = {
        name: {field.name: getattr(case[name], field.name) for field in fields(part)}
        for name, part in _PARTS.items()
    }
    tables |= {name: {key: case[key] for key in keys} for name, keys in _OWN_KEYS.items()}
    cloak = case["cloak"]
    if not _from_file(cloak):
        cloak = RecordedCloak.of(cloak, case["box"])
    tables["cloak"] = {"kind": cloak.kind} | {
        key: getattr(cloak, key) for key in _keys(type(cloak))
    }
    if cloak.clock == "none":  # so that cases stored without the key keep their identity
        tables["cloak"].pop("clock", None)
    if "centre" in tables["cloak"]:
        tables["cloak"]["centre"] = cloak.centre or (0.0,) * case["box"].dimension
    if case["box"].dimension == 2:
        del tables["box"]["back"], tables["box"]["front"]
    order = ("box", "source", "cloak", "dynamics", "output", "fem", "particles")
    return {name: _plain(tables[name]) for name in order}


def updated_arguments(case: Arguments, changes: Mapping[str, Any]) -> Arguments:
    tables = tables_of(case)
    if not case["cloak"].centre:
        tables["cloak"].pop("centre", None)  # so that the middle stays the middle in 3D
    if "box.dimension" in changes:
        defaults = FEM_DEFAULTS[case["box"].dimension]
        tables["fem"] = {key: v for key, v in tables["fem"].items() if v != defaults.get(key)}
    if "cloak.file" in changes:
        stated = getattr(case["cloak"], "stated_radii", ())
        changes = {f"cloak.{key}": tables["cloak"][key] for key in stated} | dict(changes)
    if "cloak.core_diffusivity" in changes:
        tables["cloak"].pop("epsilon", None)
    if "cloak.kind" in changes:
        kind = checks.choice("cloak.kind", changes["cloak.kind"], CLOAKS)
        keys = _keys(CLOAKS[kind])
        tables["cloak"] = {key: value for key, value in tables["cloak"].items() if key in keys}
    tables = with_changes(tables, changes)
    if _from_file(case["cloak"]) or "cloak.kind" in changes:
        return arguments_from(tables)
    own = {path[6:]: value for path, value in changes.items() if path.startswith("cloak.")}
    if unknown := own.keys() - _keys(type(case["cloak"])):
        raise InputError(f"cloak.{unknown.pop()} has no meaning for this cloak. Remove it.")
    return arguments_from(tables, replace(case["cloak"], **own) if own else case["cloak"])
