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
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.supplied import NetAmounts, Sightings, Supplied
from fpcloak.model.box import WALLS

# Fates of a particle, beside those of ``fates_of``.
DIFFUSING, TRAPPED = -1, -2


def fates_of(sinks: Sequence[str]) -> dict[str, int]:
    """Return each sink's number in ``Tracks.fate``: 0 to 5 for walls, and from 6 on for others."""
    return {name: fate for fate, name in enumerate(dict.fromkeys([*WALLS, *sinks]))}


@dataclass(frozen=True, kw_only=True, eq=False)
class MassFractions:
    """Where the mass is at each output time, as amounts, which by default are fractions.

    They are to be measured against ``amount``: the source's, or with a reservoir the largest that
    is in the box or has passed a sink by the last output time.

    ``arrival_map`` holds the bin means of Π on the bottom wall: [time][x] in 2D and [time][x][z]
    in 3D. Its mean over the wall is the fraction that this wall has absorbed.
    """

    arrival_map: Array
    absorbed_by_wall: dict[str, Array]
    trapped: Array
    in_core: Array
    amount: float = 1.0

    @property
    def arrival(self) -> Array:
        """The bin means of Π(x;t), as [time][bin]. In 3D they are averaged over z."""
        return self.arrival_map if self.arrival_map.ndim == 2 else self.arrival_map.mean(axis=2)

    @property
    def absorbed(self) -> Array:
        """The fraction A(t) that all sinks together have taken by each output time."""
        return sum(self.absorbed_by_wall.values(), np.zeros_like(self.trapped))


@dataclass(frozen=True, kw_only=True, eq=False)
class Passages(MassFractions):
    """An answer with each sink's first passage, which a result of version 0.1.0 may lack.

    ``rate_by_wall`` [1/time] is the derivative of ``absorbed_by_wall``: the first-passage density.
    """

    rate_by_wall: dict[str, Array] = field(default_factory=dict)
    passage: dict[str, Passage] = field(default_factory=dict)
    curves: ArrivalCurves | None = field(default=None, repr=False)
    permeation: dict[str, Permeation] = field(default_factory=dict)
    signals: dict[str, Array] = field(default_factory=dict)
    signal_curves: ArrivalCurves | None = field(default=None, repr=False)

    def absorbed_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """Return the amount that a sink has taken by each of any times.

        That of a reservoir is net, and so is negative while it supplies.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        sink
            The name of one of ``case.sinks``. By default all sinks count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.absorbed_at([0.25, 0.5], "right").round(3)
        array([0.315, 0.629])
        """
        return self._curves().at(time, sink, derivative=False)

    def rate_at(self, time: ArrayLike, sink: str | None = None) -> Array:
        """Return the first-passage density [1/time] of a sink at each of any times.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        sink
            The name of one of ``case.sinks``. By default all sinks count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.rate_at([0.25, 0.5]).round(2)
        array([1.66, 0.91])
        """
        return self._curves().at(time, sink, derivative=True)

    def signal_at(self, time: ArrayLike, probe: str) -> Array:
        """Return the signal ∫ weight·P of a probe, or the mass in a region, at each of any times.

        Parameters
        ----------
        time
            One time [time] or an array of them. They need not be output times.
        probe
            The name of a probe, of a region or of a label.

        Examples
        --------
        >>> import fpcloak as fp
        >>> closed = fp.Box(bounds=[[0, 1]], right="reflecting")
        >>> case = fp.Case(box=closed, probes={"position": "x"}, times=[0.5])
        >>> fp.solve(case).fem.signal_at([0.05, 0.5], "position").round(3)
        array([0.252, 0.497])
        """
        if self.signal_curves is None:
            raise InputError(
                f"This result has no signal '{probe}'. Add it to [probes] or name a region so, and "
                "run the case again."
            )
        return self.signal_curves.at(time, probe, derivative=False)

    def _curves(self) -> ArrivalCurves:
        if self.curves is None:
            raise InputError("This result was stored without curves against time. Run it again.")
        return self.curves


