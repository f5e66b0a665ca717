"""``Movie`` holds measured frames of the density, and says where and when they were taken."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.conditions import checked_conditions
from fpcloak.inputs.maps import selection
from fpcloak.inputs.maps.map_file import read_map
from fpcloak.inputs.maps.samples import Request, Samples
from fpcloak.inputs.maps.volume import Volume

MOST_VALUES = 20_000_000
_LAYOUTS = "[frame][x]", "[frame][row][column]", "[frame][z][row][column]"
# A map warns of this, and in a movie it is what is meant.
_FRAMES_AS_PLANES = "frames that the file declares are taken as planes"
# A few of the brightest pixels may be equal by chance.
_FEW_SATURATED = 20


@dataclass(frozen=True, eq=False)
class Movie:
    """Measured frames of the density P for ``fit``. A pixel is the mean of P over its area.

    Parameters
    ----------
    frames
        An array [frame][row][column], or [frame][x] in 1D and [frame][z][row][column] in 3D. Or a
        file of a kind that maps have, such as a TIFF stack, or a folder of pictures. A pixel that
        is NaN is left out.
    times
        The time of each frame, in the case's units.
    extent
        Where the frames lie, as ``[x_min, x_max, y_min, y_max]``. By default they fill the box.
    interval
        The time from one frame to the next, in place of ``times``. The first is then at 0.
    mask
        An array or a file that is true, or not 0, at the pixels to use. It has the shape of one
        frame or of all.
    sigma
        The standard deviation of a pixel's noise: a number, or an array or a file as ``mask`` is.
        By default it is estimated, and may grow with the brightness.
    conditions
        The values that parameters had in this movie, as in ``{"c": 2.0}``.
    from_first_frame
        Whether the first frame is the source, in place of the case's own. By default it is, if the
        case has neither a source of its own nor a reservoir.
    origin
        ``"upper"`` if the first row is the top one, or else ``"lower"``.
    channel
        The channel to read, by its name or its number from 1.
    array
        The name of the array to read, in a file that holds several.
    axes
        A letter for each axis of the array, as in ``"yxt"``, where t counts the frames.

    Examples
    --------
    >>> Movie("frap.tif", interval=0.5, extent=[0, 20, 0, 20]).name
    'frap.tif'
    """

    frames: Any = field(repr=False)
    times: Sequence[float] | None = None
    extent: Sequence[float] | None = None
    _: KW_ONLY
    interval: float | None = None
    mask: Any = field(default=None, repr=False)
    sigma: Any = field(default=None, repr=False)
    conditions: Mapping[str, float] = field(default_factory=dict)
    from_first_frame: bool | None = None
    origin: str = "upper"
    channel: int | str | None = None
    array: str | None = None
    axes: str | None = None

    def __post_init__(self) -> None:
        if (self.times is None) == (self.interval is None):
            raise InputError("A movie needs either the times of its frames, or their interval.")
        given = checked_conditions(self.conditions)
        values = {name: checks.number(f"conditions[{name!r}]", given[name]) for name in given}
        origin = checks.choice("origin", self.origin, ("upper", "lower"))
        checks.settle(self, conditions=values, origin=origin)
        optional: dict[str, Callable[[str, Any], Any]] = {
            "times": _checked_times,
            "extent": checks.vector,
            "interval": checks.positive,
            "from_first_frame": checks.flag,
            "channel": selection.checked_channel,
            "axes": selection.checked_axes,
        }
        for key, check in optional.items():
            if getattr(self, key) is not None:
                checks.settle(self, **{key: check(key, getattr(self, key))})

    @property
    def name(self) -> str:
        """What messages call the movie."""
        return os.fspath(self.frames) if _is_path(self.frames) else "the movie"

    def read(self, dimension: int) -> "Frames":
        """Read and check the frames, as ``fit`` does.

        Parameters
        ----------
        dimension
            The number of axes of the case, and so of one frame.

        Examples
        --------
        >>> Movie([[0, 4, 0], [1, 2, 1]], interval=0.5, mask=[1, 1, 0]).read(1).values[1].tolist()
        [1.0, 2.0, nan]
        """
        samples = self._volumes() if dimension == 3 else self._samples(self._request)
        if samples.values.ndim != dimension + 1 or samples.points is not None:
            raise InputError(
                f"{_size_of(self.name, samples.values)}, and in {dimension}D a movie is "
                f"{_LAYOUTS[dimension - 1]}. Check box.dimension, and choose one channel."
            )
        if samples.values.size > MOST_VALUES:
            raise InputError(
                f"{_size_of(self.name, samples.values)}, which is over the limit of "
                f"{MOST_VALUES:,}. Bin its pixels, or keep fewer frames."
            )
        values = np.array(samples.values, dtype=float)
        if self.mask is not None:
            values[np.nan_to_num(self._like(values, "mask")) == 0] = np.nan
        if np.isinf(values).any():
            raise InputError(f"{self.name} has infinite values. Make them NaN, or mask them.")
        warnings = [each for each in samples.warnings if _FRAMES_AS_PLANES not in each]
        warnings += _saturation(values, samples.values.dtype)
        said = [f"In {self.name}, {each}." for each in warnings]
        return Frames(values, self._times(len(values)), self._sigma(values), samples.notes, said)

    @property
    def _request(self) -> Request:
        # A map takes only one frame, so the frames are read as its last spatial axis.
        axes = self.axes
        if axes and "z" not in axes:
            axes = axes.replace("t", "z" if "y" in axes else "y")
        return Request(
            coordinates=(), segmented=True, channel=self.channel, array=self.array, axes=axes
        )

    def _samples(self, request: Request) -> Samples:
        if _is_path(self.frames):
            return read_map(Path(self.frames), request)
        array = _numbers("frames", self.frames)
        if not request.picks_axes:
            return Samples(array)
        return Volume.unnamed(array).selected(self.name, request).load(self.name, request)

    def _volumes(self) -> Samples:
        """Return the frames of a 3D movie. A file gives them one by one."""
        if not (_is_path(self.frames) or self._request.picks_axes):
            return self._samples(self._request)
        is_bare = _is_path(self.frames) and Path(self.frames).suffix == ".npy"
        request = replace(self._request, axes=self.axes or ("tzyx" if is_bare else None), frame=1)
        first = self._samples(request)
        count = next(int(n.split()[-1]) for n in first.notes if n.startswith("frame 1 of "))
        later = [self._samples(replace(request, frame=n)).values for n in range(2, count + 1)]
        return Samples(np.stack([first.values, *later]), warnings=first.warnings)

    def _times(self, count: int) -> Array:
        if self.times is None:
            return np.arange(count, dtype=float) * (self.interval or 0.0)
        if len(self.times) != count:
            raise InputError(
                f"{self.name} has {count} frames, and there are {len(self.times)} times. Give one "
                'for each. If the frames are not along the first axis, say so, as in axes="yxt".'
            )
        return np.array(self.times)

    def _sigma(self, values: Array) -> Array | None:
        if self.sigma is None:
            return None
        if not (_is_path(self.sigma) or checks.is_list(self.sigma)):
            return np.broadcast_to(checks.positive("sigma", self.sigma), values.shape)
        sigma = self._like(values, "sigma")
        if not ((sigma > 0) & (sigma < np.inf) | np.isnan(values)).all():
            raise InputError(
                f"The sigma of {self.name} must be above 0 at every pixel that is used. For counts "
                "of photons or particles leave it out: it is then found from the model."
            )
        return sigma

    def _like(self, values: Array, key: str) -> Array:
        """Return the mask or sigma for every pixel of all frames."""
        given = getattr(self, key)
        if _is_path(given):
            given = read_map(Path(given), Request(coordinates=(), segmented=True)).values
        array = _numbers(key, given)
        if array.squeeze().shape == values.shape[1:]:
            array = array.squeeze()
        if array.shape not in (values.shape, values.shape[1:]):
            raise InputError(
                f"{_size_of(f'The {key}', array)}, and {_size_of(self.name, values)}. Give it the "
                "shape of one frame, or of all."
            )
        return np.broadcast_to(array.astype(float), values.shape)


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames hold a movie's ``values`` as they are stored, with NaN at what is left out."""

    values: Array
    times: Array
    sigma: Array | None
    notes: tuple[str, ...]
    warnings: list[str]


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _size_of(name: str, array: Array) -> str:
    return f"{name} has {' × '.join(map(str, array.shape)) or 'no row of'} values"


