"""A raw file has no header, so its shape and type are keys of the map or stand in its name."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.packed_array import PackedArray, unpacker_of
from fpcloak.inputs.maps.samples import MAX_BEFORE_A_CROP, Request
from fpcloak.inputs.maps.units import unit_name
from fpcloak.inputs.maps.volume import Volume

# What stands between the words of a name, as a pattern.
_GAP = r"[-_ .]?"
_SPELLINGS = {
    "float32": rf"(float|real|f){_GAP}32|32{_GAP}(bits?{_GAP})?(float|real|f)|f4",
    "float64": rf"(float|real|f){_GAP}64|64{_GAP}(bits?{_GAP})?(float|real|f)|f8|double",
    "float16": "float16|f16",
    **{
        f"{prefix}int{bits}": (
            rf"({word}{_GAP}(int)?|{letter}|{prefix}int){_GAP}{bits}(_t|{_GAP}bits?)?"
            rf"|{bits}{_GAP}bits?{_GAP}{word}|{bits}b?{letter}|{words}"
        )
        for prefix, word, letter, others in (
            ("u", "unsigned", "u", (f"(u|unsigned{_GAP})(char|byte)", f"(u|unsigned{_GAP})short")),
            ("", "signed", "[is]", (f"(s|signed{_GAP})(char|byte)", f"signed{_GAP}short")),
        )
        for bits, words in zip((8, 16, 32, 64), (*others, "(?!)", "(?!)"), strict=True)
    },
}
# These count only if none of those above is there. ImageJ's bits have no sign.
_LOOSE_SPELLINGS = {
    "uint8": rf"8{_GAP}b(its?)?|bytes?|bool",
    "uint16": rf"16{_GAP}b(its?)?",
    "float32": "float",
    "int16": "short",
}
_BYTE_ORDERS = {">": rf"be|msb|big{_GAP}endian", "<": rf"le|lsb|little{_GAP}endian"}
_NUMBER = r"\d+(?:[.pd]\d+)?"
_VOXEL = re.compile(
    rf"(?<![\d.])({_NUMBER})(?:x({_NUMBER})x({_NUMBER}))?{_GAP}([uµμn]m|microns?)(?![a-z])"
)


def checked_shape(key: str, given: Any) -> list[int]:
    if not checks.is_list(given) or not 1 <= len(given) <= 5:
        raise checks.refuse(key, given, "[planes, rows, columns], or [rows, columns]")
    return [checks.whole(key, size, 1, MAX_BEFORE_A_CROP) for size in given]


def checked_dtype(key: str, given: Any) -> str:
    """Return NumPy's name of a type, after ``<`` or ``>`` if the byte order is stated."""
    text = given.strip().lower() if isinstance(given, str) else None
    if text is None and isinstance(given, np.dtype | type):
        text = np.dtype(given).str
    if numpy_style := re.fullmatch(r"([<>|=][uif][1248]|[ui][124]|\|b1)", text or ""):
        code = numpy_style[0].replace("b1", "u1")
        if not code.endswith("f1"):
            return code[0].strip("|=ui") + np.dtype(code).name
    words = re.sub(r"\b(big|little)\b(?!.endian)", r"\1 endian", text or "")
    if name := _type_in(words):
        return (words[0] if words[0] in "<>" else _byte_order_in(words)) + name
    raise checks.refuse(key, given, 'a type such as "uint8", "float32" or "uint16 big-endian"')


def _has_word(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?<![a-z\d])(?:{pattern})(?:[bl]e)?(?![a-z\d])", text))


def _type_in(text: str) -> str | None:
    """Return NumPy's name of the one type of number that a text spells, or else None."""
    text = re.sub(r"(x\d+)(?=[a-wyz])", r"\1 ", text)  # as in 64x64x64uint8
    for spellings in (_SPELLINGS, _LOOSE_SPELLINGS):
        if found := [name for name, pattern in spellings.items() if _has_word(pattern, text)]:
            return found[0] if len(found) == 1 else None
    return None


def _byte_order_in(text: str) -> str:
    """Return ">" or "<" if a text names a byte order, and otherwise ""."""
    for mark, pattern in _BYTE_ORDERS.items():
        if re.search(rf"(?:(?<![a-z])|(?<=bit)|(?<=\d[uf]))(?:{pattern})(?![a-z])", text):
            return mark
    return ""