@dataclass(frozen=True, kw_only=True, eq=False)
class FreeSolution(MassFractions):
    """The answer for the same case without its cloak, or for the plain box if it has none.

    Attributes
    ----------
    arrival
        The bin means of Π, as [time][bin]. Π is the mass that the bottom wall has absorbed, per
        length or area and scaled so that its mean over the wall is that wall's fraction. In 3D it
        is averaged over z, and in 1D it is 0.
    arrival_map
        The bin means of Π as [time][x] in 2D, and as [time][x][z] in 3D.
    absorbed
        The fraction A(t) that all sinks together have taken by each output time.
    absorbed_by_wall
        The fraction that each sink has taken by each output time, by the sink's name.
    trapped
        The fraction that a singular cloak's ring holds at each output time.
    in_core
        The fraction in the cloak's core at each output time.
    amount
        The scale of the amounts above. It is 1 where they are fractions.
    mean_arrival_time
        The mean time [time] of all that is ever absorbed, or None if nothing is.
    warnings
        What limits this answer, in words.
    error_estimate
        The estimated largest error of ``arrival`` and the fractions, or None for a closed form.

    Examples
    --------
    >>> import fpcloak as fp
    >>> drifting = fp.Case(box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(drift=5))
    >>> round(fp.solve(drifting).free.mean_arrival_time, 3)  # without the drift: L²/2D
    0.5
    """

    mean_arrival_time: float | None
    warnings: tuple[str, ...] = ()
    error_estimate: float | None = None


@dataclass(frozen=True, eq=False)
class DensityField:
    """The density P [1/length^d] for drawing, on straight segments, triangles or tetrahedra.

    Points on an interface appear once for each side, which keeps the jump.
    """

    points: Array  # [point][axis]
    cells: Counts  # [cell][corner]
    density: NDArray[np.float32]  # [time][point]
    exit_time: NDArray[np.float32] | None = None  # [point]: the mean, or NaN if it never leaves
    times: Sequence[float] = ()
    steady: NDArray[np.float32] | None = None  # [point], as ``steady_at`` gives it
    current: NDArray[np.float32] | None = None  # [point][axis]: J in the steady state, or
    current_time: float | None = None  # at this time, where nothing enters or leaves

    @property
    def timeless(self) -> dict[str, NDArray[np.float32]]:
        """The fields ``exit_time`` and ``steady`` by name, as far as they are there."""
        fields = {"exit_time": self.exit_time, "steady": self.steady}
        return {name: values for name, values in fields.items() if values is not None}


