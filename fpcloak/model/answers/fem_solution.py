"""The answer of the finite elements."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.answers.density_field import DensityField
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.mass_fractions import Passages
from fpcloak.model.answers.occupancy import Occupancy
from fpcloak.model.answers.passage import ArrivalCurves


class Evaluator(Protocol):
    """The finite-element solution between the output times and bins. Calls are collective.

    A ``state`` is the number of one of the case's. Without one, a density or a current is that of
    all together, and an exit time is from the state in which particles start.
    """

    @property
    def dimension(self) -> int: ...

    def arrival(self, points: Array, time: float) -> Array:
        """Return Π at points [n][d − 1] of the bottom wall."""

    def density(self, points: Array, time: float, state: int | None = None) -> Array:
        """Return the density P at points [n][d] of the box."""

    def steady(self, points: Array, state: int | None = None) -> Array:
        """Return the steady density at points [n][d] of the box."""

    def current(self, points: Array, time: float | None, state: int | None = None) -> Array:
        """Return the current J [n][d] at points [n][d], in the steady state if there is no time."""

    def exit_time(self, points: Array, state: int | None = None) -> Array:
        """Return the mean time until a particle that starts at each point [n][d] leaves."""

    def to_dolfinx(self, time: float) -> Any:
        """Return the density P as a ``dolfinx.fem.Function``."""

    def occupancy(self) -> Occupancy:
        """Return the mass in the cells in which the verdict counts particles."""


def of_state(state: int | None) -> dict[str, int]:
    """Return the keyword that asks an evaluator for one state, or no keyword for all together."""
    return {} if state is None else {"state": state}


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
    in_state
        The amount in each state at each output time, by the state's name. It is empty for a case
        without states.
    state_curves
        The same against time, as a table that the report draws.
    ever_absorbed
        The fraction that all sinks take over all time. With a reservoir it is net: what was in the
        box at the start, less what is in it in the steady state. It is None if the medium changes
        for ever in a way that leaves it unknown.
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
        drawing, and with states ``state_density``. They are on rank 0 only.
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
    ever_absorbed: float | None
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
    state_curves: ArrivalCurves | None = field(default=None, repr=False)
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

    def density_at(self, points: ArrayLike, time: float, state: str | None = None) -> Array:
        """Return the density P [1/volume] at any points and any time.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.
        time
            The time [time], which need not be an output time.
        state
            The name of one state. By default all states count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.density_at([0.0, 0.5], time=0.5).round(2)
        array([0.58, 0.41])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().density(places, time, **self._asking_for(state)).reshape(shape)

    def steady_at(self, points: ArrayLike, state: str | None = None) -> Array:
        """Return the density that the source keeps up by supplying its amount in unit time.

        That is ∫P dt [time/volume]. With a reservoir, and where nothing leaves, it is the limit of
        P instead. Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.
        state
            The name of one state. By default all states count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.steady_at([0.25, 0.5]).round(3)  # (L − x)/D
        array([0.75, 0.5 ])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().steady(places, **self._asking_for(state)).reshape(shape)

    def current_at(
        self, points: ArrayLike, time: float | None = None, state: str | None = None
    ) -> Array:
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
        state
            The name of one state. By default all states count together.

        Examples
        --------
        >>> import fpcloak as fp
        >>> film = fp.Box(bounds=[[0, 2]], left={"concentration": 3})
        >>> fp.solve(fp.Case(box=film)).fem.current_at([0.5, 1.5]).round(3)  # D c/L
        array([1.5, 1.5])
        """
        places, _ = _flat(points, self._live().dimension)
        return (
            self._live().current(places, time, **self._asking_for(state)).reshape(np.shape(points))
        )

    def exit_time_at(self, points: ArrayLike, state: str | None = None) -> Array:
        """Return the mean exit time [time] from any points, or NaN where nothing leaves.

        Under MPI, every rank calls it. A loaded result cannot do this.

        Parameters
        ----------
        points
            The positions [length], with (x, y) or (x, y, z) along the last axis. In 1D a point is a
            bare x.
        state
            The name of the state that a particle starts in. By default it is the source's.

        Examples
        --------
        >>> import fpcloak as fp
        >>> line = fp.Case(box=fp.Box(bounds=[[0, 1]]), times=[0.5])
        >>> fem = fp.solve(line).fem
        >>> fem.exit_time_at([0.0, 0.5]).round(3)  # (L² − x²)/2D
        array([0.5  , 0.375])
        """
        places, shape = _flat(points, self._live().dimension)
        return self._live().exit_time(places, **self._asking_for(state)).reshape(shape)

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
        it is a ``pyvista.ImageData``, whose cells hold them. Each state adds arrays such as
        ``P_bound(t=0.5)``, and moving bounds add the points' places as ``x(t=0.5)``.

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
        if field.state_density is not None:
            for state, by_time in zip(self.in_state, field.state_density, strict=True):
                names = (f"P_{state}(t={t:.12g})" for t in field.times)
                named |= dict(zip(names, by_time, strict=True))
        named |= field.timeless
        if not isinstance(field, GridField) and field.points_by_time is not None:
            names = (f"x(t={t:.12g})" for t in field.times)
            named |= dict(zip(names, field.points_by_time[..., 0], strict=True))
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

    def _asking_for(self, state: str | None) -> dict[str, int]:
        """Return the evaluator's keyword for a state's name, or refuse an unknown one."""
        if state is None:
            return {}
        if not self.in_state:
            raise InputError(f"This case has no states, and so no '{state}'. Leave out state.")
        if state not in (names := list(self.in_state)):
            raise InputError(f"'{state}' is not a state. {checks.suggestion(str(state), names)}")
        return of_state(names.index(state))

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