def _numbers(key: str, given: Any) -> Array:
    """Return an array of real numbers, with NaN for what a masked array hides."""
    wanted = "a file, or an array of real numbers"
    try:
        array = np.ma.asarray(given)
    except ValueError:
        raise checks.refuse(key, given, f"{wanted} with rows of one length") from None
    if array.dtype.kind not in "biuf" or not array.size:
        raise checks.refuse(key, given, wanted)
    return np.where(array.mask, np.nan, array.data) if array.mask.any() else np.asarray(array)


def _checked_times(key: str, given: Any) -> tuple[float, ...]:
    if not checks.is_list(given):
        raise checks.refuse(key, given, "a list with a time for each frame (or give interval)")
    times = checks.vector(key, given)
    if (np.diff(times) <= 0).any():
        raise checks.refuse(key, given, "in ascending order, with no time twice")
    return times


def _saturation(values: Array, kind: np.dtype) -> list[str]:
    """Return a warning if many pixels are at the end of a camera's range, such as 255 or 4095."""
    top = int(np.nanmax(values, initial=0)) if kind.kind in "iu" else 0
    is_all_ones = top >= 255 and not top & (top + 1)
    if not is_all_ones or (count := int((values == top).sum())) <= _FEW_SATURATED:
        return []
    return [f"{count:,} pixels are at {top} and may be saturated. If they are, mask them"]
