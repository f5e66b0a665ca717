"""What the pixels of one value or colour stand for."""

import difflib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.casefile import quoting_advice
from fpcloak.model.box import WALL_KINDS, Boundary, checked_boundary, checked_name
from fpcloak.model.terms import CONTENTS

# Each is keyed by its pixel in one spelling: a number, a colour as "#ff0000", or GAP.
type Labels = dict[str, "Label"]
# Checks the fields in a table, given the key of their owner. A field may itself be a map.
type FieldCheck = Callable[[str, Mapping[str, Any]], dict[str, Any]]

GAP = "nan"
_KEYS = ("value", *CONTENTS, "boundary", "name")


@dataclass(frozen=True)
class Label:
    """What a label's pixels are: a value or a hole, and in a diffusivity all that a region is."""

    value: float | None = None
    boundary: Boundary | None = None
    name: str | None = None
    membrane: float | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_region(self) -> bool:
        return bool(self.fields) or self.membrane is not None


def is_colour(pixel: object) -> bool:
    return isinstance(pixel, str) and pixel.strip().startswith("#")


def value_of(pixel: str) -> float:
    """Return the number by which a map holds a label's pixel. A colour is 0xRRGGBB."""
    return int(pixel[1:], 16) if is_colour(pixel) else float(pixel)


def short_name(pixel: str) -> str:
    return pixel if is_colour(pixel) else f"{float(pixel):g}"


def checked_labels(key: str, labels: Any, check_fields: FieldCheck) -> Labels:
    """Return a map's labels, checked and in ascending order, with that of missing values last."""
    if not isinstance(labels, Mapping):
        wanted = 'a table such as {0 = "reflecting", 255 = 1.0}'
        raise InputError(
            f"{checks.refuse(key, labels, wanted)} {quoting_advice(str(labels))}".strip()
        )
    checked = {
        checked_pixel(key, pixel): _checked_label(f"{key}.{pixel}", meaning, check_fields)
        for pixel, meaning in labels.items()
    }
    if len({is_colour(pixel) for pixel in checked if pixel != GAP}) > 1:
        raise InputError(f"{key} has both colours and numbers. Label the pixels by one of them.")
    order = sorted(checked, key=lambda pixel: math.inf if pixel == GAP else value_of(pixel))
    return {pixel: checked[pixel] for pixel in order}


def checked_pixel(key: str, pixel: Any) -> str:
    text = str(pixel).strip().lower()
    if re.fullmatch("#[0-9a-f]{3}", text):
        return "#" + "".join(2 * digit for digit in text[1:])
    if re.fullmatch("#[0-9a-f]{6}(ff|00)?", text):  # the last two digits are the opacity
        return GAP if text[7:] == "00" else text[:7]
    try:
        return f"{float(pixel):.17g}"
    except (TypeError, ValueError) as error:
        wanted = 'the value of a pixel, a colour such as "#ff0000", or nan'
        raise checks.refuse(f"Each key of {key}", pixel, wanted) from error


def _checked_label(key: str, meaning: Any, check_fields: FieldCheck) -> Label:
    if not isinstance(meaning, Mapping):
        meaning = {"boundary" if _looks_like_a_boundary(meaning) else "value": meaning}
    for unknown in meaning.keys() - set(_KEYS):
        # TOML reads the key 0.5 as the key 5 of a table 0.
        if advice := quoting_advice(f"{key.rpartition('.')[2]}.{unknown} ="):
            raise InputError(f"Unknown key {key}.{unknown}. {advice}")
        raise InputError(f"Unknown key {key}.{unknown}. {checks.suggestion(str(unknown), _KEYS)}")
    given = {"diffusivity" if name == "value" else name: item for name, item in meaning.items()}
    name = checked_name(f"{key}.name", given.pop("name")) if "name" in given else None
    if given.keys() == {"boundary"}:
        return Label(boundary=checked_boundary(key, given["boundary"]), name=name)
    if not given or "boundary" in given or {"value", "diffusivity"} <= meaning.keys():
        raise checks.refuse(key, meaning, 'a value, a boundary, or {boundary = 2.0, name = "cell"}')
    value = membrane = None
    if np.isscalar(given.get("diffusivity")) and not isinstance(given["diffusivity"], str):
        value = checks.number(key, given.pop("diffusivity"))
    if "membrane" in given:
        membrane = checks.number(f"{key}.membrane", given["membrane"], low=0)
    return Label(value, None, name, membrane, check_fields(key, given))


def _looks_like_a_boundary(meaning: Any) -> bool:
    """Return whether a text is nearly a kind of wall. Any other text is a formula."""
    is_text = isinstance(meaning, str)
    return is_text and bool(difflib.get_close_matches(checks.plain(meaning), WALL_KINDS, 1, 0.7))