def _shapes_in(text: str) -> list[list[int]]:
    """Return the shapes [z][row][column] that a name may mean. Names list the width first."""
    text = _VOXEL.sub(" ", text).replace("×", "x")
    axes = (r"n?z|d|depth", r"n?y|h|height", r"n?x|w|width")
    lettered = [re.search(rf"(?:(?<![a-z])(?:{axis})[=_]?)(\d+)", text) for axis in axes]
    if lettered[1] and lettered[2]:
        return [[int(found[1]) for found in lettered if found]]
    if crossed := re.findall(r"\d+(?:[ _]?x[ _]?\d+){1,2}", text):
        return [[int(size) for size in re.findall(r"\d+", each)][::-1] for each in crossed]
    if cube := re.search(rf"(\d+)(?:\^3|³|{_GAP}cubed?)", text):
        return [[int(cube[1])] * 3]
    triples = re.findall(r"(?<!\d)(?=(\d+)[-_ .](\d+)[-_ .](\d+))", text)
    return [[int(size) for size in reversed(triple)] for triple in triples]


def names_a_raw_volume(path: Path) -> bool:
    """Return whether a file's name gives both a shape and a type of number."""
    return bool(_shapes_in(path.name.lower()) and _type_in(path.name.lower()))


def read_raw(path: Path, request: Request) -> Volume:
    """Return the volume of a raw file, by the map's shape and dtype or the file's name."""
    name, length, unpack = path.name.lower(), path.stat().st_size, unpacker_of(path)
    stated = request.dtype or _type_in(name)
    shapes = [request.shape] if request.shape else _shapes_in(name)
    if not stated or not shapes:
        raise _undescribed(path, shapes, stated)
    order = stated[0] if stated[0] in "<>" else _byte_order_in(name)
    dtype = np.dtype(stated.lstrip("<>")).newbyteorder(">" if order == ">" else "<")
    fitting = [shape for shape in shapes if math.prod(shape) * dtype.itemsize == length]
    shape = tuple((fitting or shapes)[-1])
    array, size = PackedArray(path, shape, dtype, unpack=unpack), " × ".join(map(str, shape))
    if not fitting and unpack is None:
        raise InputError(
            f"{path} has {length:,} bytes, and {size} values of {dtype.name} take "
            f"{array.nbytes:,}. Check the map's shape and dtype, and that the file is whole and "
            "has no header."
        )
    endian = f", {'big' if order == '>' else 'little'}-endian" if dtype.itemsize > 1 else ""
    source = "" if request.shape else ", with the sizes in its name as width, height and depth"
    volume = _with_named_voxel(Volume.unnamed(array), name).noting(dtype.name + endian + source)
    for named in _shapes_in(name) if request.shape else ():
        if sorted(named) == sorted(shape) and tuple(named) != shape and request.axes is None:
            volume = volume.warning(
                f"shape gives {size} as planes, rows and columns, though a name lists the width "
                f'first. Set shape = {named}, or if this is meant, axes = "{"zyx"[-len(shape) :]}"'
            )
    if not order and dtype.itemsize > 1 and _looks_swapped(array):
        return volume.warning(
            "the values are read as little-endian, and look like noise that way. If they are not, "
            f'set dtype = "{dtype.name} big-endian"'
        )
    return volume


def _undescribed(path: Path, shapes: list[list[int]], dtype: str | None) -> InputError:
    """Return the error that asks for whichever of a raw file's shape and dtype is missing."""
    missing = []
    if not shapes:
        missing.append("shape = [planes, rows, columns]")
    if not dtype:
        missing.append('dtype = "uint8"')
    headers = [path.with_suffix(suffix) for suffix in (".mhd", ".nhdr")]
    others = [
        f" Or give its header, {each.name}, as the file." for each in headers if each.exists()
    ]
    return InputError(
        f"{path} has no header, and {path.stat().st_size:,} bytes. Give the map "
        f"{' and '.join(missing)}, with your own values, or name the file like "
        f"rock_300x200x100_uint8.raw.{''.join(others)}"
    )


def _with_named_voxel(volume: Volume, name: str) -> Volume:
    """Return the volume with the voxel size that its file's name gives, if it gives one."""
    found = _VOXEL.search(name)
    if not found or len(volume.axes) not in (2, 3):
        return volume
    sides = [float(re.sub("[pd]", ".", side or found[1])) for side in found.groups()[:3]]
    return replace(volume, sides=sides[: len(volume.axes)][::-1], unit=unit_name(found[4]))


def _looks_swapped(array: PackedArray) -> bool:
    """Tell whether neighbouring values are far more alike under the other byte order."""
    count = math.prod(array.shape)
    numbers = replace(array, shape=(count,), dtype=np.dtype(f"<u{array.dtype.itemsize}"))
    sample = numbers[(slice(count // 2, count // 2 + 50_000),)]
    as_read, swapped = sample.astype(float), sample.byteswap().astype(float)
    if not as_read.std() or not swapped.std():
        return False
    steps = [np.diff(values).std() / values.std() for values in (as_read, swapped)]
    return bool(steps[1] < 0.7 * steps[0])
