"""The answers of the two methods, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.occupancy import Occupancy
from fpcloak.model.answers.passage import Curves, Passage
from fpcloak.model.box import WALLS

# Fates of a particle, beside those of ``fates_of``.
DIFFUSING, TRAPPED = -1, -2


def fates_of(sinks: Sequence[str]) -> dict[str, int]:
    """0 to 5 for the walls, and from 6 on for the other sinks in their order."""
    return {name: fate for fate, name in enumerate(dict.fromkeys([*WALLS, *sinks]))}


@dataclass(frozen=True, kw_only=True, eq=False)
class Arrivals:
    """Where the mass is at each output time, as fractions of all of it.

    ``arrival_map`` holds the bin means of Π on the bottom wall: [time][x] in 2D and [time][x][z]
    in 3D. Its mean over the wall is the fraction that this wall has absorbed.
    """

    arrival_map: Array
    absorbed_by_wall: dict[str, Array]
    trapped: Array
    in_core: Array

    @property
    def arrival(self) -> Array:
        """Π(x;t), [time][bin]. In 3D it is averaged over z."""
        return self.arrival_map if self.arrival_map.ndim == 2 else self.arrival_map.mean(axis=2)

    @property
    def absorbed(self) -> Array:
        """A(t), through all walls."""
        return sum(self.absorbed_by_wall.values(), np.zeros_like(self.trapped))


@dataclass(frozen=True, kw_only=True, eq=False)
class Passages(Arrivals):
    """With the first-passage answers for each sink, which results of the first release lack.

    ``rate_by_wall`` [1/time] is the derivative of ``absorbed_by_wall``: the first-passage density.
    """

    rate_by_wall: dict[str, Array] = field(default_factory=dict)
    passage: dict[str, Passage] = field(default_factory=dict)
    curves: Curves | None = field(default=None, repr=False)

    def absorbed_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """The fraction that a sink, or all of them, has taken by any times."""
        return self._curves().at(time, sink, derivative=False)

    def rate_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """The first-passage density [1/time] of a sink, or of all, at any times."""
        return self._curves().at(time, sink, derivative=True)

    def _curves(self) -> Curves:
        if self.curves is None:
            raise InputError("This result was stored without curves against time. Run it again.")
        return self.curves


@dataclass(frozen=True, kw_only=True, eq=False)
class FreeSolution(Arrivals):
    """The same case with no cloak, or else the plain box.

    ``error_estimate`` is None where it is a closed form.
    """

    mean_arrival_time: float | None
    warnings: tuple[str, ...] = ()
    error_estimate: float | None = None


@dataclass(frozen=True, eq=False)
class DensityField:
    """P [1/length^d] for drawing, on straight segments, triangles or tetrahedra.

    Points on an interface appear once for each side, which keeps the jump.
    """

    points: Array  # [point][axis]
    cells: Counts  # [cell][corner]
    density: NDArray[np.float32]  # [time][point]
    exit_time: NDArray[np.float32] | None = None  # [point]: the mean, or NaN if it never leaves
    times: Sequence[float] = ()
    steady: NDArray[np.float32] | None = None  # [point], as ``steady_at`` gives it

    @property
    def timeless(self) -> dict[str, NDArray[np.float32]]:
        """Those of the fields without a time that it has."""
        fields = {"exit_time": self.exit_time, "steady": self.steady}
        return {name: values for name, values in fields.items() if values is not None}


class Evaluator(Protocol):
    """The finite-element solution between the output times and bins. Calls are collective."""

    @property
    def dimension(self) -> int: ...

    def arrival(self, points: Array, time: float) -> Array:
        """Π at points [n][d − 1] of the bottom wall."""

    def density(self, points: Array, time: float) -> Array:
        """P at points [n][d] of the box."""

    def steady(self, points: Array) -> Array:
        """The steady P there."""

    def exit_time(self, points: Array) -> Array:
        """The mean time until a particle that starts at each point [n][d] leaves the medium."""

    def to_dolfinx(self, time: float) -> Any:
        """P as a ``dolfinx.fem.Function``."""

    def occupancy(self) -> Occupancy:
        """The mass in the cells in which the verdict counts particles."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FemSolution(Passages):
    """The finite-element answer.

    ``remaining`` is ∫P over the box, so absorbed + trapped + remaining = 1 checks conservation.
    ``ever_absorbed`` and ``mean_arrival_time`` cover all time and all absorbing walls.
    ``field`` is on rank 0 only.
    ``error_estimate`` is the estimated largest error of ``arrival``, the fractions and the curves.
    ``arrival_map_error`` is that of ``arrival_map``, and ``density_error`` [time] that of the
    density, as ∫|ΔP|. ``steady_error`` is the steady state's, as ∫|ΔP|/∫P.
    ``exit_time_error`` [time] is the estimated largest error of the mean exit time at any point,
    and None if nothing leaves. Older stored results lack these.
    ``entered_core`` is the fraction ever in the core of a planar cloak, which
    ``compare`` finds by a solve in which that core absorbs. On an image's own grid, each voxel
    was cut into ``cuts`` cells along each axis, and ``fraction_error`` leaves out ``arrival``.
    """

    remaining: Array
    ever_absorbed: float
    mean_arrival_time: float | None
    error_estimate: float
    unknowns: int
    degree: int
    krylov_size: int
    factorisations: int
    seconds: float
    arrival_map_error: float | None = None
    density_error: Array | None = None
    steady_error: float | None = None
    exit_time_error: float | None = None
    entered_core: Array | None = None
    entered_core_error: float | None = None
    cuts: Sequence[int] | None = None
    fraction_error: float | None = None
    warnings: tuple[str, ...] = ()
    evaluator: Evaluator | None = field(default=None, repr=False)
    occupancy: Occupancy | None = field(default=None, repr=False)
    field: DensityField | GridField | None = None

    def arrival_at(self, x: ArrayLike, time: float) -> Array:
        """Π at any time and any x, or any (x, z) pairs in 3D. Collective."""
        if (dimension := self._live().dimension) == 1:
            raise InputError("In 1D there is no bottom wall, and so no Π. Use absorbed_at.")
        places, shape = _flat(np.asarray(x)[..., None] if dimension == 2 else x, dimension - 1)
        return self._live().arrival(places, time).reshape(shape)

    def density_at(self, points: ArrayLike, time: float) -> Array:
        """P at any time and any points, whose last axis is (x, y) or (x, y, z). Collective."""
        places, shape = _flat(points, self._live().dimension)
        return self._live().density(places, time).reshape(shape)

    def steady_at(self, points: ArrayLike) -> Array:
        """The density that the source keeps up by supplying unit mass in unit time. Collective.

        That is ∫P dt. Where nothing leaves it is the limit of P instead, for unit mass in all.
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().steady(places).reshape(shape)

    def exit_time_at(self, points: ArrayLike) -> Array:
        """The mean exit time from any points. It is NaN where nothing leaves. Collective."""
        places, shape = _flat(points, self._live().dimension)
        return self._live().exit_time(places).reshape(shape)

    def to_dolfinx(self, time: float) -> Any:
        """P at any time, as a discontinuous ``dolfinx.fem.Function``. Collective.

        Its mesh has the case's coordinates and curved cells, and is spread over the ranks.
        """
        return self._live().to_dolfinx(time)

    def to_pyvista(self) -> Any:
        """``field`` as a ``pyvista.UnstructuredGrid``: ``exit_time``, ``steady`` and each P.

        On an image's grid it is a ``pyvista.ImageData``, whose cells hold them.
        """
        import pyvista

        if (field := self.field) is None:
            raise InputError(
                "This result has no fields. They are on rank 0 only, and a stored result needs "
                "its density.npz. Use fpcloak.is_root(), or fpcloak.solve(result.case)."
            )
        named = {f"P(t={t:.12g})": p for t, p in zip(field.times, field.density, strict=True)}
        named |= field.timeless
        if isinstance(field, GridField):
            image = pyvista.ImageData(
                dimensions=np.r_[field.filled.shape, 0][:3] + 1,
                spacing=np.r_[field.spacing, 1][:3],
                origin=np.r_[field.bounds[0], 0][:3],
            )
            image.cell_data.update({k: field.on_grid(v).ravel("F") for k, v in named.items()})
            return image
        dimension = field.points.shape[1]
        kind = pyvista.CellType[("LINE", "TRIANGLE", "TETRA")[dimension - 1]]
        points = np.pad(field.points, ((0, 0), (0, 3 - dimension)))
        grid = pyvista.UnstructuredGrid({kind: field.cells}, points)
        grid.point_data.update({name: values.copy() for name, values in named.items()})
        return grid

    def _live(self) -> Evaluator:
        if self.evaluator is None:
            raise InputError(
                "A stored result holds only its output times. To evaluate others, "
                "use fpcloak.solve(result.case)."
            )
        return self.evaluator


def _flat(points: ArrayLike, coordinates: int) -> tuple[Array, tuple[int, ...]]:
    """[point][axis], and the shape of the answer. On a line, a point may be a bare number."""
    places = np.asarray(points, dtype=float)
    if coordinates == 1 and (places.ndim < 2 or places.shape[-1] != 1):
        places = places[..., None]
    if places.shape[-1:] != (coordinates,):
        raise InputError(f"Each point needs {coordinates} coordinates; got {places.shape}.")
    return places.reshape(-1, coordinates), places.shape[:-1]


@dataclass(frozen=True, eq=False)
class Visits:
    """Where some further particles spent their time until the last output time.

    Each was looked at several times, and each look stands for a ``duration`` [time].
    """

    count: Counts  # of those particles, one number
    particle: Counts  # [visit]
    position: Array  # [visit][axis]
    duration: Array  # [visit]


@dataclass(frozen=True, eq=False)
class Tracks:
    """What happened to each kept particle, in the case's units. NaN marks what did not happen."""

    fate: NDArray[np.int8]  # of ``fates_of``, DIFFUSING or TRAPPED; wider beyond 120 sinks
    exit_time: NDArray[np.float32]
    exit_position: NDArray[np.float32]  # [particle][axis]
    core_entry_time: NDArray[np.float32]
    snapshots: NDArray[np.float32]  # [time][particle][axis]


