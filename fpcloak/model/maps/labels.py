"""What the pixels of one value or colour stand for."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Boundary, checked_boundary, checked_name

# Each is keyed by its pixel in one spelling: a number, a colour as "#ff0000", or GAP.
type Labels = dict[str, "Label"]

GAP = "nan"


@dataclass(frozen=True)
class Label:
    """A value of the field, or a hole."""

    value: float | None = None
    boundary: Boundary | None = None
    name: str | None = None


def is_colour(pixel: object) -> bool:
    return isinstance(pixel, str) and pixel.strip().startswith("#")


def value_of(pixel: str) -> float:
    """As a map holds it. A colour is the number 0xRRGGBB."""
    return int(pixel[1:], 16) if is_colour(pixel) else float(pixel)


def short_name(pixel: str) -> str:
    return pixel if is_colour(pixel) else f"{float(pixel):g}"


def checked_labels(key: str, labels: Any) -> Labels:
    """In ascending order, with the gap last."""
    if not isinstance(labels, Mapping):
        raise checks.refuse(key, labels, 'a table such as {0 = "reflecting", 255 = 1.0}')
    checked = {
        _checked_pixel(key, pixel): _checked_label(f"{key}.{pixel}", meaning)
        for pixel, meaning in labels.items()
    }
    if len({is_colour(pixel) for pixel in checked if pixel != GAP}) > 1:
        raise InputError(f"{key} has both colours and numbers. Label the pixels by one of them.")
    order = sorted(checked, key=lambda pixel: math.inf if pixel == GAP else value_of(pixel))
    return {pixel: checked[pixel] for pixel in order}


def _checked_pixel(key: str, pixel: Any) -> str:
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


def _checked_label(key: str, meaning: Any) -> Label:
    if not isinstance(meaning, Mapping):
        meaning = {"boundary" if isinstance(meaning, str) else "value": meaning}
    given = {"value" if name == "diffusivity" else name: item for name, item in meaning.items()}
    if given.keys() == {"value"}:
        return Label(value=checks.number(key, given["value"]))
    if given.keys() - {"name"} != {"boundary"}:
        raise checks.refuse(key, meaning, 'a value, a boundary, or {boundary = 2.0, name = "cell"}')
    name = checked_name(f"{key}.name", given["name"]) if "name" in given else None
    return Label(boundary=checked_boundary(key, given["boundary"]), name=name)
