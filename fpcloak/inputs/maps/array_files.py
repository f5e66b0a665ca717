"""This module reads files of bare arrays: NumPy's, MATLAB's and HDF5."""

import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.packed_array import PackedArray
from fpcloak.inputs.maps.samples import MAX_VOXELS, Request, check_real
from fpcloak.inputs.maps.units import unit_name
from fpcloak.inputs.maps.volume import Volume, chosen_array, library

# The attributes, or the arrays beside an image, that give its voxel size. They have no "_" here.
_VOXEL_NAMES = ("elementsizeum", "voxelsize", "voxelsizeum", "pixelsize", "spacing", "resolution")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class _Transposed:
    """An array with its axes in reverse, as Fortran and MATLAB mean what they store."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def __getitem__(self, window: tuple[slice, ...]) -> Any:
        return self._stored[window[::-1]].T


@contextmanager
def opened_arrays(path: Path, suffix: str, request: Request) -> Iterator[Volume]:
    """Give the array that a map takes, for as long as its file has to stay open."""
    if suffix == ".npy":
        with path.open("rb") as file:
            yield Volume.unnamed(_npy_array(path, file))
    elif suffix == ".npz":
        yield _read_npz(path, request)
    elif suffix == ".mat" and not _is_hdf5_inside(path):
        yield _with_matlab_axes(_read_matlab_5(path, request), request)
    else:
        with library("h5py", str(path)).File(path, "r") as file:
            yield _read_hdf5(path, file, request, from_matlab=_is_hdf5_inside(path))


def _npy_array(path: Path, file: IO[bytes], unpack: Any = None) -> Any:
    """Read the header of an open .npy file, and return its array without loading it."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, in_fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, in_fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject and unpack is None:
        raise ValueError("it holds Python objects")
    stored = shape[::-1] if in_fortran_order else shape
    array = PackedArray(path, stored, dtype, 0, unpack, file.tell(), ends_the_file=False)
    return _Transposed(array) if in_fortran_order else array


def _read_npz(path: Path, request: Request) -> Volume:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                unpack = partial(_zipped_member, member)
                arrays[member.removesuffix(".npy")] = _npy_array(path, file, unpack)
    shapes = {name: array.shape for name, array in arrays.items()}
    name = chosen_array(str(path), shapes, request.array)
    with np.load(path) as loaded:
        beside = _beside(shapes, loaded.get)
    return _with_voxel(Volume.unnamed(arrays[name]).noting(f"its array '{name}'"), beside)


def _zipped_member(member: str, file: IO[bytes]) -> IO[bytes]:
    return zipfile.ZipFile(file).open(member)


def _is_hdf5_inside(path: Path) -> bool:
    """Tell whether a file is MATLAB's version 7.3, which is HDF5 after a header of its own."""
    with path.open("rb") as file:
        start = file.read(516)
    return start.startswith(b"MATLAB") and start.endswith(b"\x89HDF")


def _read_matlab_5(path: Path, request: Request) -> Volume:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    try:
        listed = whosmat(path)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        if not shapes and listed:
            kinds = ", ".join(f"{name} ({kind})" for name, _, kind in listed)
            raise InputError(f"{path} holds only {kinds}. Save the image as a variable of its own.")
        name = chosen_array(str(path), shapes, request.array)
        if math.prod(shapes[name]) > MAX_VOXELS:
            raise InputError(f"{path} is too large to load whole. Save it with -v7.3.")
        volume = Volume.unnamed(load(name)).noting(f"its array '{name}'")
        return _with_voxel(volume, _beside(shapes, load))
    except (MatReadError, TypeError) as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error


def _with_matlab_axes(volume: Volume, request: Request) -> Volume:
    """Take a 3D array from MATLAB as rows, columns and planes, unless its axes are stated."""
    shape = volume.array.shape
    if len(shape) != 3 or request.axes is not None:
        return volume
    return replace(volume, axes="yxz").warning(
        f"its {' × '.join(map(str, shape))} values are taken as rows, columns and planes, as "
        'MATLAB stacks pictures. Set axes = "yxz" if so, or "zyx" for a stack from NumPy'
    )


def _read_hdf5(path: Path, file: Any, request: Request, from_matlab: bool) -> Volume:
    """Return the volume of the chosen dataset of an open HDF5 file, with axes and voxel size."""
    names: list[str] = []
    file.visit(names.append)
    shapes = _numeric_shapes(file, names)
    is_link = request.array and request.array in file and hasattr(file[request.array], "shape")
    name = str(request.array) if is_link else chosen_array(str(path), shapes, request.array)
    dataset = file[name]
    check_real(path, dataset.dtype)
    volume = Volume.unnamed(_Transposed(dataset) if from_matlab else dataset)
    volume = volume.noting(f"its array '{name}'").warning(*_unwritten_parts(path, dataset))
    group = dataset.parent
    beside = _beside(_numeric_shapes(group, list(group)), lambda key: group[key][()])
    facts = {**file.attrs, **group.attrs, **beside, **dataset.attrs}
    if name.endswith("/VoxelData") and "Spacing" in facts:  # ITK lists x first
        facts["Spacing"] = facts["Spacing"][::-1]
    if from_matlab:
        return _with_matlab_axes(_with_voxel(volume, facts), request)
    volume = replace(volume, axes=_hdf5_axes(dataset) or volume.axes)
    return _with_voxel(_with_scales(volume, dataset), facts)


