"""This module reads the vertices and the faces of an STL, OBJ, PLY or OFF file.

VTK reads the faces of OBJ, and NumPy all else. VTK's readers of STL and PLY round to single
precision, which ruins a body far from the origin, and a truncated PLY crashes the process.
"""

import codecs
import re
import tempfile
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs.ply_file import read_ply
from fpcloak.inputs.text import read_text

MAX_SURFACE_BYTES = 1_000_000_000

type Polygons = Counts | list[Counts]

_STL_HEADER = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def read_surface_file(path: Path) -> tuple[Array, Polygons]:
    """Return a file's vertices, and for each of its faces the indices of the corners."""
    readers = {".stl": _stl, ".obj": _obj, ".ply": _ply, ".off": _off}
    if path.suffix.lower() not in readers:
        raise InputError(
            f"The surface file {path} must end in .stl, .obj, .ply or .off. Export it as one of "
            "those. A .msh file of tetrahedra goes in fem.mesh."
        )
    try:
        if path.stat().st_size > MAX_SURFACE_BYTES:
            raise InputError(f"The surface file {path} is over the limit of 1 GB. Decimate it.")
        if not path.stat().st_size:
            raise InputError(f"The surface file {path} is empty. Export it again.")
        vertices, faces = readers[path.suffix.lower()](path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read the surface file {path}: {error.strerror}. Check the path."
        ) from error
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"The surface file {path} is damaged or truncated ({error}). Export it again."
        ) from error
    if not len(faces):
        raise InputError(f"The surface file {path} has no faces. Export a surface, not points.")
    return vertices.astype(float), faces


def _text(path: Path) -> str:
    return read_text(path, "surface file", MAX_SURFACE_BYTES).content.replace("\xa0", " ")


def _coordinates(lines: list[str]) -> Array:
    """Return the first three numbers of each line. Some programs write decimal commas."""
    if not lines:
        return np.empty((0, 3))
    return np.loadtxt([line.replace(",", ".") for line in lines], usecols=range(3), ndmin=2)


def _stl(path: Path) -> tuple[Array, Polygons]:
    data = path.read_bytes()
    # The header of a binary file may begin with "solid" too, but text has few zero bytes.
    is_wide_text = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    is_binary = b"\0" in data[: _STL_HEADER + _STL_FACET.itemsize] and not is_wide_text
    corners = _binary_stl_corners(data) if is_binary else _text_stl_corners(_text(path).lower())
    return corners, np.arange(len(corners)).reshape(-1, 3)


def _binary_stl_corners(data: bytes) -> Array:
    stated = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    held = max(len(data) - _STL_HEADER, 0) // _STL_FACET.itemsize
    if held < stated or not held:
        raise ValueError(f"it holds {held:,} of {stated:,} triangles")
    # A program that writes a stream leaves the count at 0.
    facets = np.frombuffer(data, _STL_FACET, stated or held, _STL_HEADER)
    return facets["corners"].reshape(-1, 3)


def _text_stl_corners(text: str) -> Array:
    if not re.search(r"end ?solid[^\n]*\s*$", text[-2000:]):
        raise ValueError("it does not end with 'endsolid'")
    corners = _coordinates(re.findall(r"\n[ \t]*vertex[ \t]([^\n]*)", text))
    if len(corners) != 3 * len(re.findall(r"\n[ \t]*end ?loop", text)):
        raise ValueError("a facet does not have three vertices")
    return corners


def _obj(path: Path) -> tuple[Array, Polygons]:
    # Textures, normals, materials and groups say nothing of the shape.
    text = re.sub(r"#[^\n]*|/[-\d/]*", "", _text(path).replace("\\\n", " "))
    lines = re.findall(r"(?m)^[ \t]*([vf][ \t][^\n]*)", text)
    vertices = _coordinates([line[2:] for line in lines if line[0] == "v"])
    if not len(vertices):
        raise ValueError("it has no vertices")
    bare = "".join(("v 0 0 0" if line[0] == "v" else line) + "\n" for line in lines)
    return vertices, _obj_faces(bare)


def _off(path: Path) -> tuple[Array, Polygons]:
    text = re.sub(r"^\s*(ST)?C?N?OFF", "", re.sub(r"#[^\n]*", "", _text(path)))
    header, *lines = [line for line in text.split("\n") if line.strip()] or [""]
    vertex_count, face_count = map(int, header.split()[:2])
    if len(lines) < vertex_count + face_count:
        raise ValueError(f"it has {len(lines):,} of {vertex_count + face_count:,} lines")
    # A face is its number of corners, the corners, and perhaps a colour.
    rows = (line.split() for line in lines[vertex_count:][:face_count])
    faces = [np.array(row[1 : 1 + int(row[0])], dtype=np.int64) for row in rows]
    return _coordinates(lines[:vertex_count]), faces


def _ply(path: Path) -> tuple[Array, Polygons]:
    return read_ply(path.read_bytes())


def _obj_faces(text: str) -> Polygons:
    """Return the faces in the text of an OBJ file, or raise ``ValueError`` if VTK complains."""
    import pyvista

    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory, "surface.obj")
        copy.write_bytes(text.encode())
        reader = pyvista.get_reader(copy).reader
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
            reader.Update()
    if caught.events:
        raise ValueError("its faces cannot be read")
    polygons = reader.GetOutput().GetPolys()
    corners, starts = (
        np.array(pyvista.convert_array(values), dtype=np.int64)
        for values in (polygons.GetConnectivityArray(), polygons.GetOffsetsArray())
    )
    return (
        corners.reshape(-1, 3) if (np.diff(starts) == 3).all() else np.split(corners, starts[1:-1])
    )