class Evaluator(Protocol):
    """The finite-element solution between the output times and bins. Calls are collective."""

    @property
    def dimension(self) -> int: ...

    def arrival(self, points: Array, time: float) -> Array:
        """Return Π at points [n][d − 1] of the bottom wall."""

    def density(self, points: Array, time: float) -> Array:
        """Return the density P at points [n][d] of the box."""

    def steady(self, points: Array) -> Array:
        """Return the steady density at points [n][d] of the box."""

    def current(self, points: Array, time: float | None) -> Array:
        """Return the current J [n][d] at points [n][d], in the steady state if there is no time."""

    def exit_time(self, points: Array) -> Array:
        """Return the mean time until a particle that starts at each point [n][d] leaves."""

    def to_dolfinx(self, time: float) -> Any:
        """Return the density P as a ``dolfinx.fem.Function``."""

    def occupancy(self) -> Occupancy:
        """Return the mass in the cells in which the verdict counts particles."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FemSolution(Passages):
    """The answer to a case by finite elements.

    A result that version 0.1.0 stored may lack ``passage``, the rates, and the estimates other than
    ``error_estimate``.

    Attributes
    ----------
    arrival
        The bin means of Π, as [time][bin]. Π is the mass that the bottom wall has absorbed, per
        length or area and scaled so that its mean over the wall is that wall's fraction. In 3D it
        is averaged over z, and in 1D it is 0.
    arrival_map
        The bin means of Π as [time][x] in 2D, and as [time][x][z] in 3D.
    absorbed
        The fraction A(t) that all sinks together have taken by each output time.
    absorbed_by_wall
        The fraction that each sink has taken by each output time, by the sink's name.
    trapped
        The fraction that a singular cloak's ring holds at each output time.
    in_core
        The fraction in the cloak's core at each output time.
    remaining
        The fraction ∫P that is still in the box at each output time. With ``absorbed`` and
        ``trapped`` it adds up to 1.
    rate_by_wall
        The first-passage density [1/time] of each sink at each output time.
    passage
        The ``Passage`` of each sink, with its final share and its mean time.
    curves
        The table against time that ``absorbed_at`` and ``rate_at`` interpolate.
    amount
        The scale of the amounts and their errors. It is 1 where they are fractions.
    permeation
        With a reservoir, each sink's ``Permeation``: its steady flux, time lag and permeability.
        There is then no ``passage``.
    signals
        The signal of each probe at each output time, by the probe's name.
    signal_curves
        The table against time that ``signal_at`` interpolates.
    signal_error
        The estimated largest error of each probe's signal.
    ever_absorbed
        The fraction that all sinks take over all time. With a reservoir it is net: what was in the
        box at the start, less what is in it in the steady state.
    mean_arrival_time
        The mean time [time] of those arrivals, or None if there are none or it is too long to
        compute.
    entered_core
        The fraction that has been in the core by each output time. Only ``compare`` finds it, for a
        diamond or convex cloak.
    entered_core_error
        The estimated error of ``entered_core``.
    error_estimate
        The estimated largest error of ``arrival``, the fractions and the curves.
    fraction_error
        On an image's own grid, the part of that which leaves out ``arrival``.
    arrival_map_error
        The estimated largest error of ``arrival_map``.
    density_error
        The estimated error of the density at each output time, as ``∫|ΔP|``.
    steady_error
        The estimated error of the steady density, as ``∫|ΔP|/∫P``.
    exit_time_error
        The estimated largest error [time] of the mean exit time, or None if nothing leaves.
    unknowns
        The number of unknowns of the solve that is reported.
    degree
        The polynomial degree of its elements.
    krylov_size
        The number of its Krylov vectors.
    factorisations
        The number of its matrix factorisations.
    cuts
        On an image's own grid, the number of cells along each axis of a voxel.
    field
        The arrays ``density`` [1/volume], ``exit_time`` [time] and ``steady`` at ``points``, for
        drawing. They are on rank 0 only.
    occupancy
        The mass in the cells in which the verdict counts particles.
    evaluator
        The solver's state, which the methods evaluate. It is None in a loaded result.
    seconds
        The time that the computation took, in seconds.
    warnings
        What limits this answer, in words.

    Examples
    --------
    >>> import fpcloak as fp
    >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
    >>> fem = fp.solve(line).fem
    >>> round(fem.mean_arrival_time, 3), (fem.absorbed + fem.remaining).round(3)
    (0.5, array([1.]))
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
    signal_error: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    evaluator: Evaluator | None = field(default=None, repr=False)
    occupancy: Occupancy | None = field(default=None, repr=False)
    field: DensityField | GridField | None = None

    def arrival_at(self, x: ArrayLike, time: float) -> Array:
        """Return Π at any places on the bottom wall and any time.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        x
            The positions [length] along the wall. In 3D each is a pair (x, z).
        time
            The time [time], which need not be an output time.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fem = fp.solve(fp.Case(cloak=fp.NoCloak(), times=[0.5])).fem
        >>> fem.arrival_at([-0.2, 0.3], time=0.5).round(3)
        array([0.629, 0.629])
        """
        if (dimension := self._live().dimension) == 1:
            raise InputError("In 1D there is no bottom wall, and so no Π. Use absorbed_at.")
        places, shape = _flat(np.asarray(x)[..., None] if dimension == 2 else x, dimension - 1)
        return self._live().arrival(places, time).reshape(shape)

    def density_at(self, points: ArrayLike, time: float) -> Array:
        """Return the density P [1/volume] at any points and any time.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.
        time
            The time [time], which need not be an output time.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.density_at([0.0, 0.5], time=0.5).round(2)
        array([0.58, 0.41])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().density(places, time).reshape(shape)

    def steady_at(self, points: ArrayLike) -> Array:
        """Return the density that the source keeps up by supplying its amount in unit time.

        That is ∫P dt [time/volume]. With a reservoir, and where nothing leaves, it is the limit of
        P instead. Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.steady_at([0.25, 0.5]).round(3)  # (L − x)/D
        array([0.75, 0.5 ])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().steady(places).reshape(shape)

    def current_at(self, points: ArrayLike, time: float | None = None) -> Array:
        """Return the current J [1/(area·time)] at any points, with its components on the last axis.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x, and J then has the shape of the points.
        time
            The time [time], which need not be an output time. Left out, J is the current of the
            density that ``steady_at`` gives.

        Examples
        --------
        >>> import fpcloak as fp
        >>> film = fp.Box(bounds=[[0, 2]], left={"concentration": 3})
        >>> fp.solve(fp.Case(box=film)).fem.current_at([0.5, 1.5]).round(3)  # D c/L
        array([1.5, 1.5])
        """
        places, _ = _flat(points, self._live().dimension)
        return self._live().current(places, time).reshape(np.shape(points))

    def exit_time_at(self, points: ArrayLike) -> Array:
        """Return the mean exit time [time] from any points, or NaN where nothing leaves.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.exit_time_at([0.0, 0.5]).round(3)  # (L² − x²)/2D
        array([0.5  , 0.375])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().exit_time(places).reshape(shape)

    def to_dolfinx(self, time: float) -> Any:
        """Return the density P at any time, as a discontinuous ``dolfinx.fem.Function``.

        Its mesh has the case's coordinates and curved cells, and is spread over the ranks. Under
        MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        time
            The time [time], which need not be an output time.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> round(float(fem.to_dolfinx(0.5).x.array.max()), 2)
        0.58
        """
        return self._live().to_dolfinx(time)

    def to_pyvista(self) -> Any:
        """Return ``field`` as a ``pyvista.UnstructuredGrid``, on rank 0.

        It has ``exit_time``, ``steady`` and the density at each output time. On an image's own grid
        it is a ``pyvista.ImageData``, whose cells hold them.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> sorted(fem.to_pyvista().point_data)
        ['P(t=0.5)', 'exit_time', 'steady']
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
    """Return the points as [point][axis], and the answer's shape. In 1D a point may be a bare x."""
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
    net: NetAmounts | None = None
    sightings: Sightings | None = None

    @property
    def unfinished(self) -> float:
        """The share of the source's particles that may yet reach a sink after the last time."""
        ended = sum(int(counts[-1]) for counts in (*self.by_wall.values(), self.trapped))
        return (self.count - ended - (self.sealed or 0)) / self.count


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleSolution(Passages):
    """The answer to a case by particles.

    Attributes
    ----------
    arrival
        The bin means of Π, as [time][bin]. Π is the mass that the bottom wall has absorbed, per
        length or area and scaled so that its mean over the wall is that wall's fraction. In 3D it
        is averaged over z, and in 1D it is 0.
    arrival_map
        The bin means of Π as [time][x] in 2D, and as [time][x][z] in 3D.
    absorbed
        The fraction A(t) that all sinks together have taken by each output time.
    absorbed_by_wall
        The fraction that each sink has taken by each output time, by the sink's name.
    trapped
        The fraction that a singular cloak's ring holds at each output time.
    in_core
        The fraction in the cloak's core at each output time.
    arrival_stderr
        The standard error of ``arrival``.
    entered_core
        The fraction that has touched or entered the core by each output time.
    sealed
        The fraction that starts where no sink can be reached, or None in a radial medium.
    passage
        The ``Passage`` of each sink, from the arrivals by the last output time.
    curves
        The table against time that ``absorbed_at`` and ``rate_at`` interpolate.
    amount
        The scale of the amounts. It is 1 where they are fractions.
    absorbed_stderr
        With a reservoir, the standard error of each sink's amount at each output time.
    permeation
        With a reservoir, each sink's ``Permeation``. There is then no ``passage``.
    signals
        The signal of each probe at each output time, by the probe's name.
    signal_curves
        The table against time that ``signal_at`` interpolates.
    signal_stderr
        The standard error of ``signals``.
    supplied_arrival_stderr
        With a reservoir, the standard error of ``arrival``.
    curve_stderr
        With a reservoir, the standard error of each sink's curve, and under ``""`` of their sum.
    signal_curve_stderr
        The standard error of each of the ``signal_curves``.
    largest_weights
        The largest size of each probe's weight.
    grain
        With a reservoir, the most that one particle adds to an amount at each output time, as a
        share of ``amount``.
    signal_grain
        The same for the further particles behind the signals and ``supplied``.
    supplied
        What reservoirs have put into the box, as an ``amount`` at each ``position`` from the output
        time ``stage`` on. It is on rank 0 only.
    rate_by_wall
        An empty table, since particles have no rate at an instant. Use ``rate_at``.
    count
        The number of particles.
    steps
        The number of steps that they took together.
    unstable_steps
        The number of updates of an underdamped velocity that amplified it.
    threads
        The number of threads that ran them.
    revision
        The revision of the oldest code that ran any of them.
    tracks
        The ``fate``, ``exit_time``, ``exit_position``, ``core_entry_time`` and ``snapshots`` of
        each kept particle, on rank 0 only. NaN marks what did not happen.
    visits
        Where some further particles spent their time, or None.
    seconds
        The time that the computation took, in seconds.
    warnings
        What limits this answer, in words.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
    >>> particles = fp.simulate(empty).particles
    >>> particles.count, particles.tracks.snapshots.shape
    (2000, (2, 2000, 2))
    """

    entered_core: Array
    count: int
    steps: int
    unstable_steps: int
    threads: int
    seconds: float
    sealed: float | None = None
    revision: int = 1
    absorbed_stderr: dict[str, Array] = field(default_factory=dict)
    signal_stderr: dict[str, Array] = field(default_factory=dict)
    supplied_arrival_stderr: Array | None = field(default=None, repr=False)
    curve_stderr: dict[str, Array] = field(default_factory=dict, repr=False)
    signal_curve_stderr: dict[str, Array] = field(default_factory=dict, repr=False)
    largest_weights: dict[str, float] = field(default_factory=dict)
    grain: Array | None = None
    signal_grain: Array | None = None
    supplied: Supplied | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    tracks: Tracks | None = None
    visits: Visits | None = None

    def stderr(self, fraction: Array) -> Array:
        """Return the binomial standard error of a part of the source's amount.

        With a reservoir, use ``absorbed_stderr`` instead.

        Parameters
        ----------
        fraction
            A number from 0 to ``amount`` or an array of them, such as ``absorbed``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> few = fp.ParticleSettings(count=2000)
        >>> empty = fp.Case(cloak=fp.NoCloak(), times=[0.1, 0.5], particles=few)
        >>> fp.simulate(empty).particles.stderr(0.5).round(4)
        np.float64(0.0112)
        """
        if self.absorbed_stderr:
            raise InputError("With a reservoir, amounts are not counts. Use absorbed_stderr.")
        return np.sqrt(np.maximum(fraction * (self.amount - fraction), 0) / self.count)

    @property
    def arrival_stderr(self) -> Array:
        if self.supplied_arrival_stderr is not None:
            return self.supplied_arrival_stderr
        bins = self.arrival.shape[1]
        return bins * self.stderr(self.arrival / bins)
