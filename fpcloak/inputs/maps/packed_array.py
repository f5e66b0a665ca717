"""Of an array whose bytes follow each other in a file, only the wanted part is loaded."""

import bz2
import gzip
import io
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np

_BLOCK = 2**22  # the most bytes that are read at once


class Inflated(io.RawIOBase):
    """The unpacked bytes of a zlib or gzip stream, which can only be read forwards."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._stream = file, zlib.decompressobj(zlib.MAX_WBITS | 32)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._stream.eof:
            packed = self._stream.unconsumed_tail or self._file.read(2**16)
            if unpacked := self._stream.decompress(packed, len(buffer)):
                buffer[: len(unpacked)] = unpacked
                return len(unpacked)
            if not packed:
                raise EOFError("it is cut short")
        return 0


type Unpacker = Callable[[Any], Any]


def unpacker_of(path: Path) -> Unpacker | None:
    """Return what unpacks a file that is compressed as a whole, by its last suffix."""
    unpackers: dict[str, Unpacker] = {".gz": gzip.open, ".bz2": bz2.open}
    return unpackers.get(path.suffix.lower())


@dataclass(frozen=True)
class PackedArray:
    """An array in C order that begins ``start`` bytes into a file.

    If the file is compressed from there on, ``unpack`` opens that stream, and the array begins
    ``skip`` bytes into it. If the array ``ends_the_file``, no byte may follow it.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int = 0
    unpack: Unpacker | None = None
    skip: int = 0
    ends_the_file: bool = True

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, window: tuple[slice, ...]) -> Any:
        """Load the part that has a slice for each axis. The file's length is always checked."""
        with self.path.open("rb") as file:
            file.seek(self.start)
            if self.unpack is None:
                self._check_length(self.path.stat().st_size - self.start)
                return self._part(file, window, lambda count: file.seek(count, io.SEEK_CUR))
            with self.unpack(file) as unpacked:
                stream = _Counting(unpacked)
                part = self._part(stream, window, stream.discard)
                stream.discard(math.inf)  # only its end shows that a stream is whole
                self._check_length(stream.position)
                return part

    def _check_length(self, length: int) -> None:
        held = max(length - self.skip, 0)
        if held < self.nbytes or (held > self.nbytes and self.ends_the_file):
            fault = "is cut short" if held < self.nbytes else "is too long"
            raise ValueError(
                f"{self.path.name} {fault}: it holds {held:,} bytes of values, and "
                f"{' × '.join(map(str, self.shape))} of {self.dtype.name} take {self.nbytes:,}"
            )

    def _part(self, stream: Any, window: tuple[slice, ...], advance: Callable[[int], Any]) -> Any:
        """Read the ``window`` from a stream, block by block. ``advance`` skips bytes."""
        spans = [range(size)[each] for size, each in zip(self.shape, window, strict=True)]
        part = np.empty([len(span) for span in spans], self.dtype.newbyteorder("="))
        strides = [
            self.dtype.itemsize * math.prod(self.shape[axis + 1 :]) for axis in range(part.ndim)
        ]
        # A block is a run of indices of one axis, with the later axes whole.
        axis = next(axis for axis, stride in enumerate(strides) if stride <= _BLOCK)
        run, position = _BLOCK // strides[axis], 0
        for place in product(*map(range, part.shape[:axis]), range(0, part.shape[axis], run)):
            offset = self.skip + sum(spans[k][i] * strides[k] for k, i in enumerate(place))
            target = part[place[:-1]][place[-1] : place[-1] + run]
            advance(offset - position)
            block = stream.read(size := len(target) * strides[axis])
            if len(block) < size:
                self._check_length(stream.position)
            values = np.frombuffer(block, self.dtype).reshape(-1, *self.shape[axis + 1 :])
            target[...], position = values[:, *window[axis + 1 :]], offset + size
        return part


class _Counting:
    """A stream that knows how many bytes it has given."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.position = stream, 0

    def read(self, count: int) -> bytes:
        block = b""
        while len(block) < count and (more := self._stream.read(count - len(block))):
            block += more
        self.position += len(block)
        return block

    def discard(self, count: float) -> None:
        end = self.position + count
        while self.position < end and self.read(int(min(end - self.position, _BLOCK))):
            pass
