"""This module converts between the units of length in which files declare their voxels."""

from collections.abc import Sequence

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12}
_METRES |= {"inch": 0.0254}
_SPELLINGS = {
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), "µm"),
    **dict.fromkeys(("å", "\\u212b", "\\u00c5", "angstrom"), "Å"),
    **dict.fromkeys(("pixel", "px", "voxel", "unknown", "none"), ""),
    **{"meter": "m", "millimeter": "mm", "nanometer": "nm", "in": "inch"},
}
# Square pixels that are coarser than this [µm] are those of a screen or a printer.
_FINEST_PRINT = 20


def unit_name(spelling: object) -> str:
    text = str(spelling or "").strip()
    return _SPELLINGS.get(text.casefold().removesuffix("s"), text)


def in_one_unit(sides: Sequence[float], units: Sequence[object]) -> tuple[list[float], str]:
    """Return the sides in the first unit. One that cannot be converted becomes 0, for unknown."""
    names = [unit_name(unit) for unit in units]
    common = next((name for name in names if name), "")

    def factor(name: str) -> float:
        if name in (common, ""):
            return 1.0
        return _METRES[name] / _METRES[common] if {name, common} <= _METRES.keys() else 0.0

    return [side * factor(name) for side, name in zip(sides, names, strict=True)], common


def from_resolution(resolution: Sequence[float], unit: str) -> tuple[list[float], str]:
    """Return the sides of a pixel, of which ``resolution`` has so many in a ``unit``, or zeros."""
    if min(resolution) <= 0:
        return [0.0, 0.0], ""
    sides = [_METRES.get(unit, 1e-6) * 1e6 / float(count) for count in resolution]
    if sides[0] == sides[1] and (not unit or sides[0] > _FINEST_PRINT):
        return [0.0, 0.0], ""
    return sides, "µm" if unit else ""
