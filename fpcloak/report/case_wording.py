"""A case in words."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from fpcloak.model.boundaries_met import never_met
from fpcloak.model.box import WALLS, Boundary
from fpcloak.model.case import Case
from fpcloak.model.forms import form_label
from fpcloak.model.general.parts import is_only_a_probe, region_name
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.identity import named_tables
from fpcloak.model.maps.map import NOTES, Map
from fpcloak.model.reservoir import Reservoir
from fpcloak.report.change_wording import change_titles, terms_of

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
    contents = [*_cloak_words(case), *_medium_words(case)] or [plain_name(case)]
    numbers = {"reservoir": len(case.reservoirs), "probe": len(case.probes) + len(_markers(case))}
    contents += [counted(number, noun) for noun, number in numbers.items() if number]
    contents += change_titles(case)
    symmetry = f"{case.box.symmetry} in " if case.box.symmetry else ""
    return ", ".join([form, *contents, f"{symmetry}{case.box.dimension}D"])


def plain_name(case: Case) -> str:
    return "plain body" if case.box.symmetry else "plain box"


def has_amounts(case: Case) -> bool:
    """Return whether masses are amounts in the user's unit, and not fractions of 1."""
    return case.is_fed or case.start_amount != 1


def mass_noun(case: Case) -> str:
    return "amount" if has_amounts(case) else "fraction"


def _markers(case: Case) -> list[str]:
    """Return the names of the regions that are only probes."""
    return [str(region.name) for region in case.regions if is_only_a_probe(region, case.source)]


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
    terms = terms_of(case)
    words += ["changing D"] * ("diffusivity" in terms and not case.has("diffusivity"))
    words += [name for name in terms if name != "diffusivity"]
    regions = [region for region in case.regions if region.name != EXTERIOR]
    targets = sum(sink not in case.box.walls for sink in case.sinks) - case.decays
    targets -= sum(name not in case.box.walls for name in case.reservoirs)
    others = sum(region.boundary in (None, "reflecting") for region in regions)
    others -= sum(r.boundary == "reflecting" and r.name in case.sinks for r in regions)
    others -= len(_markers(case))
    return words + [counted(n, noun) for n, noun in ((targets, "target"), (others, "region")) if n]


def walls_sentence(case: Case) -> str:
    by_kind: dict[str, list[str]] = {}
    missed = never_met(case, list(case.box.walls))
    for wall, kind in case.box.walls.items():
        if not (wall in missed or (wall == "left" and case.box.has_axis)):
            by_kind.setdefault(_boundary_words(kind), []).append(wall)
    if missed and not by_kind:
        return "The medium touches no wall of the box."
    is_changed = any(path.startswith("box.") for path in case._changed) or any(
        path[0] == "box" and path[1] in WALLS for path in case._formulas.written if case.is_driven
    )
    subject = "Walls, before any change: " if is_changed else "Walls: "
    kinds = "; ".join(f"{', '.join(walls)} {kind}" for kind, walls in by_kind.items())
    return f"{subject}{kinds}." + " The medium touches no other." * bool(missed)


def _boundary_words(boundary: Boundary) -> str:
    if not isinstance(boundary, Reservoir):
        return boundary if isinstance(boundary, str) else f"reactive with κ = {boundary:g}"
    if boundary.transfer is None:
        return f"held at c = {boundary.concentration:g}"
    return f"at c = {boundary.concentration:g} behind a transfer κ = {boundary.transfer:g}"


def _some(texts: list[str], separator: str = ", ") -> str:
    more = f" and {len(texts) - _LONGEST_LIST:,} more" * (len(texts) > _LONGEST_LIST)
    return separator.join(texts[:_LONGEST_LIST]) + more


def setup_sentences(case: Case) -> list[str]:
    """Return what a case's body is, where its boundaries and its source are, and what is probed."""
    holes = [
        f"'{name}' {_boundary_words(reservoir)}"
        for name, reservoir in case.reservoirs.items()
        if name not in case.box.walls
    ]
    sentences = [
        _symmetry_sentence(case),
        *_limit_sentences(case),
        walls_sentence(case),
        f"Reservoirs within{', at their highest' * (not case.is_static)}: {_some(holes, '; ')}."
        * bool(holes),
        source_sentence(case),
        _marker_sentence(case),
    ]
    return list(filter(None, sentences))