@dataclass(frozen=True, eq=False)
class TimeCounts:
    """How many particles each sink took between ``edges``, and their moments, [sink][bin]."""

    edges: Array
    counts: Counts
    means: Array
    variances: Array
    first_shown: int  # the edge at which the curves begin


@dataclass(frozen=True, kw_only=True, eq=False)
class Ensemble:
    """A particle run. Counts cover every particle and are cumulative, except ``in_core``.

    ``tracks`` is on rank 0 only. ``unstable_steps`` counts velocity updates that amplified.
    """

    count: int
    bottom: Counts  # [time][x] or [time][x][z]
    by_wall: dict[str, Counts]  # sink → [time]
    by_time: TimeCounts | None
    trapped: Counts
    in_core: Counts
    entered_core: Counts
    sealed: int | None
    revision: int
    steps: int
    unstable_steps: int
    threads: int
    seconds: float
    warnings: tuple[str, ...] = ()
    tracks: Tracks | None = None
    visits: Visits | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleSolution(Passages):
    """The particles' answer. ``entered_core`` is the fraction ever inside the core.

    ``sealed`` is the fraction that starts where no sink can be reached, in a general medium.
    ``revision`` is that of the oldest kernels that ran any of the particles.
    """

    entered_core: Array
    count: int
    steps: int
    unstable_steps: int
    threads: int
    seconds: float
    sealed: float | None = None
    revision: int = 1
    warnings: tuple[str, ...] = ()
    tracks: Tracks | None = None
    visits: Visits | None = None

    def stderr(self, fraction: Array) -> Array:
        """The binomial standard error of a fraction of the particles, such as ``absorbed``."""
        return np.sqrt(np.maximum(fraction * (1 - fraction), 0) / self.count)

    @property
    def arrival_stderr(self) -> Array:
        bins = self.arrival.shape[1]
        return bins * self.stderr(self.arrival / bins)
