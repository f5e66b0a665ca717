"""This module reads the vertices and the faces of a PLY file, as text or binary."""

import codecs
import re
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in _TYPES.values()}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    entry: np.dtype
    length: np.dtype | None  # a list begins with its length


def read_ply(data: bytes) -> tuple[Array, Counts | list[Counts]]:
    """Return the vertices and the faces in a file's bytes, or raise ``ValueError``."""
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    end = re.search(rb"[\r\n]end_header[ \t]*(\r?\n|\r)", data)
    if not end or not data.startswith(b"ply"):
        raise ValueError("it has no header from 'ply' to 'end_header'")
    lines = [line.decode("latin-1").split() for line in data[: end.start()].splitlines()]
    body, order = data[end.end() :], None
    elements: list[tuple[str, int, list[_Property]]] = []
    for words in lines:
        match words:
            case ["format", storage, *_]:
                order = _BYTE_ORDERS.get(storage)
            case ["element", name, count]:
                elements.append((name, int(count), []))
            case ["property", "list", length, entry, name] if elements:
                elements[-1][2].append(_Property(name, _type(entry, order), _type(length, order)))
            case ["property", entry, name] if elements:
                elements[-1][2].append(_Property(name, _type(entry, order), None))
    if order is None:  # text is read as a binary file of doubles
        body = np.array(body.split(), dtype=float).tobytes()
    tables, start = {}, 0
    for name, rows, properties in elements:
        tables[name], start = _table(body, start, rows, properties)
    vertex, face = tables.get("vertex", {}), tables.get("face", {})
    if not vertex.keys() >= set("xyz"):
        raise ValueError("it has no vertices with x, y and z")
    corners = face.get("vertex_indices", face.get("vertex_index", []))
    return np.column_stack([vertex[axis] for axis in "xyz"]), corners


def _type(name: str, order: str | None) -> np.dtype:
    if name not in _TYPES:
        raise ValueError(f"'{name}' is no type of number")
    return np.dtype(order + _TYPES[name] if order else float)


def _table(body: bytes, start: int, count: int, properties: list[_Property]) -> tuple[dict, int]:
    """Return the columns of an element that starts at this byte, and the byte after it."""
    if count < 1 or not properties:
        return {}, start
    layout = _layout(body, start, properties)
    if start + count * layout.itemsize <= len(body):
        table = np.frombuffer(body, layout, count, start)
        lengths = (
            table[f"length of {each.name}"] for each in properties if each.length is not None
        )
        if all((column == column[0]).all() for column in lengths):
            return {each.name: table[each.name] for each in properties}, start + table.nbytes
    rows = []  # they differ in length, as triangles among quadrilaterals do
    for _ in range(count):
        rows.append(_first(body, start, layout := _layout(body, start, properties)))
        start += layout.itemsize
    return {each.name: [row[each.name] for row in rows] for each in properties}, start


def _layout(body: bytes, start: int, properties: list[_Property]) -> np.dtype:
    """Return the fields of the row that starts at this byte."""
    fields: list[tuple] = []
    for name, entry, length in properties:
        if length is None:
            fields.append((name, entry))
            start += entry.itemsize
        else:
            count = int(_first(body, start, length))
            fields += [(f"length of {name}", length), (name, entry, (count,))]
            start += length.itemsize + count * entry.itemsize
    return np.dtype(fields)


def _first(body: bytes, start: int, layout: np.dtype) -> np.ndarray:
    if start + layout.itemsize > len(body):
        raise ValueError("it holds less than its header says")
    return np.frombuffer(body, layout, 1, start)[0]