def _numeric_shapes(group: Any, names: list[str]) -> dict[str, tuple[int, ...]]:
    """Return the shapes of those ``names`` that are datasets, but for text and MATLAB's own."""
    items = {name: group.get(name) for name in names if not name.startswith("#")}
    return {
        name: item.shape
        for name, item in items.items()
        if getattr(item, "shape", None) is not None
        and item.dtype.kind not in "OSU"
        and _text(item.attrs.get("MATLAB_class")) != "char"
    }


def _unwritten_parts(path: Path, dataset: Any) -> list[str]:
    """Refuse a dataset that lacks planes, and warn of other gaps. HDF5 fills both in silence."""
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            if source.file_name != "." and not (path.parent / source.file_name).exists():
                raise InputError(
                    f"{path} has values in {source.file_name}, which is missing. Add it."
                )
        return []
    chunks = dataset.chunks or dataset.shape
    if not dataset.size or dataset.external:
        return []
    layers = [math.ceil(size / chunk) for size, chunk in zip(dataset.shape, chunks, strict=True)]
    corners = [(0,) * dataset.ndim] if dataset.id.get_storage_size() else []
    if dataset.chunks:
        if dataset.id.get_num_chunks() == math.prod(layers):
            return []
        corners = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    if not (missing := math.prod(layers) - len(corners)):
        return []
    gap = f"{missing:,} of the {math.prod(layers):,} chunks of '{dataset.name}' were never written"
    lacks_planes = any(len({at[k] for at in corners}) < count for k, count in enumerate(layers))
    if lacks_planes and not dataset.fillvalue:
        raise InputError(f"{path} lacks whole planes: {gap}. Save all of it.")
    return [f"{gap}, and are taken as {dataset.fillvalue:g}"]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _hdf5_axes(dataset: Any) -> str:
    """Return the letters of the axes, from HDF5's own labels or the attributes that name them."""
    spellings = [[axis.label or next(iter(axis.keys()), "") for axis in dataset.dims]]
    if "axistags" in dataset.attrs:  # from ilastik
        spellings.append([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]])
    spellings.append(list(_text(dataset.attrs.get("axes", "")).replace(":", "")))
    for names in spellings:
        letters = "".join(
            {"time": "t", "frame": "t", "channel": "c"}.get(x.lower(), x.lower()) for x in names
        )
        if len(set(letters) & set("zyxct")) == len(letters) == dataset.ndim and "x" in letters:
            return letters
    return ""


def _with_scales(volume: Volume, dataset: Any) -> Volume:
    """Take the voxel size from the coordinates that are attached to the axes, as in NetCDF."""
    sides, unit = [0.0] * dataset.ndim, ""
    for axis, scales in enumerate(dataset.dims):
        if len(scales) and scales[0].size > 1 and volume.axes[axis] not in "ct":
            steps = np.diff(scales[0][()].astype(float))
            if not np.allclose(steps, steps.mean(), 0.02, 0):
                volume = volume.warning(
                    f"the uneven coordinates '{scales[0].name}' are not applied"
                )
            sides[axis], unit = steps.mean(), unit_name(_text(scales[0].attrs.get("units", "")))
    backwards = frozenset(axis for axis, side in enumerate(sides) if side < 0)
    notes = ["reversed where its coordinates descend"] if backwards else []
    return replace(volume, sides=sides, unit=unit, backwards=backwards).noting(*notes)


def _is_voxel_name(name: str) -> bool:
    return name.lower().replace("_", "").replace(" ", "") in _VOXEL_NAMES


def _beside(shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any]) -> dict[str, Any]:
    """Load the arrays beside an image that may give its voxel size."""
    return {key: load(key) for key in shapes if _is_voxel_name(key) and math.prod(shapes[key]) <= 5}


def _with_voxel(volume: Volume, facts: Mapping[str, Any]) -> Volume:
    """Take the voxel size from ``facts``: one side, or one for each axis in the array's order."""
    names = [name for name in facts if _is_voxel_name(name)]
    if not names:
        return volume
    name = names[-1]
    given, count = np.ravel(facts[name]), len(volume.axes)
    spatial = [axis for axis, letter in enumerate(volume.axes) if letter not in "ct"]
    if given.dtype.kind in "iuf" and len(given) == 1:
        given = given.repeat(len(spatial))
    elif name == "element_size_um":  # Fiji's, which always has z, y and x
        given = given[-len(spatial) :]
    axes = range(count) if len(given) == count else spatial
    if given.dtype.kind not in "iuf" or len(given) != len(axes):
        return volume.warning(f"'{name}' has no number for each axis, and is not applied")
    sides = dict(zip(axes, given.tolist(), strict=True))
    unit = "µm" if name.endswith("um") else _text(facts.get("unit", facts.get("units", "")))
    volume = replace(volume, sides=[sides.get(k, 0) for k in range(count)], unit=unit_name(unit))
    return volume.noting(f"the voxel size from '{name}', in the order of the array's axes")
