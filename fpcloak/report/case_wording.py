"""A case in words."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.forms import form_label
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.identity import named_tables
from fpcloak.model.maps.map import NOTES, Map

_BULKY = ("values", "points", "outline", NOTES)
_LONGEST_LIST, _LONGEST_VALUE = 8, 300


def has_cloak(case: Case) -> bool:
    return case.cloak.kind != "none"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def title(case: Case) -> str:
    form = form_label(case.form)
    if case.mass > 0:
        form = f"{'constant' if case.alpha == 0 else 'variable'} friction, m = {case.mass:g}"
    contents = [*_cloak_words(case), *_medium_words(case)] or ["plain box"]
    return ", ".join([form, *contents, f"{case.box.dimension}D"])


def _cloak_words(case: Case) -> list[str]:
    cloak = case.cloak
    if not has_cloak(case):
        return []
    special = {"obstacle": "bare obstacle", "python": "cloak from Python"}
    words = [special.get(cloak.kind, f"{cloak.kind} cloak")]
    if epsilon := getattr(cloak, "epsilon", 0):
        words.append(f"ε = {epsilon:.4g}")
    if cloak.clock != "none":
        words.append(f"{cloak.clock} clock")
    if cloak.gain != 1:
        words.append("matched gain" if isinstance(cloak.gain, str) else f"gain {cloak.gain:.8g}")
    return words


def _medium_words(case: Case) -> list[str]:
    diffusivity, words = case.medium.diffusivity, []
    if diffusivity is not None:
        entries = diffusivity if isinstance(diffusivity, tuple) else (diffusivity,)
        if any(isinstance(entry, Map) for entry in entries):
            words.append("map of D")
        else:
            uniform = all(isinstance(entry, float) for entry in entries)
            words.append("uniform D" if uniform else "field of D")
    words += [name for name in case.terms if name != "diffusivity"]
    regions = [region for region in case.regions if region.name != EXTERIOR]
    targets = len(case.sinks) - len(case.box.sinks) - case.decays
    others = sum(region.boundary in (None, "reflecting") for region in regions)
    return words + [counted(n, noun) for n, noun in ((targets, "target"), (others, "region")) if n]


def walls_sentence(case: Case) -> str:
    by_kind: dict[str, list[str]] = {}
    for wall, kind in case.box.walls.items():
        name = kind if isinstance(kind, str) else f"reactive with κ = {kind:g}"
        by_kind.setdefault(name, []).append(wall)
    return "Walls: " + "; ".join(f"{', '.join(w)} {kind}" for kind, w in by_kind.items()) + "."


def source_sentence(case: Case) -> str:
    source, on = case.source, "evenly on" if case.box.dimension > 1 else "at"
    places = {
        "line": f"{on} '{source.curve}'" if source.curve else f"{on} the {case.source_wall} wall",
        "point": f"at ({', '.join(f'{x:g}' for x in source.position or ())})",
        "uniform": "evenly throughout the medium" + " outside the cloak" * has_cloak(case),
        "region": f"evenly in the region '{source.region}'",
        "density": "in proportion to source.density",
    }
    return f"Particles start {places[source.kind]}."


def key_rows(case: Case) -> list[list[str]]:
    """Return each key and its value, without maps' values and the outlines of a mesh's groups."""
    rows = []
    for table, keys in named_tables(case.to_dict()):
        if table.startswith("region."):
            rows.append([table, _text(keys)])
        elif table != "cloak" or has_cloak(case):
            rows += [[f"{table}.{key}", _text(value)] for key, value in keys.items()]
    return rows


def _text(value: Any) -> str:
    return textwrap.shorten(json.dumps(_brief(value), ensure_ascii=False), _LONGEST_VALUE)


def _brief(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _brief(item) for key, item in value.items() if key not in _BULKY}
    if isinstance(value, float):
        return float(f"{value:.12g}")
    if not isinstance(value, list):
        return value
    if len(value) > _LONGEST_LIST:
        return [*value[:2], f"… {len(value):,} in all …", value[-1]]
    return [_brief(item) for item in value]
