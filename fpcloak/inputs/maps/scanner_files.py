"""MRC, NRRD, NIfTI and MetaImage files have a header, and then the values with x running fastest.

The libraries read the headers. The values come through ``PackedArray``, since none of them loads
only a crop of a compressed file.
"""

import bz2
import gzip
import io
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.packed_array import Inflated, PackedArray, Unpacker, unpacker_of
from fpcloak.inputs.maps.samples import check_size
from fpcloak.inputs.maps.units import in_one_unit, unit_name
from fpcloak.inputs.maps.volume import CHANNELS, FRAMES, UNKNOWN, Volume, library

_NRRD_UNPACKERS: dict[str, Unpacker | None] = {
    "raw": None,
    **dict.fromkeys(("gzip", "gz"), gzip.open),
    **dict.fromkeys(("bzip2", "bz2"), bz2.open),
}
_NRRD_KINDS = {"time": FRAMES, **dict.fromkeys(("domain", "space", "none", "???"), UNKNOWN)}
_METAIMAGE_TYPES = {
    **{"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"},
    **{"LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8"},
    **{"FLOAT": "f4", "DOUBLE": "f8"},
}


def read_mrc(path: Path) -> Volume:
    """Return the volume of an MRC file, with the order of axes and the voxel size in its header."""
    import mrcfile

    # Microscopes often break the standard, which mrcfile then only warns of.
    with warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and header.dmax > 127:  # IMOD's bytes have no sign
        dtype = np.dtype(np.uint8)
    shape = mrcfile.utils.data_shape_from_header(header)
    skip = header.nbytes + int(header.nsymbt)
    array = PackedArray(path, shape, dtype, unpack=unpacker_of(path), skip=skip)
    order = [int(header[key]) - 1 for key in ("maps", "mapr", "mapc")]
    order = order if sorted(order) == [0, 1, 2] and len(shape) > 2 else [2, 1, 0]
    counts = [int(header[key]) for key in ("mx", "my", "mz")]
    sides = [0, *(header.cella.item()[k] / counts[k] if counts[k] else 0 for k in order)]
    axes = FRAMES + "".join("xyz"[k] for k in order)
    unit = "" if set(sides) <= {0, 1} else "Å"
    volume = Volume(array, axes[-len(shape) :], sides[-len(shape) :], unit)
    return volume.warning(*(f"the header is not standard ({fault.message})" for fault in faults))


def read_nrrd(path: Path) -> Volume:
    """Return the volume of an NRRD file, with the axes and the voxel size in its header."""
    import nrrd

    try:
        with path.open("rb") as file:
            header = nrrd.read_header(file)
            array = _nrrd_array(path, header, file)
    except (nrrd.NRRDError, StopIteration) as error:
        raise ValueError(str(error) or "it is empty") from error
    count = len(array.shape)
    letters = [_NRRD_KINDS.get(kind.lower(), CHANNELS) for kind in header.get("kinds", [])]
    letters = letters or [UNKNOWN] * count
    sides, units = header.get("spacings", np.zeros(count)), header.get("units", [""] * count)
    vectors = header.get("space directions")
    if vectors is not None:
        sides = np.array([np.nan if row is None else np.linalg.norm(row) for row in vectors])
        units = header.get("space units", [""])[:1] * count
        for axis in np.flatnonzero(np.isnan(sides)).tolist():
            letters[axis] = CHANNELS if letters[axis] == UNKNOWN else letters[axis]
    spatial = [axis for axis, letter in enumerate(letters) if letter == UNKNOWN]
    for axis, letter in zip(spatial, "xyz" + FRAMES, strict=False):
        letters[axis] = letter
    lengths, unit = in_one_unit(sides, [units[k] if k in spatial[:3] else "" for k in range(count)])
    volume = Volume(array, "".join(reversed(letters)), lengths[::-1], unit)
    if vectors is None:
        return volume.turned(np.diag([-1 if sides[axis] < 0 else 1 for axis in spatial]))
    from_ras = header.get("space", "").lower().startswith(("right-anterior", "ras"))
    return volume.turned([vectors[axis] for axis in spatial], from_ras)


def _nrrd_array(path: Path, header: dict[str, Any], file: Any) -> Any:
    """Return the array that an NRRD header describes. Only text is loaded at once."""
    import nrrd

    def entry(key: str, default: Any) -> Any:
        return header.get(key, header.get(key.replace(" ", ""), default))

    shape, encoding = tuple(map(int, header["sizes"][::-1])), header["encoding"].lower()
    detached = entry("data file", None)
    source = _data_file(path, detached) if detached else path
    if encoding not in _NRRD_UNPACKERS:  # text
        check_size(path, shape)
        return nrrd.read_data(header, file, str(path), index_order="C")
    # pynrrd has no public name for the dtype, so it reads one value.
    one_value: Any = {key: header[key] for key in ("type", "endian") if key in header}
    one_value |= {"dimension": 1, "sizes": np.array([1]), "encoding": "raw"}
    dtype = nrrd.read_data(one_value, io.BytesIO(bytes(8))).dtype
    with source.open("rb") as data:
        data.seek(0 if detached else file.tell())
        for _ in range(entry("line skip", 0)):
            data.readline()
        array = PackedArray(source, shape, dtype, data.tell(), _NRRD_UNPACKERS[encoding])
    return _skipping(array, entry("byte skip", 0))


