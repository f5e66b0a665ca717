"""A case: everything that decides a result, checked once and never changed."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError, NotPeriodicError
from fpcloak.inputs import checks
from fpcloak.inputs.casefile import read_tables
from fpcloak.inputs.formula import TIME
from fpcloak.inputs.timed_numbers import has_timed_number
from fpcloak.model import defaults, routes
from fpcloak.model.box import WALLS, Box
from fpcloak.model.case_tables import (
    arguments_from,
    formulas_of,
    tables_of,
    updated_arguments,
    written_tables,
)
from fpcloak.model.changes.listing import checked_stages, checked_states, with_changed_regions
from fpcloak.model.changes.states_and_stages import RESET, Stage, State, gives_a_reservoir
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import PAPER_RADII, Cloak, NoCloak, NonlinearCloak
from fpcloak.model.cloaks.recorded import RecordedCloak
from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.fields.coefficients import (
    has_function_of_time,
    holder_at_time,
    holder_with_parameters,
    is_recorded,
    scalar_field,
    with_parameters,
)
from fpcloak.model.forms import Form, alpha_of, checked_form, has_variable_friction
from fpcloak.model.general.boundaries import (
    check_held_contacts,
    checked_probes,
    holes_of,
    named_materials,
    reservoirs_of,
    sink_names,
)
from fpcloak.model.general.building import (
    FIXED_STEPS,
    Contents,
    check_drift_at_ring,
    check_fixed_steps,
    check_own_mesh,
    check_probe_regions,
    check_regions,
    check_walk_among_solids,
    general_medium,
    given_fields,
    given_terms,
    listed_regions,
)
from fpcloak.model.general.parts import region_key, region_name
from fpcloak.model.general.symmetry import check_tensors
from fpcloak.model.geometry.mesh_groups import MeshGroup, with_outlines
from fpcloak.model.geometry.regions import Region
from fpcloak.model.keys import with_changes
from fpcloak.model.medium import Medium
from fpcloak.model.parameters import (
    Formulas,
    checked_parameters,
    parameter_values,
    parameters_used,
    uses_time,
)
from fpcloak.model.particle_settings import ParticleSettings
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.source import Source
from fpcloak.model.terms import DECAY, LOSSES

if TYPE_CHECKING:
    from fpcloak.model.changes.timetable import Timetable
    from fpcloak.model.general.zoned_medium import GeneralMedium
    from fpcloak.model.voxels.voxel_medium import VoxelMedium

# The paper's values, in units of L²/D0.
PAPER_TIMES = (0.01, 0.1, 0.5, 2.0)
PAPER_DT = 1e-5
PAPER_FORM = defaults.DefaultText("ito")

# Fractions above this are known well enough from the tolerance on Π.
SMALL_FRACTION = 1e-2

TIME_RANGE = (1e-12, 1e9)
# A force or a membrane can hold particles for that long. Otherwise it is a slip of the units.
LATEST_WITH_A_FORCE = 1e20
MAX_TIMES = 1000
MAX_BINS = 2000
MAX_CELLS = 2_000_000
MAX_STEPS = 2_000_000_000
STEPS_PER_RELAXATION, STEPS_PER_SHORTEST_RELAXATION = 20, 10


@dataclass(frozen=True, kw_only=True)
class Case:
    """A question: a box, what fills it, where particles start and what is to be reported.

    A case is checked when it is made, and never changes. Left alone, it is the paper's Itô cloak,
    scaled to the box. Its parts take the keys of a case file.

    Parameters
    ----------
    box
        The ``Box``, with its walls and the diffusivity D0.
    source
        The ``Source``, which says where the particles start.
    medium
        The ``Medium``, with the fields that fill the box.
    regions
        Shapes such as ``Disc``, each with fields of its own or a hole. Where they overlap, the
        later one wins.
    cloak
        A cloak such as ``NonlinearCloak``, or ``NoCloak()``. Left out, it is the paper's, with
        radii of 0.25 L and 0.35 L, but there is none in 1D, or beside a medium, regions, a
        reservoir or a symmetry.
    form
        The equation where D varies: ``"ito"``, ``"stratonovich"``, ``"anti-ito"``, a noise
        convention α from 0 to 1, ``"fick"`` or ``"transformed"``.
    mass
        The relaxation time m/γ [time] of the velocity outside the cloak. Above 0 the particles are
        underdamped.
    times
        The times [time] at which results are reported. Left out, they are 0.01, 0.1, 0.5 and 2 in
        units of L²/D0.
    bins
        The number of equal bins on the bottom wall, along x and in 3D along z too.
    fem
        The ``FemSettings``, which say how the finite elements are run.
    particles
        The ``ParticleSettings``, which say how the particles are run.
    parameters
        The names that formulas may use, each with a number or a formula of the others.
    probes
        Names, each with a weight that is a formula, a function or a map. The signal of a probe is
        ∫ weight·P. Each named region is a probe too, of the mass in it.
    states
        A list of each ``State`` that particles may be in, such as free and bound.
    stages
        A list of each ``Stage`` of a protocol. Until the first one starts, the case itself holds.
    period
        The time [time] after which the stages and the formulas of t start again.

    Attributes
    ----------
    sinks
        The names of all that absorbs: walls, then holes, then ``"decay"``.
    state_names
        The names of the ``states``.

    Examples
    --------
    >>> import fpcloak as fp
    >>> case = fp.Case(
    ...     medium=fp.Medium(diffusivity="1 + slope*y"),
    ...     regions=[fp.Disc([0, 0], 0.1, boundary="absorbing", name="target")],
    ...     form="fick",
    ...     times=[0.1, 1],
    ...     parameters={"slope": 0.5},
    ... )
    >>> case.sinks
    ('bottom', 'target')
    """

    box: Box = field(default_factory=Box)
    source: Source = field(default_factory=Source)
    medium: Medium = field(default_factory=Medium)
    regions: Sequence[Region] = ()
    cloak: Cloak = None  # type: ignore[assignment]  # filled in, as ``times`` is
    form: Form = PAPER_FORM
    mass: float = 0.0
    times: Sequence[float] = None  # type: ignore[assignment]
    bins: int = 20
    fem: FemSettings = field(default_factory=FemSettings)
    particles: ParticleSettings = field(default_factory=ParticleSettings)
    parameters: Mapping[str, float | str] = field(default_factory=dict, hash=False)
    probes: Mapping[str, Any] = field(default_factory=dict, hash=False)
    states: Sequence[State] = ()
    stages: Sequence[Stage] = ()
    period: float | None = None
    _formulas: Formulas = field(default_factory=Formulas, repr=False, compare=False)
    # Cases whose numbers are the same at t = 0 differ by these.
    _timed_formulas: str = field(default="", init=False, repr=False)
    # The very object that was filled in, so that an equal cloak in its place counts as stated.
    _default_cloak: Cloak | None = field(default=None, repr=False, compare=False)

    # Why the medium of a result that version 0.1.0 stored cannot be computed again.
    _stored_fault: str | None = field(default=None, repr=False, compare=False)

    # A fit checks the values that it samples, and so may skip the survey of each nearby medium.
    _is_surveyed: bool = field(default=True, repr=False, compare=False)

    # A fit needs no shares or mean times, so time is not stepped past its last output time.
    _ends_with_output: bool = field(default=False, init=False, repr=False, compare=False)

    # A variant of a case with states or time has the unit of mass of that whole case.
    _amount_unit: float | None = field(default=None, repr=False, compare=False)
    # Why the whole case's source does not fit this variant, which has a uniform one instead.
    _replaced_source: str | None = field(default=None, init=False, repr=False, compare=False)

    # ``transport`` needs no source, and replaces the walls of one axis. So a fault of either is
    # kept for ``check_source`` or ``check_walls``, and the medium is built without it.
    _source_fault: str | None = field(default=None, init=False, repr=False, compare=False)
    _unjoined: NotPeriodicError | None = field(default=None, init=False, repr=False, compare=False)

    # The top of the package fills this in, because the model cannot import what draws it.
    _as_html: ClassVar[Callable[["Case"], str]]

    def _repr_html_(self) -> str:
        return Case._as_html(self)

    @staticmethod
    def from_file(path: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> "Case":
        """Read a case from a TOML file.

        Parameters
        ----------
        path
            The case file. Paths within it are relative to it.
        changes
            Values that replace the file's, by keys such as ``"cloak.epsilon"``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> from pathlib import Path
        >>> _ = Path("case.toml").write_text("box.size = 2")
        >>> fp.Case.from_file("case.toml", {"box.diffusivity": 4}).times
        (0.01, 0.1, 0.5, 2.0)
        """
        return Case.from_dict(with_changes(read_tables(path), changes or {}))

    @staticmethod
    def from_dict(tables: Mapping[str, Any]) -> "Case":
        """Build a case from the tables of a case file.

        Parameters
        ----------
        tables
            A dictionary of keys and values for each table, such as ``"box"``, and a list of them
            for ``"region"``. What is left out has its default.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fp.Case.from_dict({"box": {"dimension": 1}, "medium": {"decay": 2}}).sinks
        ('right', 'decay')
        """
        return Case(**arguments_from(tables))

    @staticmethod
    def _from_stored(tables: Mapping[str, Any]) -> "Case":
        """Build a stored result's case. One whose medium is refused now opens as a record."""
        try:
            return Case.from_dict(tables)
        except InputError as error:
            return Case(**arguments_from(tables), _stored_fault=str(error))

    def to_dict(self) -> dict[str, Any]:
        """Return the tables of a case file, with every default filled in.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fp.Case(times=[1]).to_dict()["output"]
        {'times': [1.0], 'bins': 20}
        """
        return tables_of(vars(self))

    def updated(self, changes: Mapping[str, Any]) -> "Case":
        """Return a copy with some keys changed.

        Other values stay as they are, so radii and times do not follow a new box.

        Parameters
        ----------
        changes
            The new values, by keys of a case file such as ``"cloak.epsilon"``. None restores a
            default.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fp.Case().updated({"cloak.epsilon": 0.1}).cloak.epsilon
        0.1
        """
        return Case(**updated_arguments(vars(self), changes))

    def _nearby(self, changes: Mapping[str, Any]) -> "Case":
        """Return the case with these changes, and with no survey of its medium."""
        return Case(**updated_arguments(vars(self), changes), _is_surveyed=False)

    def is_stated(self, key: str) -> bool:
        """Return whether the user gave a key, rather than the case filling in its default.

        Parameters
        ----------
        key
            ``"cloak.kind"``, ``"dynamics.form"``, ``"output.times"`` or ``"particles.dt"``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fp.Case().is_stated("dynamics.form"), fp.Case(form="ito").is_stated("dynamics.form")
        (False, True)
        """
        if key == "cloak.kind":
            return self.cloak is not self._default_cloak
        values = {
            "dynamics.form": self.form,
            "output.times": self.times,
            "particles.dt": self.particles.dt,
        }
        return defaults.is_given(values[key])

    def __post_init__(self) -> None:
        checks.settle(self, parameters=checked_parameters(self.parameters))
        self._fill_defaults()
        self._take_timed_numbers()
        self._formulas.check_current(self.parameter_values)
        checks.settle(
            self,
            form=checked_form(self.form) if defaults.is_given(self.form) else self.form,
            mass=checks.number("dynamics.mass", self.mass, low=0),
            bins=checks.whole("output.bins", self.bins, 1, MAX_BINS),
        )
        self._settle_times()
        self._check_cloak()
        self._check_experiment()
        self._check_source()
        if self.mass > 0 and self.alpha not in (0, 1) and self.form != "fick":
            raise InputError(
                f"dynamics.mass above 0 has no meaning with dynamics.form = {self.form!r}. Use "
                '"ito" for constant friction, or "anti-ito" for variable friction.'
            )
        if not self.is_radial and not self.is_record:
            self._check_general_and_source()
        if self.probes and not self.is_record:
            self._check_probes()
        self._fill_settings()
        checks.settle(self, _formulas=formulas_of(vars(self)))
        if not self.is_static:
            self._check_changes()

    def _take_timed_numbers(self) -> None:
        """Keep the formulas of t in the box and the regions as those of a case file are kept."""
        boundaries = tuple((region.boundary, region.membrane) for region in self.regions)
        if has_timed_number((self.box, boundaries)):
            read = arguments_from(written_tables(vars(self)), self.cloak)
            checks.settle(self, box=read["box"], regions=tuple(read["regions"]))
            checks.settle(self, _formulas=read["_formulas"])
        if self.has_formulas_of_time:
            checks.settle(self, _timed_formulas=repr(self._formulas.written))

    def _check_changes(self) -> None:
        """Check every state and stage, unless the case is one of a fit's many nearby ones."""
        gains = [changes.get("cloak.gain") for changes in self._all_changes]
        if "matched" in (self.cloak.gain, *gains):
            raise InputError(
                'cloak.gain = "matched" is for a case without states, stages, resetting or t. '
                "Give the number that matched_gain() finds for that case."
            )
        checks.settle(self, _source_fault=None)
        if not self._is_surveyed:
            return
        if fault := self.timetable.source_fault:
            self._note_source_fault(fault)
        self._check_supply()

    def _fill_defaults(self) -> None:
        box = self.box
        if not isinstance(box, Box):
            raise checks.refuse("box", box, "a Box")
        self._settle_changes()
        regions = with_changed_regions(listed_regions(self.regions), self._changed)
        checks.settle(self, regions=check_regions(regions, self.source))
        checks.settle(self, medium=Medium() if self.medium is None else self.medium)
        self._add_source_curve()
        is_plain = not (box.symmetry or any(isinstance(k, Reservoir) for k in box.walls.values()))
        is_papers = is_plain and not self.regions and self.medium == Medium() and box.dimension > 1
        is_papers &= not any(path.startswith("medium.") for path in self._changed)
        is_papers &= not gives_a_reservoir(self._changed)
        if self.cloak is None and not is_papers:
            checks.settle(self, cloak=NoCloak())
        if self.cloak is None:
            inner, outer = (radius * box.length_scale for radius in PAPER_RADII)
            papers = NonlinearCloak(inner, outer)
            checks.settle(self, cloak=papers, _default_cloak=papers)
        if self.times is None:
            times = defaults.DefaultTimes(time * box.time_scale for time in PAPER_TIMES)
            checks.settle(self, times=times)
        parts = {"source": Source, "medium": Medium, "cloak": Cloak, "fem": FemSettings}
        for name, kind in (parts | {"particles": ParticleSettings}).items():
            if not isinstance(getattr(self, name), kind):
                raise checks.refuse(name, getattr(self, name), f"a {kind.__name__}")
        has_reservoir = bool(reservoirs_of(box, self.medium, self.regions))
        has_reservoir |= any(map(gives_a_reservoir, self._all_changes))
        checks.settle(
            self,
            source=self.source._with_default_kind(has_reservoir),
            probes=checked_probes(self.probes, named_materials(self.medium, self.regions)),
        )
        if isinstance(self.cloak, PlanarCloak) and not self.cloak.centre and box.middle.any():
            checks.settle(self, cloak=replace(self.cloak, centre=self.centre))
        checks.settle(self, regions=with_outlines(self.regions, self.fem.mesh, box))
        if self.particles.dt is None:
            dt = defaults.DefaultFloat(PAPER_DT * box.time_scale)
            checks.settle(self, particles=replace(self.particles, dt=dt))

    def _settle_changes(self) -> None:
        period = None if self.period is None else checks.positive("dynamics.period", self.period)
        checks.settle(
            self,
            states=checked_states(self.states, getattr(self.source, "state", None)),
            stages=checked_stages(self.stages, period),
            period=period,
        )

    @property
    def _all_changes(self) -> list[Mapping[str, Any]]:
        return [each.changes for each in self.states] + [each.changes for each in self.stages]

    @property
    def _changed(self) -> dict[str, Any]:
        """The keys that some state or stage changes, each with one of its values."""
        return {key: value for changes in self._all_changes for key, value in changes.items()}

    def _fill_settings(self) -> None:
        of_fem, of_particles = defaults.FEM_DEFAULTS, defaults.PARTICLE_DEFAULTS
        if self.voxels:
            of_fem = defaults.FEM_DEFAULTS_FOR_IMAGES
            of_particles = defaults.PARTICLE_DEFAULTS_FOR_IMAGES
        checks.settle(
            self,
            fem=defaults.filled(self.fem, of_fem[self.box.dimension]),
            particles=defaults.filled(self.particles, of_particles),
        )

    def with_mesh_defaults(self) -> "Case":
        """Return a 2D image's case with the defaults of a mesh, and any other case as it is."""
        if not self.voxels or self.box.dimension == 3 or self.fem.image_grid:
            return self
        of_fem = {key: value.real for key, value in defaults.FEM_DEFAULTS[2].items()}
        of_particles = {key: value.real for key, value in defaults.PARTICLE_DEFAULTS.items()}
        fem = defaults.filled(self.fem, of_fem)
        return replace(self, fem=fem, particles=defaults.filled(self.particles, of_particles))

    def _add_source_curve(self) -> None:
        """Add a reflecting region for a curve of the mesh that only the source names."""
        curve = getattr(self.source, "curve", None)
        names = [region_name(*numbered) for numbered in enumerate(self.regions)]
        if curve and curve not in names and getattr(self.fem, "mesh", None):
            checks.settle(self, regions=(*self.regions, MeshGroup(curve, boundary="reflecting")))

    def _settle_times(self) -> None:
        given = self.times if checks.is_list(self.times) else [self.times]
        if not 1 <= len(given) <= MAX_TIMES:
            raise InputError(f"output.times must hold 1 to {MAX_TIMES} times, not {len(given)}.")
        times = tuple(sorted({checks.positive("output.times", time) for time in given}))
        if defaults.is_given(self.times):
            checks.settle(self, times=times)
        low, high = TIME_RANGE
        if self.terms.keys() - {"diffusivity"} or not self.is_static:
            high = LATEST_WITH_A_FORCE
        earliest, latest = low * self.box.time_scale, high * self.box.time_scale
        if times[0] < earliest or times[-1] > latest:
            raise InputError(
                f"output.times must lie from {earliest:g} to {latest:g}, which is {low:g} to "
                f"{high:g} L²/D0. Check their units against box.size and box.diffusivity."
            )
        if len(times) * self.bins ** (self.box.dimension - 1) > MAX_CELLS:
            raise InputError(
                f"output.times and output.bins ask for more than {MAX_CELLS:,} values of Π. "
                "Lower one of them."
            )

    def _check_cloak(self) -> None:
        dimension, centre = self.box.dimension, self.centre
        if dimension == 1 and self.cloak.kind != "none":
            raise InputError('In 1D nothing can go round a core. Set cloak.kind = "none".')
        if isinstance(self.cloak, PlanarCloak) and dimension == 3:
            raise InputError(f'cloak.kind = "{self.cloak.kind}" is for 2D. In 3D use a radial one.')
        if len(centre) != dimension:
            raise checks.refuse("cloak.centre", centre, f"a list of {dimension} numbers")
        radius = self.cloak.outer_radius
        key = "inner_radius" if radius == self.cloak.inner_radius else "outer_radius"
        for axis, offset in enumerate((centre - self.box.middle).tolist()):
            if abs(offset) + radius >= self.box.sides[axis] / 2 * (1 - 1e-9):
                wall = WALLS[2 * axis + (offset > 0)]
                raise InputError(
                    f"The cloak touches the {wall} wall: cloak.{key} = {radius:g} around "
                    f"cloak.centre = {list(centre)}. Shrink or move it, or raise box.size."
                )

    def _check_experiment(self) -> None:
        """Refuse what cannot be combined with a symmetry or a reservoir."""
        if self.box.symmetry and self.cloak.kind != "none":
            raise InputError(
                'A cloak cannot be combined with box.symmetry. Set cloak.kind = "none", or state '
                "the body in 3D."
            )
        if self.mass > 0 and (key := self._overdamped_key):
            raise InputError(f"{key} is for overdamped particles. Remove dynamics.mass.")

    @property
    def _overdamped_key(self) -> str | None:
        """The first thing in the case that steps of a fixed dt cannot follow, or None."""
        if self.box.symmetry:
            return "box.symmetry"
        return next((f"The reservoir '{name}'" for name in self._own_reservoirs), None)

    def _check_probes(self) -> None:
        for name, weight in self.probes.items():
            key = f"probes.{name}"
            weight = with_parameters(key, weight, self.parameter_values)
            scalar_field(key, weight, self.box, self.box.bounds)

    def _check_supply(self) -> None:
        if self.source.kind == "none" and not self.is_fed:
            self._note_source_fault(
                'Nothing is in the box, since source.kind is "none" and no reservoir has a '
                'concentration above 0. Give one that has, or a source such as kind = "uniform".'
            )

    def _check_source(self) -> None:
        if self.is_static and not self._is_variant:
            self._check_supply()
        if (curve := self.source.curve) and self.is_radial:
            raise InputError(
                f"source.wall = '{curve}' is unknown. {checks.suggestion(curve, WALLS)}"
            )
        wall = self.source_wall
        if wall and wall not in self.box.walls:
            raise checks.refuse("source.wall", wall, f"one of {', '.join(self.box.walls)}")
        if wall in self.box.absorbing_walls:
            kind = '"absorbing"' if self.box.walls[wall] == "absorbing" else "a reservoir"
            self._note_source_fault(
                f"A line source lies on the {wall} wall, so box.{wall} = {kind} would take it "
                'at once. Set source.kind to "point" or "uniform", or choose another source.wall.'
            )
        position = self.source.position
        if position is None:
            return
        if len(position) != self.box.dimension:
            raise checks.refuse("source.position", position, f"{self.box.dimension} numbers")
        for axis, (low, high) in enumerate(self.box.bounds.T.tolist()):
            wall = WALLS[2 * axis + (2 * position[axis] > low + high)]
            gap = min(position[axis] - low, high - position[axis])
            if gap < 0 or (gap == 0 and wall in self.box.absorbing_walls):
                self._refuse_source(
                    f"source.position = {list(position)} is {'on' if gap == 0 else 'beyond'} the "
                    f"{wall} wall. Move it inside the box, which {self.box.extent_text}."
                )
        in_core = math.dist(position, self.centre) <= self.cloak.inner_radius
        if in_core and self.cloak.has_hole(self.box):
            raise InputError(
                f"source.position = {list(position)} is in the core, where this cloak has no "
                "medium. Move it beyond cloak.inner_radius."
            )

    def _refuse_source(self, message: str) -> None:
        """Refuse the source, unless it is the timetable that knows where it has to fit."""
        if self.is_static and not self._is_variant:
            raise InputError(message)
        checks.settle(self, _source_fault=message)

    def _note_source_fault(self, message: str) -> None:
        """Keep a refusal for ``check_source``, or raise it now if ``transport`` is ruled out."""
        if not (self._allows_transport or self._is_variant):
            raise InputError(message)
        checks.settle(self, _source_fault=message)

    @property
    def _allows_transport(self) -> bool:
        return self.mass == 0 and not self.has_radial_cloak and not self.box.symmetry

    def check_source(self) -> None:
        """Refuse a source or reservoirs that cannot supply the medium, before a run that would."""
        if self._source_fault:
            raise InputError(self._source_fault)
        if not self.is_static:
            for variant in self.timetable.mobile_samples if self._is_surveyed else ():
                variant.check_source()
        elif self.is_fed and not self.voxels:
            levels = {name: each.concentration for name, each in self.reservoirs.items()}
            check_held_contacts(self.general, levels, self.bins)

    def check_walls(self) -> None:
        """Refuse periodic walls at which the medium does not join, before a run that keeps them."""
        if fault := self._stored_fault or self._unjoined:
            raise InputError(str(fault))
        if not self.is_static and self._is_surveyed:
            for variant in self.timetable.samples:
                variant.check_walls()

    @property
    def usable_source(self) -> Source:
        """The source, or a uniform one in place of none or one that ``check_source`` refuses."""
        is_usable = not self._source_fault and self.source.kind != "none"
        return self.source if is_usable else Source("uniform")

    @property
    def has_radial_cloak(self) -> bool:
        """Whether the cloak has radial shells, which a bare obstacle has not."""
        is_planar = isinstance(self.cloak, PlanarCloak)
        return not is_planar and self.cloak.kind not in ("none", "obstacle")

    def _check_general_and_source(self) -> None:
        """Check the medium, and blame the source for a fault that a uniform source removes."""
        try:
            self._check_general()
        except NotPeriodicError as error:
            if self._unjoined or not self._allows_transport:
                raise
            checks.settle(self, _unjoined=error.with_traceback(None))
            self._check_general_and_source()
        except InputError as error:
            if self.usable_source == Source("uniform"):
                raise
            self._note_source_fault(str(error))
            self._check_general()

    def _check_general(self) -> None:
        medium = self.zoned
        if self._own_sinks.count(DECAY) > 1:
            raise InputError(
                f"A hole is named '{DECAY}', which is the sink of what decays. Rename the hole."
            )
        if self.fem.small_fractions:
            raise InputError(
                "fem.small_fractions = true is for a radial cloak in a plain box. Remove it."
            )
        if medium is self.voxels:
            check_probe_regions(medium.zoning, self.regions)
            return
        if self.box.symmetry:
            check_tensors(medium.materials.values())
        check_drift_at_ring(self.general, self._radial(1.0), self.cloak)
        if self.fem.mesh:
            check_own_mesh(self.general)

    def __getstate__(self) -> dict[str, Any]:
        # The media hold closures, which MPI cannot send. They are rebuilt on demand.
        media = ("radial", "general", "voxels", "timetable")
        return {key: value for key, value in vars(self).items() if key not in media}

    @property
    def alpha(self) -> float | None:
        """The noise convention α, or None for the forms ``"transformed"`` and ``"fick"``."""
        return alpha_of(self.form)

    @property
    def centre(self) -> tuple[float, ...]:
        return self.cloak.centre or tuple(self.box.middle.tolist())

    @property
    def bin_edges(self) -> Array:
        """The edges [length] of the bins of Π along x. In 3D, z has as many."""
        return np.linspace(-0.5, 0.5, self.bins + 1) * self.box.sides[0] + self.box.middle[0]

    @property
    def arrival_shape(self) -> tuple[int, ...]:
        """The number of bins of Π along each axis of the bottom wall. In 1D they stay empty."""
        return (self.bins,) * max(self.box.dimension - 1, 1)

    @cached_property
    def parameter_values(self) -> dict[str, float]:
        """The number of each parameter, which is that at t = 0 if it depends on the time."""
        return parameter_values(self.parameters) | (
            {TIME: 0.0} if self.has_formulas_of_time else {}
        )

    @property
    def _fields(self) -> list[Any]:
        """Every field of the case, with those of its states and stages and all their changes."""
        changes = (value for own in self._all_changes for value in own.values())
        rates = (rate for state in self.states for rate in state.rates.values())
        own = given_fields(self.medium, self.regions, self.source)
        return [*own, *self.probes.values(), self.source.reset, *rates, *changes]

    @cached_property
    def has_formulas_of_time(self) -> bool:
        """Whether a formula has t, and no parameter has that name."""
        numbers = list(self._formulas.written.values())
        return uses_time({"parameters": self.parameters, "fields": [self._fields, numbers]})

    @cached_property
    def is_driven(self) -> bool:
        """Whether a formula or a function depends on the time."""
        return self.has_formulas_of_time or has_function_of_time(self._fields, self.box.dimension)

    @property
    def changes_in_time(self) -> bool:
        """Whether the case has stages, or a formula or a function of the time."""
        return bool(self.stages) or self.is_driven

    @property
    def switches(self) -> bool:
        """Whether the case has states, or resets its particles in any stage."""
        return bool(self.states) or self.source.reset is not None or RESET in self._changed

    @cached_property
    def is_static(self) -> bool:
        """Whether the case has no states and no resetting, and is the same at all times."""
        return not (self.switches or self.changes_in_time)

    @property
    def _is_variant(self) -> bool:
        return self._amount_unit is not None

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def timetable(self) -> "Timetable[Case]":
        """What holds in each state at each time."""
        from fpcloak.model.changes.timetable import Timetable

        return Timetable(self)

    @property
    def used_parameters(self) -> set[str]:
        """Return the parameters that some field or number uses, directly or through others."""
        numbers = list(self._formulas.written.values())
        return parameters_used(self.parameters, [self._fields, numbers])

    @property
    def source_wall(self) -> str | None:
        return self.source.wall_in(self.box)

    @cached_property
    def terms(self) -> dict[str, str]:
        """The first key that gives each of the case's terms, such as ``"region.1.membrane"``."""
        return given_terms(self.medium, self.regions)

    def has(self, key: str) -> bool:
        """Return whether the medium, a region or a label gives this field or ``"membrane"``."""
        return key in self.terms

    @property
    def decays(self) -> bool:
        """Whether the case gives a rate of loss, so that the last of its sinks is ``"decay"``."""
        variants = [self] if self.is_static else self.timetable.samples
        return any(variant.has(loss) for variant in variants for loss in LOSSES)

    @property
    def _own_sinks(self) -> tuple[str, ...]:
        holes, decays = sink_names(self.medium, self.regions), any(map(self.has, LOSSES))
        return (*self.box.sinks, *holes, *([DECAY] if decays else []))

    @cached_property
    def sinks(self) -> tuple[str, ...]:
        """The names of all that absorbs in any state or stage: walls, then holes, then decay."""
        if self.is_static:
            return self._own_sinks
        found = {sink for variant in self.timetable.mobile_samples for sink in variant.sinks}
        places = dict.fromkeys([*WALLS, *(name for name, _ in holes_of(self.medium, self.regions))])
        return (*(name for name in places if name in found), *([DECAY] if self.decays else []))

    @property
    def _own_reservoirs(self) -> dict[str, Reservoir]:
        found = reservoirs_of(self.box, self.medium, self.regions)
        return {name: each for name, each in found.items() if each.concentration}

    @cached_property
    def reservoirs(self) -> dict[str, Reservoir]:
        """The walls and holes that are held at a concentration above 0, by name.

        One that changes is given as it is at its highest concentration.
        """
        if self.is_static:
            return self._own_reservoirs
        found = [pair for each in self.timetable.mobile_samples for pair in each.reservoirs.items()]
        highest = dict(sorted(found, key=lambda pair: pair[1].concentration))
        return {name: highest[name] for name in self.sinks if name in highest}

    @property
    def is_fed(self) -> bool:
        """Whether a reservoir supplies the medium, so that amounts may grow without end."""
        return bool(self.reservoirs)

    @property
    def start_amount(self) -> float:
        """The mass in the box at t = 0."""
        return 0.0 if self.source.kind == "none" else float(self.source.amount)

    @property
    def amount_unit(self) -> float:
        """The solvers' unit of mass: the source's, and the box's at the highest concentration."""
        if self._amount_unit is not None:
            return self._amount_unit
        highest = max((each.concentration for each in self.reservoirs.values()), default=0.0)
        return self.start_amount + highest * self.box.volume

    def scaled_concentration(self, sink: str) -> float:
        """Return the concentration at a sink in the solvers' units, which is 0 but at a reservoir.

        Parameters
        ----------
        sink
            The name of one of ``sinks``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> case = fp.Case(box=fp.Box(dimension=1, left={"concentration": 3}))
        >>> case.scaled_concentration("left"), case.scaled_concentration("right")
        (1.0, 0.0)
        """
        if sink not in self.reservoirs:
            return 0.0
        unit_volume = self.box.length_scale**self.box.volume_dimension
        return self.reservoirs[sink].concentration * unit_volume / self.amount_unit

    @cached_property
    def probe_names(self) -> tuple[str, ...]:
        """The names of all probes: those of ``probes``, and then named labels and regions."""
        return (*self.probes, *named_materials(self.medium, self.regions))

    @property
    def is_radial(self) -> bool:
        """Whether the case is at most one radial cloak in a plain box, which is solved faster."""
        if self._is_variant or not self.is_static:
            return False
        return routes.is_radial(self.box, self.regions, self.cloak, self.source, self.terms)

    @property
    def has_small_fractions(self) -> bool:
        """Whether a wall's fraction under ``SMALL_FRACTION`` is solved to a relative accuracy."""
        if self.fem.small_fractions is not None:
            return self.fem.small_fractions
        may_be_small = len(self.box.absorbing_walls) > 1 or self.source.kind == "point"
        return self.is_radial and self.box.dimension == 2 and may_be_small

    @property
    def small_fraction_tolerance(self) -> float:
        """The relative accuracy to which a wall's small fraction is solved."""
        return float(np.clip(self.fem.tolerance or 0, 1e-6, 1e-3))

    @property
    def is_record(self) -> bool:
        """Whether the case only records a result: its functions are gone, or it is refused now."""
        if self._stored_fault:
            return True
        return isinstance(self.cloak, RecordedCloak) or any(map(is_recorded, self._fields))

    @property
    def _contents(self) -> Contents:
        values = self.parameter_values
        medium = holder_with_parameters("medium", self.medium, values)
        source = holder_with_parameters("source", self.usable_source, values)
        regions = tuple(
            holder_with_parameters(region_key(index, region), region, values)
            for index, region in enumerate(self.regions)
        )
        if self.is_driven:
            medium = holder_at_time(medium, 0.0, self.box.dimension)
            regions = tuple(holder_at_time(each, 0.0, self.box.dimension) for each in regions)
        return Contents(self.box, self.form, medium, regions, self.cloak, source)

    @cached_property
    def general(self) -> "GeneralMedium":
        """The medium as zones and the edges between them."""
        box = self.box
        if self._unjoined:
            box = box.with_walls(dict.fromkeys(WALLS[2 * self._unjoined.axis :][:2], "reflecting"))
        return general_medium(self._contents._replace(box=box), self._is_surveyed)

    @cached_property
    def voxels(self) -> "VoxelMedium | None":
        """The medium on its image's own grid, if it is solved there and not on a mesh."""
        if self.is_record or not routes.has_image(self.box, self.medium, self.fem):
            return None
        return routes.voxels_of(self._contents, self.fem, self.mass, self.particles.scheme)

    @property
    def zoned(self) -> "GeneralMedium | VoxelMedium":
        """The medium that the solvers use: ``voxels`` if there are any, and else ``general``."""
        return self.voxels or self.general

    @cached_property
    def radial(self) -> RadialMedium:
        """The shells of the radial cloak, with its clock and gain. There may be none."""
        gain = self.cloak.gain
        if isinstance(gain, str):
            raise InputError('cloak.gain is still "matched". Get its value from matched_gain().')
        return self._radial(gain)

    def _radial(self, gain: float) -> RadialMedium:
        shells = self.cloak.shells(self.box)
        core = 0.0 if isinstance(self.cloak, PlanarCloak) else self.cloak.inner_radius
        from_middle = tuple((self.centre - self.box.middle).tolist())
        medium = RadialMedium(self.box.dimension, self.form, from_middle, core, shells)
        return medium.paced(self.cloak.clock, gain)

    def overdamped(self) -> "Case":
        """Return the case in the limit m → 0: Itô for constant friction, and otherwise Fick.

        Examples
        --------
        >>> import fpcloak as fp
        >>> limit = fp.Case(cloak=fp.NoCloak(), form="anti-ito", mass=0.01).overdamped()
        >>> limit.mass, limit.form
        (0.0, 'fick')
        """
        if self.mass == 0:
            return self
        return replace(self, mass=0.0, form=self.form if self.alpha == 0 else "fick")

    @property
    def fixed_step(self) -> float:
        """The step [time] of ``"paper"`` and of underdamped runs, which may resolve ``mass``."""
        dt = self.particles.dt or 0.0
        if self.mass == 0 or self.particles.scheme == "paper":
            return dt
        if has_variable_friction(self.mass, self.form) and not self.is_record:
            # The velocity relaxes in m·D/D0, and a longer step would make D too large.
            dt = min(dt, self.mass * self._least_diffusivity / STEPS_PER_SHORTEST_RELAXATION)
        return min(dt, self.mass / STEPS_PER_RELAXATION)

    @cached_property
    def _least_diffusivity(self) -> float:
        """The least eigenvalue of D/D0, leaving out the inner half of a singular cloak.

        No step could resolve that half.
        """
        gain = self.cloak.gain
        radial, least = self._radial(1.0 if isinstance(gain, str) else gain), [1.0]
        for shell in radial.shells:
            depths = np.linspace(0.5 if radial.singular else 1e-3, 1, 200) * shell.thickness
            least.append(np.min(shell.eigenvalues(depths)))
        for zone, material in ({} if self.is_radial else self.general.materials).items():
            points = np.zeros((1, self.box.dimension))
            points = points if material.tensor.uniform else self.general.probes(zone)[0]
            least.append(np.linalg.eigvalsh(material.diffusivity(points)).min())
        return float(min(least))

    def check_scheme(self) -> None:
        """Refuse a case that its particle scheme cannot run. Finite elements may still solve it."""
        overdamped_paper = self.particles.scheme == "paper" and self.mass == 0
        if overdamped_paper and self.alpha is None:
            raise InputError(
                'particles.scheme = "paper" steps a noise convention α, and dynamics.form = '
                f'"{self.form}" is not one. Use particles.scheme = "adaptive".'
            )
        if overdamped_paper and (key := self._overdamped_key):
            raise InputError(f'{key} needs particles.scheme = "adaptive". Use that.')
        self._check_clock()
        if overdamped_paper or self.mass > 0:
            self._check_fixed_steps()
        elif self.regions and not (self.is_record or self.voxels):
            check_walk_among_solids(self.general)

    def _check_fixed_steps(self) -> None:
        if self.times[-1] / self.fixed_step > MAX_STEPS:
            raise InputError(
                f"Steps of {self.fixed_step:g} to t = {self.times[-1]:g} are more than "
                f"{MAX_STEPS:.0e}. Raise particles.dt or dynamics.mass, or shorten output.times."
            )
        FIXED_STEPS.require(self.terms)
        if self.is_radial or self.is_record:
            return
        variable_friction = has_variable_friction(self.mass, self.form)
        check_fixed_steps(self.general, variable_friction)
        if variable_friction and self.particles.scheme != "paper" and self._radial(1.0).singular:
            raise InputError(
                "With variable friction, a singular cloak cannot be combined with a general "
                "medium. Give cloak.epsilon a value above 0."
            )

    def _check_clock(self) -> None:
        adaptive = self.particles.scheme == "adaptive" and self.mass == 0
        if adaptive and self.cloak.clock == "aligned" and self._radial(gain=1.0).pace_power:
            other = 'particles.scheme = "paper", ' if self.alpha is not None else ""
            raise InputError(
                f'With dynamics.form = {json.dumps(self.form)}, cloak.clock = "aligned" adds a '
                'drift round the cloak, which particles.scheme = "adaptive" cannot follow. Use '
                f'dynamics.form = "ito", cloak.clock = "trace", {other}or the finite elements '
                "alone (solve)."
            )
