"""The arguments of a case, to and from the tables of a case file."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.packed_rows import PackedRows
from fpcloak.inputs.timed_numbers import TimedNumber
from fpcloak.model.box import WALLS, Box, default_walls
from fpcloak.model.changes.states_and_stages import Stage, State, is_field
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import (
    PAPER_RADII,
    Cloak,
    NoCloak,
    hiding_epsilon,
)
from fpcloak.model.cloaks.recorded import RecordedCloak
from fpcloak.model.defaults import FEM_DEFAULTS, Default, DefaultFloat, is_given, unmarked
from fpcloak.model.fields.coefficients import stored
from fpcloak.model.general.parts import needed_bounds, region_key
from fpcloak.model.geometry.regions import MAX_REGIONS, Region
from fpcloak.model.keys import (
    CLOAKS,
    KEYS,
    LISTS,
    OWN_KEYS,
    PARTS,
    REGIONS,
    Tables,
    check_name,
    copied,
    keys_of,
    with_changes,
)
from fpcloak.model.parameters import Formulas, evaluated
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.terms import TERMS

type Arguments = Mapping[str, Any]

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


def arguments_from(tables: Mapping[str, Any], cloak: Cloak | None = None) -> Arguments:
    """Return the arguments of ``Case`` for some tables. A ``cloak`` replaces its own table."""
    given, formulas = evaluated(copied(tables))
    if cloak is None and given.get("cloak", {}).get("kind") == RecordedCloak.kind:
        cloak = RecordedCloak.from_table(given["cloak"])
    if cloak is not None:
        given["cloak"] = {}
    regions, states, stages = (given.pop(name, []) for name in LISTS)
    for name, table in given.items():
        for key in table:
            check_name(name, key)
    parts: dict[str, Any] = {name: part(**given.get(name, {})) for name, part in PARTS.items()}
    if all(given.get("particles", {}).get(key) is not None for key in KEYS["particles"]):
        # A stored case lists every setting, so nobody has asked for its dt to be used.
        parts["particles"] = replace(parts["particles"], dt=DefaultFloat(parts["particles"].dt))
    if len(regions) > MAX_REGIONS:
        raise InputError(f"There are {len(regions):,} regions, over the limit of {MAX_REGIONS:,}.")
    parts["regions"] = [_region_from_table(*numbered) for numbered in enumerate(regions, 1)]
    parts["states"] = [_from_table(State, "state", *each) for each in enumerate(states, 1)]
    parts["stages"] = [_from_table(Stage, "stage", *each) for each in enumerate(stages, 1)]
    if "cloak" not in given and (regions or "medium" in given):
        cloak = NoCloak()
    if cloak or "cloak" in given:
        is_stated = bool(cloak or given["cloak"])
        parts["cloak"] = cloak or _cloak_from_table(given["cloak"], parts["box"])
        parts["_default_cloak"] = None if is_stated else parts["cloak"]
    parts |= {"parameters": given.get("parameters", {}), "_formulas": formulas}
    parts["probes"] = given.get("probes", {})
    return parts | given.get("dynamics", {}) | given.get("output", {})


def _region_from_table(number: int, table: dict[str, Any]) -> Region:
    try:
        for key in table:
            check_name("region", key)
        if "name" in table and table.keys() <= set(keys_of(REGIONS["mesh"])):
            table["shape"] = "mesh"
        if "shape" not in table:
            raise InputError(f"region.shape is missing. Give one of {', '.join(REGIONS)}.")
        shape = checks.choice("region.shape", table.pop("shape"), REGIONS)
        parameters = inspect.signature(REGIONS[shape]).parameters
        for key in table.keys() - parameters.keys():
            raise InputError(f'region.{key} has no meaning for shape = "{shape}". Remove it.')
        for key, parameter in parameters.items():
            if key not in table and parameter.default is parameter.empty:
                raise InputError(f'shape = "{shape}" needs region.{key}. Add it.')
        return REGIONS[shape](**table)
    except InputError as error:
        name = f" ({table['name']})" if isinstance(table.get("name"), str) else ""
        raise InputError(f"In [[region]] number {number}{name}: {error}") from error


def _from_table[T](kind: type[T], name: str, number: int, table: dict[str, Any]) -> T:
    """Return a state or a stage. The first of its keys must be given."""
    try:
        for key in table:
            check_name(name, key)
        if (needed := keys_of(kind)[0]) not in table:
            raise InputError(f"{name}.{needed} is missing. Add it.")
        return kind(**table)
    except InputError as error:
        raise InputError(f"In [[{name}]] number {number}: {error}") from error


def _cloak_from_table(table: dict[str, Any], box: Box) -> Cloak:
    kind = checks.choice("cloak.kind", table.pop("kind", "nonlinear"), CLOAKS)
    keys = keys_of(CLOAKS[kind])
    if kind != "table":
        inner, outer = (radius * box.length_scale for radius in PAPER_RADII)
        table = {"inner_radius": inner, "outer_radius": outer} | table
    if kind == "convex" and "vertices" not in table:
        raise InputError('kind = "convex" needs cloak.vertices, the corners of its core.')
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
    if isinstance(value, Default):
        value = unmarked(value)
    if isinstance(value, TimedNumber):
        return value.text
    if isinstance(value, Reservoir | PackedRows):
        value = value.to_table()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _from_file(cloak: Cloak) -> bool:
    return type(cloak) in CLOAKS.values()


def tables_of(case: Arguments) -> Tables:
    """Return a case's tables as plain data, in which a function is a digest of its values."""
    tables, box = _tables_with_functions(case), case["box"]
    holders = [(name, tables.get(name, {}), box.bounds) for name in ("medium", "source")]
    for index, region in enumerate(case["regions"]):
        holders.append(
            (region_key(index, region), tables["region"][index], needed_bounds(region, box))
        )
    for name, table, bounds in holders:
        for key in table.keys() & {*TERMS, "density", "reset"}:
            table[key] = stored(f"{name}.{key}", table[key], box, bounds)
    for name, weight in tables.get("probes", {}).items():
        tables["probes"][name] = stored(f"probes.{name}", weight, box, box.bounds)
    for table in [*tables.get("state", ()), *tables.get("stage", ())]:
        for name, rate in table.get("rates", {}).items():
            table["rates"][name] = stored(f"rates.{name}", rate, box, box.bounds)
        for path in filter(is_field, table["changes"]):
            table["changes"][path] = stored(path, table["changes"][path], box, box.bounds)
    return case["_formulas"].restored(tables)