def _data_file(path: Path, name: str) -> Path:
    """Return the path of the data file that a header names, and refuse a list or a missing one."""
    if name.upper().startswith("LIST") or ("%" in name and " " in name):
        raise InputError(f"{path} has its planes in many files, which is not read. Save it as one.")
    if not (path.parent / name).is_file():
        raise InputError(f"{path} has its values in {name}, which is missing. Put it beside it.")
    return path.parent / name


def _skipping(array: PackedArray, count: int) -> PackedArray:
    """Skip ``count`` bytes before the values, or with -1 all but those at the end of the file."""
    if count < 0 and array.unpack is None:
        count = array.path.stat().st_size - array.start - array.nbytes
    return replace(array, skip=max(count, 0))


@dataclass(frozen=True)
class _Rescaled:
    stored: PackedArray
    slope: float
    intercept: float

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stored, name)

    def __getitem__(self, window: tuple[slice, ...]) -> Any:
        return self.stored[window] * np.float64(self.slope) + self.intercept


def read_nifti(path: Path) -> Volume:
    """Return the volume of a NIfTI file, with its declared directions, voxel size and scaling."""
    nibabel = library("nibabel", str(path))
    try:
        image = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise ValueError("its header is damaged or cut short") from error
    header, stored = image.header, image.dataobj
    array = PackedArray(path, stored.shape[::-1], stored.dtype, 0, unpacker_of(path), stored.offset)
    count = len(array.shape)
    axes = ("xyz" + FRAMES + CHANNELS).ljust(count, UNKNOWN)[:count]
    sides = np.r_[header.get_zooms()[:3], np.zeros(count)][:count]
    volume = Volume(array, axes[::-1], unit=unit_name(header.get_xyzt_units()[0]))
    if header["sform_code"] or header["qform_code"]:
        directions = image.affine[:3, : min(count, 3)].T
        volume, lengths = volume.turned(directions, True), np.linalg.norm(directions, axis=1)
        listed = sides[: len(lengths)]
        if not np.allclose(lengths, 1):  # or else only pixdim was set
            if not np.allclose(listed, lengths, 1e-3, 0) and not np.allclose(listed, 1):
                volume = volume.warning("pixdim differs from the affine, whose voxel size is taken")
            sides[: len(lengths)] = lengths
    volume = replace(volume, sides=sides[::-1].tolist())
    if (stored.slope, stored.inter) == (1, 0):
        return volume
    note = f"the stored numbers times {stored.slope:g} plus {stored.inter:g}, as declared"
    return replace(volume, array=_Rescaled(array, stored.slope, stored.inter)).noting(note)


def read_metaimage(path: Path) -> Volume:
    """Return the volume of a MetaImage file.

    The header is read here, since VTK's reader fills a file that is cut short with zeros.
    """
    header, start = _metaimage_header(path)

    def entry(*keys: str) -> str:
        return next((header[key] for key in keys if key in header), "")

    def is_set(*keys: str) -> bool:
        return entry(*keys).lower() in ("true", "1")

    sizes = [int(size) for size in header["DimSize"].split()]
    kind = _METAIMAGE_TYPES.get(header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY"))
    if kind is None or entry("BinaryData").lower() == "false":
        raise InputError(
            f"{path} holds text, or an unknown ElementType. Save it as binary numbers."
        )
    order = ">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    source, skip = path, int(entry("HeaderSize") or 0)
    if header["ElementDataFile"].upper() != "LOCAL":
        source, start = _data_file(path, header["ElementDataFile"]), 0
    shape = (*sizes[::-1], int(entry("ElementNumberOfChannels") or 1))
    unpack = Inflated if is_set("CompressedData") else None
    array = PackedArray(source, shape, np.dtype(order + kind), max(start, skip), unpack)
    count = len(sizes)
    spacing = np.array(entry("ElementSpacing", "ElementSize").split() or ["0"] * count, dtype=float)
    matrix = entry("TransformMatrix", "Rotation", "Orientation").split() or np.eye(count)
    directions = np.array(matrix, dtype=float).reshape(count, count)
    directions[spacing < 0] *= -1
    axes = CHANNELS + ("xyz" + FRAMES).ljust(count, UNKNOWN)[:count]
    unit = unit_name(entry("DistanceUnits").strip("?"))
    volume = Volume(_skipping(array, min(skip, 0)), axes[::-1], [*spacing[::-1], 0], unit)
    slope, offset = (entry(f"ElementToIntensityFunction{key}") for key in ("Slope", "Offset"))
    if float(slope or 1) != 1 or float(offset or 0) != 0:
        volume = volume.warning("the declared calibration of the values is not applied")
    return volume.turned(directions)


def _metaimage_header(path: Path) -> tuple[dict[str, str], int]:
    """Return the entries of a MetaImage file's header, and the byte at which they end."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header and (line := file.readline(2**16)):
            key, _, value = line.decode(errors="replace").partition("=")
            header[key.strip()] = value.strip()
        if missing := {"DimSize", "ElementType", "ElementDataFile"} - header.keys():
            raise ValueError(f"its header lacks {', '.join(sorted(missing))}")
        return header, file.tell()