def experiment_notes(case: Case) -> list[str]:
    """Return the setup as a terminal says it: in full only if it changes what the numbers mean."""
    if has_amounts(case) or case.box.symmetry:
        return [" ".join(setup_sentences(case))]
    return [_marker_sentence(case)] * bool(_markers(case))


def _symmetry_sentence(case: Case) -> str:
    if not case.box.symmetry:
        return ""
    if case.box.symmetry == "sphere":
        return "x is the radius of a sphere, and masses are of the whole body."
    if case.box.dimension == 1:
        return "x is the radius of a cylinder, and masses are of a unit length of it."
    return "x is the radius of a body whose axis runs along y, and masses are of the whole body."


def _limit_sentences(case: Case) -> list[str]:
    """Return what the regions are that lie outside their shape, or within another region."""
    said = []
    for index, region in enumerate(case.regions):
        where = ["outside its shape"] * region.outside
        where += [f"only within '{region.within}'"] * bool(region.within)
        if where and region.name != EXTERIOR:
            kind = "" if region.boundary is None else f" ({_boundary_words(region.boundary)})"
            said.append(f"'{region_name(index, region)}'{kind} lies {' and '.join(where)}")
    return [f"The region {_some(said, '; ')}."] * bool(said)


def _marker_sentence(case: Case) -> str:
    if not (names := [f"'{name}'" for name in _markers(case)]):
        return ""
    subject = "region {} has" if len(names) == 1 else "regions {} have"
    return (
        f"The {subject.format(_some(names))} no diffusivity, other field or boundary, and so only "
        f"{'measures the mass in it' if len(names) == 1 else 'measure the mass in them'}: the "
        "medium is the same there."
    )


def source_sentence(case: Case) -> str:
    source, on = case.source, "evenly on" if case.box.dimension > 1 else "at"
    if source.kind == "none":
        return "There is no source: the medium starts empty."
    shape = "shell" if case.box.symmetry == "sphere" else "ring"
    is_round = case.box.symmetry and source.position and source.position[0] > 0
    places = {
        "line": f"{on} '{source.curve}'" if source.curve else f"{on} the {case.source_wall} wall",
        "point": f"on the {shape} " * bool(is_round)
        + f"at ({', '.join(f'{x:g}' for x in source.position or ())})",
        "uniform": "evenly throughout the medium" + " outside the cloak" * has_cloak(case),
        "region": f"evenly in the region '{source.region}'",
        "density": "in proportion to source.density",
    }
    subject = (
        f"An amount of {case.start_amount:g} starts" if has_amounts(case) else "Particles start"
    )
    return f"{subject} {places[source.kind]}."


def key_rows(case: Case) -> list[list[str]]:
    """Return each key and its value, without maps' values and the outlines of a mesh's groups."""
    rows = []
    for table, keys in named_tables(case.to_dict()):
        if table.startswith(("region.", "state.", "stage.")):
            rows.append([table, _text(keys)])
        elif table != "cloak" or has_cloak(case):
            rows += [[f"{table}.{key}", _text(value)] for key, value in keys.items()]
    return rows


def _text(value: Any) -> str:
    return textwrap.shorten(json.dumps(_brief(value), ensure_ascii=False), _LONGEST_VALUE)


def _brief(value: Any) -> Any:
    if isinstance(value, Mapping):
        brief = {key: _brief(item) for key, item in value.items() if key not in _BULKY}
        return {key: item for key, item in brief.items() if item != {} or not value[key]}
    if isinstance(value, float):
        return float(f"{value:.12g}")
    if not isinstance(value, list):
        return value
    if len(value) > _LONGEST_LIST:
        return [*value[:2], f"… {len(value):,} in all …", value[-1]]
    return [_brief(item) for item in value]