def formulas_of(case: Arguments) -> Formulas:
    """Return the formulas of a case that was just built, with the numbers that they came to."""
    formulas = case["_formulas"]
    return formulas.settled(_tables_with_functions(case)) if formulas.pending else formulas


def _table_of(part: Any) -> dict[str, Any]:
    return {field.name: getattr(part, field.name) for field in fields(part)}


def _table_of_region(region: Region) -> dict[str, Any]:
    # Left out unless it is true, so that cases stored without the key keep their identity.
    return {"shape": region.shape} | _table_of(region) | {"outside": region.outside or None}


def _tables_with_functions(case: Arguments) -> Tables:
    tables: Tables = {name: _table_of(case[name]) for name in PARTS}
    tables |= {"box": case["box"].to_table(), "parameters": case["parameters"]}
    tables["probes"] = case["probes"]
    if not is_given(case["source"].amount):  # so that cases stored without it keep their identity
        del tables["source"]["amount"]
    tables |= {name: {key: case[key] for key in keys} for name, keys in OWN_KEYS.items()}
    tables["region"] = tuple(map(_table_of_region, case["regions"]))
    tables |= {name: tuple(map(_table_of, case[f"{name}s"])) for name in ("state", "stage")}
    cloak = case["cloak"]
    if not _from_file(cloak):
        cloak = RecordedCloak.of(cloak, case["box"])
    tables["cloak"] = {"kind": cloak.kind} | {
        key: getattr(cloak, key) for key in keys_of(type(cloak))
    }
    # Left out where it can be, so that cases stored without the key keep their identity.
    if cloak.clock == "none" and not isinstance(cloak, PlanarCloak):
        tables["cloak"].pop("clock", None)
    if "centre" in tables["cloak"]:
        tables["cloak"]["centre"] = cloak.centre or tuple(case["box"].middle.tolist())
    plain = {name: _plain(tables[name]) for name in KEYS}
    return {name: table for name, table in plain.items() if table}


