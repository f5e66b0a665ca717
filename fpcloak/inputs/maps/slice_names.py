"""The names of a folder's pictures say which of them are its slices, and in which order."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.picture_file import PICTURES
from fpcloak.inputs.maps.units import unit_name

# A number with its sign and decimals, or a date, or a time. A hyphen after a word is no sign.
_FIGURES = re.compile(r"((?:(?<=[=_ z])[-+])?\d+(?:(?:[-.:]|e[-+])\d+)*)")
_TIME_STAMP = re.compile(
    r"(19|20)\d\d[-_.]?\d\d[-_.]?\d\d[-_ t]?\d{6}|\d\d[-_.:h]\d\d[-_.:m]\d\d|(?<!\d)1\d{9}"
)
_DEPTH = re.compile(
    r"(?<![a-z])(?:z|depth)[=_ ]?([-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?)[_ ]?([uµμnm]m)(?![a-z])"
)
_PREVIEW = re.compile("preview|thumb|overview")
_MOST_NAMED = 5


@dataclass(frozen=True)
class Slices:
    """The ``paths`` in order, and the ``spacing`` between them if their names give it."""

    paths: list[Path]
    warnings: tuple[str, ...] = ()
    spacing: float = 0.0
    unit: str = ""

    def warning(self, text: str) -> "Slices":
        return replace(self, warnings=(*self.warnings, text))


def slices_in(folder: Path) -> Slices:
    """Return the largest family of pictures whose names differ only in their numbers."""
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    families = defaultdict(list)
    for path in (path for path in visible if path.suffix.lower() in PICTURES):
        families[tuple(_pieces(path)[::2])].append(path)
    kept = [paths for words, paths in families.items() if not _PREVIEW.search("".join(words))]
    several = any(len(paths) > 1 for paths in kept)
    paths, *others = sorted(kept if several else families.values(), key=len, reverse=True) or [[]]
    if others and 2 * len(others[0]) > len(paths):
        raise InputError(
            f"{paths[0].name} and {others[0][0].name} in {folder} are not named alike, and either "
            "may be the stack. Keep only the slices there, with names such as slice_001.png."
        )
    if len(paths) < 2:
        raise InputError(
            f"The folder {folder} has {len(paths)} of {', '.join(PICTURES)}. A stack needs one "
            "picture for each plane."
        )
    slices, taken = _with_spacing(_in_order(folder, paths)), set(paths)
    shown = (*PICTURES, ".jpg", ".jpeg", ".gif")
    if left_out := [x.name for x in visible if x.suffix.lower() in shown and x not in taken]:
        names = ", ".join(left_out[:_MOST_NAMED])
        if len(left_out) > _MOST_NAMED:
            names += f", and {len(left_out) - _MOST_NAMED:,} more"
        return slices.warning(f"what is not named like the slices is left out: {names}")
    return slices


def _pieces(path: Path) -> list[str]:
    """Return the words and the figures of a name, in turn."""
    name = path.name.lower()
    if path.suffix.lower() == ".tiff":  # it belongs with .tif
        name = name.removesuffix("f")
    return _FIGURES.split(name)


def _counters(paths: list[Path]) -> Iterator[list[float]]:
    """Yield each number of the names that differs in all of them. Whole figures come first."""
    columns = list(zip(*(_pieces(path)[1::2] for path in paths), strict=True))
    whole = [column for column in columns if all(re.fullmatch(r"[-+]?\d+", x) for x in column)]
    decimal = r"[-+]?\d+(\.\d+)?(e[-+]\d+)?"
    decimals = [column for column in columns if all(re.fullmatch(decimal, x) for x in column)]
    parts = [
        part
        for column in columns
        for part in zip(*(re.findall(r"\d+", figure) for figure in column), strict=False)
    ]
    for column in (*whole, *decimals, *parts):
        if len(set(numbers := [float(figure) for figure in column])) == len(paths):
            yield numbers


def _in_order(folder: Path, paths: list[Path]) -> Slices:
    """Sort by an index, or else by a number that rises in equal steps, or else by a time stamp."""
    counters = list(_counters(paths))
    digits = [[int(each) for each in re.findall(r"\d+", path.name)] for path in paths]
    steps = [np.diff(sorted(counter)) for counter in counters]
    stamped = all(_TIME_STAMP.search(path.name.lower()) for path in paths)
    indices = [
        k
        for k, step in enumerate(steps)
        if np.median(step) == 1 or (step.min() == 1 and not stamped)
    ]
    # The seconds of a time stamp may count as an index does, but they jump when a minute ends.
    indices.sort(key=lambda k: steps[k].max())
    even = [k for k in range(len(counters)) if _first_gap(counters[k]) is None]
    if stamped and not indices and not even and len(set(map(tuple, digits))) == len(paths):
        return Slices([path for _, path in sorted(zip(digits, paths, strict=True))]).warning(
            "the slices are in the order of their time stamps, which would not show a missing one"
        )
    if not counters:
        raise InputError(
            f"The names in {folder} do not give one order of the slices. Let each have a number "
            "of its own, as in slice_001.png, and keep one channel and one frame in a folder."
        )
    counter = counters[[*indices, *even, 0][0]]
    ordered = [path for _, path in sorted(zip(counter, paths, strict=True))]
    if (gap := _first_gap(counter)) is not None:
        raise InputError(
            f"In {folder}, a slice is missing between {ordered[gap].name} and "
            f"{ordered[gap + 1].name}. Add it, or number the slices anew."
        )
    alternatives = (counters[k] for k in indices if k in even)
    if any(abs(np.corrcoef(counter, other)[0, 1]) < 1 - 1e-9 for other in alternatives):
        return Slices(ordered).warning(
            "two numbers in the names give other orders, and the first is taken"
        )
    return Slices(ordered)


def _first_gap(numbers: list[float]) -> int | None:
    """Return the place of the first step that is too long. Decimals may have been rounded."""
    steps = np.diff(sorted(numbers))
    leeway = 1.0 if all(number.is_integer() for number in numbers) else 1.55
    too_long = np.flatnonzero(steps > leeway * steps.min())
    return int(too_long[0]) if len(too_long) else None


def _with_spacing(slices: Slices) -> Slices:
    """Take the spacing from a depth in the names, such as z=1.5um."""
    found = [match for path in slices.paths if (match := _DEPTH.search(path.name.lower()))]
    depths = [float(match[1]) for match in found]
    if len(depths) < len(slices.paths) or len(set(depths)) == 1:
        return slices
    steps = np.diff(depths)
    decimals = max(len(match[1].partition(".")[2]) for match in found)
    rounding = min(10.0**-decimals, 0.4 * abs(steps.mean()))
    if np.abs(steps - steps.mean()).max() > 0.02 * abs(steps.mean()) + rounding:
        return slices.warning("the depths in the names are uneven, and the planes are laid evenly")
    return replace(slices, spacing=abs(float(steps.mean())), unit=unit_name(found[0][2]))