def updated_arguments(case: Arguments, changes: Mapping[str, Any]) -> Arguments:
    """Return the arguments with these keys changed. What was not stated stays so, and as it is."""
    arguments = dict(_changed_arguments(case, changes))
    for name, path in {"form": "dynamics.form", "times": "output.times"}.items():
        if isinstance(case[name], Default) and path not in changes:
            arguments[name] = case[name]
    if (dt := arguments["particles"].dt) is not None:
        is_stated = "particles.dt" in changes or is_given(case["particles"].dt)
        dt = float(dt) if is_stated else DefaultFloat(dt)
        arguments["particles"] = replace(arguments["particles"], dt=dt)
    if case["cloak"] is case["_default_cloak"] and not any(p.startswith("cloak.") for p in changes):
        arguments["_default_cloak"] = arguments["cloak"]
    return arguments | {"_amount_unit": case["_amount_unit"]}


def written_tables(case: Arguments) -> Tables:
    """Return a case's tables with its functions, and with its formulas as they were written."""
    return case["_formulas"].restored(_tables_with_functions(case))


def updated_tables(case: Arguments, changes: Mapping[str, Any]) -> Tables:
    """Return the ``written_tables`` with these keys changed, and without what follows from them."""
    tables = written_tables(case)
    if not case["cloak"].centre:
        tables["cloak"].pop("centre", None)  # so that the middle stays the middle in 3D
    for name in ("source", "fem", "particles"):
        filled_in = {key for key, value in vars(case[name]).items() if isinstance(value, Default)}
        for key in filled_in - {"dt"}:  # they follow the walls, the dimension and the route
            tables[name].pop(key, None)
    if "box.dimension" in changes:
        defaults = FEM_DEFAULTS[case["box"].dimension]
        tables["fem"] = {key: v for key, v in tables["fem"].items() if v != defaults.get(key)}
        usual = dict(
            zip(WALLS, default_walls(case["box"].dimension, case["box"].symmetry), strict=True)
        )
        tables["box"] = {key: v for key, v in tables["box"].items() if v != usual.get(key)}
    if "cloak.file" in changes:
        stated = getattr(case["cloak"], "stated_radii", ())
        changes = {f"cloak.{key}": tables["cloak"][key] for key in stated} | dict(changes)
    if "cloak.core_diffusivity" in changes:
        tables["cloak"].pop("epsilon", None)
    if "cloak.kind" in changes:
        kind = checks.choice("cloak.kind", changes["cloak.kind"], CLOAKS)
        keys = keys_of(CLOAKS[kind])
        tables["cloak"] = {key: value for key, value in tables["cloak"].items() if key in keys}
    return with_changes(tables, changes)


def _changed_arguments(case: Arguments, changes: Mapping[str, Any]) -> Arguments:
    has_own_shape = any(region.shape not in REGIONS for region in case["regions"])
    if has_own_shape and not any(path.startswith("region") for path in changes):
        # No table can describe a user's own shape, so the regions are kept as they are.
        others = _changed_arguments({**case, "regions": ()}, changes)
        return {**others, "regions": case["regions"]}
    tables = updated_tables(case, changes)
    if _from_file(case["cloak"]) or "cloak.kind" in changes:
        return arguments_from(tables)
    own = {path[6:]: value for path, value in changes.items() if path.startswith("cloak.")}
    if unknown := own.keys() - keys_of(type(case["cloak"])):
        raise InputError(f"cloak.{unknown.pop()} has no meaning for this cloak. Remove it.")
    return arguments_from(tables, replace(case["cloak"], **own) if own else case["cloak"])
