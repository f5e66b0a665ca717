"""What ``transport`` asks of a case. Its source and its output times play no part."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import WALLS, UnstatedWall
from fpcloak.model.case import PAPER_TIMES, Case
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.jump_law import carries_current
from fpcloak.model.general.parts import is_only_a_probe, region_name
from fpcloak.model.general.zones import Hole
from fpcloak.model.geometry.regions import Region
from fpcloak.model.lasting import Lasting
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.source import Source
from fpcloak.model.terms import Support

_REPEATED = Support(
    {"diffusivity", "drift", "potential", "membrane"}, "transport cannot follow {key}. Remove it."
)
_BETWEEN_RESERVOIRS = Support(
    {"diffusivity", "potential", "membrane"},
    "A sample with {key} has no conductance. Remove it, give it as a potential, or leave out "
    "across to get the velocity of a periodic medium.",
)


@dataclass(frozen=True, eq=False)
class Question:
    """A case's transport: as a medium that repeats, or between two reservoirs on axis ``across``.

    ``case`` is the ``given`` one, except that a side of a sample reflects unless it was stated.
    ``lasting`` is what is left of it at long times, and between reservoirs is static.
    """

    given: Case
    across: str | None
    case: Case = field(init=False)
    lasting: Case = field(init=False)

    def __post_init__(self) -> None:
        case = self.given
        checks.settle(self, case=case, lasting=case)
        if not isinstance(case, Case):
            raise checks.refuse("case", case, "a Case, such as Case.from_file(path)")
        if case.box.symmetry:
            raise InputError(
                "transport is for a flat sample. Remove box.symmetry, or give the walls a "
                "concentration, and solve for the permeability."
            )
        if self.across is not None:
            axes = tuple(AXES[: case.box.dimension])
            checks.settle(self, across=checks.choice("across", self.across, axes))
        elif not case.box.periodic_axes:
            raise InputError(
                'No wall of this box is periodic. Set a pair of them to "periodic", or put the box '
                'between two reservoirs with --across x (in Python, across="x").'
            )
        if case.mass > 0:
            raise InputError("transport is for overdamped particles. Remove dynamics.mass.")
        if case.has_radial_cloak:
            raise InputError(
                'transport cannot follow a radial cloak. Set cloak.kind = "none", and give any '
                "shell as a [[region]] with a formula."
            )
        if case.is_record:
            return
        if walls := dict.fromkeys(self._absorbing_by_default, "reflecting"):
            box = replace(case.box, **walls)  # type: ignore[arg-type]
            checks.settle(self, case=replace(case, box=box))
        checks.settle(self, lasting=self._left_of_changes.case)
        if self.across and not self.lasting.is_static:
            self._check_terms(self.lasting)  # the immobile states may still decay
            checks.settle(self, lasting=self._left_of_changes.between_reservoirs())
        self.closed.check_walls()
        self._check_sinks()
        self._check_terms(self.closed)
        if self.across and not self.closed.voxels:
            self._check_equilibrium()

    @cached_property
    def _left_of_changes(self) -> Lasting:
        return Lasting(self.case)

    @staticmethod
    def _check_terms(case: Case) -> None:
        for variant in [case] if case.is_static else case.timetable.samples:
            for material in variant.zoned.materials.values():
                _REPEATED.require(material.terms)

    @property
    def _absorbing_by_default(self) -> list[str]:
        """The sides of a sample between reservoirs that absorb only because nothing was said."""
        box = self.given.box
        sides = [wall for wall in box.sinks if self.across and wall not in self.faces]
        return [wall for wall in sides if isinstance(box.walls[wall], UnstatedWall)]

    @property
    def _other_sinks(self) -> list[str]:
        return [sink for sink in self.lasting.sinks if sink not in self.faces]

    def _is_reached(self, name: str) -> bool:
        """Return whether any of the medium borders on the wall or hole of this name."""
        medium = self.closed.zoned
        is_named = np.array([isinstance(zone, Hole) and zone.name == name for zone in medium.zones])
        is_filled = np.isnan(medium.reactivities)
        if voxels := self.closed.voxels:
            named, filled = is_named[voxels.grid], is_filled[voxels.grid]
            moves = product((-1, 1), range(voxels.dimension))
            return any((filled & np.roll(named, step, axis)).any() for step, axis in moves)
        if medium.box.dimension == 3 and name in WALLS and not self.closed.general.has_solids:
            return True  # no lone ball reaches a wall
        sides = self.closed.general.sides
        return bool((is_filled[sides] & is_named[sides[:, ::-1]]).any())

    def _check_sinks(self) -> None:
        for sink in self._other_sinks:
            if not self._is_reached(sink):
                continue
            remedy = "Remove it, or make it reflect."
            if sink in WALLS:
                remedy = f'Set box.{sink} to "reflecting" or "periodic".'
            raise InputError(f"In transport nothing may absorb, and '{sink}' does. {remedy}")

    def _check_equilibrium(self) -> None:
        """Refuse a sample in which a flux would run between equal reservoirs."""
        medium = self.closed.general
        for material in medium.materials.values():
            _BETWEEN_RESERVOIRS.require(material.terms)
        pairs = (
            [medium.materials.get(zone) for zone in pair]
            for pair in np.unique(medium.sides, axis=0).tolist()
        )
        has_jump = any(a and b and a is not b and carries_current(a, b) for a, b in pairs)
        if has_jump or not all(material.balanced for material in medium.materials.values()):
            raise InputError(
                "Under a noise convention, a tensor that varies drives currents of its own, so the "
                'sample has no conductance. Use dynamics.form = "fick", or leave out across.'
            )

    @property
    def warnings(self) -> list[str]:
        """Name what the case states to no effect here, and a wall whose default does not hold."""
        case, warnings = self.lasting, self._left_of_changes.warnings(bool(self.across))
        for wall in filter(self._is_reached, self._absorbing_by_default):
            warnings.append(
                f"box.{wall} was not given. It absorbs by default, but here it reflects, since a "
                f'sample must not leak. Set it to "reflecting" or "periodic".'
            )
        for wall in self.faces:
            if isinstance(case.box.walls[wall], Reservoir):
                warnings.append(
                    f"The concentration of box.{wall} and any transfer coefficient play no part, "
                    "since transport sets reservoirs of its own. Use solve for yours."
                )
            elif not isinstance(case.box.walls[wall], str):
                warnings.append(
                    f"The reactivity of box.{wall} plays no part, since a reservoir takes that "
                    "wall's place. Give a resistance there as a region with a membrane."
                )
        if self._has_membrane_on_a_face():
            warnings.append(
                f"A membrane lies on the {' and '.join(self.faces)} walls, where it plays no "
                "part, since the reservoirs take their place. Move the regions off those walls."
            )
        for sink in self._other_sinks:
            if not isinstance(case.box.walls.get(sink), UnstatedWall):
                warnings.append(f"The sink '{sink}' plays no part, since it takes no particle.")
        if unused := _keys_for_arrivals(self.case):
            warnings.append(f"transport has no use for {' or '.join(unused)}.")
        return warnings

    def _has_membrane_on_a_face(self) -> bool:
        case = self.lasting
        is_cut = self.across and self.axis in case.box.periodic_axes
        if not is_cut or all(region.membrane is None for region in case.regions):
            return False
        medium = case.general
        if case.box.dimension == 3:
            return medium.has_solids and medium.resistances[medium.faces.seam == self.axis].any()
        on_wall = 0 if case.box.dimension == 1 else medium.edges.seam == self.axis
        return bool(medium.resistances[on_wall].any())

    @property
    def axis(self) -> int:
        return AXES.index(self.across or "")

    @property
    def faces(self) -> tuple[str, ...]:
        """The low wall and the high one that touch the reservoirs."""
        return WALLS[2 * self.axis : 2 * self.axis + 2] if self.across else ()

    def with_faces(self, *kinds: str) -> Case:
        """Return the general case that the solvers take, with these walls at the reservoirs."""
        return self._for_solvers(*kinds) if self.across else self.closed

    def _for_solvers(self, *kinds: str) -> Case:
        case, walls = self.lasting, dict(zip(self.faces, kinds, strict=False))
        return replace(
            case,
            box=case.box.with_walls(walls),
            source=Source("uniform", state=case.source.state),  # any reset is at a rate of 0
            medium=replace(case.medium, diffusivity=case.box.diffusivity)
            if case.medium.plain and case.is_static
            else case.medium,
            regions=_acting_regions(case),
            probes={},
            times=[case.box.time_scale],
            bins=1,
            fem=replace(case.fem, small_fractions=None),
        )

    @cached_property
    def closed(self) -> Case:
        return self._for_solvers("reflecting", "reflecting")

    @property
    def reservoir_log_weight(self) -> float:
        """The reservoirs' ln w, from the background's D and U if uniform, else from D0 and 0."""
        box, form = self.lasting.box, self.lasting.form
        background = self.closed.zoned.zoning.parts[0].content
        assert isinstance(background, tuple)
        tensor, potential = background[0].diffusivity, background[0].fields.get("potential")
        log_weight = -(potential.constant or 0.0) if potential else 0.0
        if tensor and tensor.uniform and form != "fick":
            alpha, matrix = alpha_of(form), tensor(box.middle[None])[0] / box.diffusivity
            power = -0.5 if alpha is None else (alpha - 1) / box.dimension
            log_weight += power * np.linalg.slogdet(matrix)[1]
        return float(log_weight)

    def conductance(self, flux: float, log_weight_unit: float = 0.0) -> float:
        """Return the conductance, from the scaled flux that a unit drop of P/w drives."""
        sides = 2 * self.case.box.half_sides
        per_gradient = flux * sides[self.axis] ** 2 / sides.prod()
        weight = np.exp(log_weight_unit - self.reservoir_log_weight)
        return float(per_gradient * weight * self.lasting.box.diffusivity)

    def tortuosity(self, porosity: float, conductance: float) -> float:
        return porosity * self.lasting.box.diffusivity / conductance if conductance else np.inf


def _acting_regions(case: Case) -> list[Region]:
    """Return the regions for a case with a uniform source and no probes."""
    regions, holders = [], {region.within for region in case.regions}
    for index, region in enumerate(case.regions):
        if region_name(index, region) in holders:  # its number may change
            region = replace(region, name=region_name(index, region))
        if not is_only_a_probe(region, case.source):
            # One that only marks the source still covers what lies below it.
            has_contents = region.contents or region.boundary
            regions.append(region if has_contents else replace(region, potential=0.0))
        elif region.name in holders or not case.is_static:  # changes know a region by its number
            regions.append(region)
    return regions


def _keys_for_arrivals(case: Case) -> list[str]:
    """Return the keys about arrivals that the case has changed from their defaults."""
    # The default times keep their values when a copy of the case gets another box.
    has_default_times = len(case.times) == len(PAPER_TIMES) and np.allclose(
        np.divide(case.times, case.times[-1]), np.divide(PAPER_TIMES, PAPER_TIMES[-1])
    )
    # Paths start evenly in any case, and the command stores that source where none is given.
    usual_sources = Source(), Source(wall=Source().wall_in(case.box)), Source("uniform")
    holders = {region.within for region in case.regions}
    is_default = {
        "the source": replace(case.source, state=None, reset=None)
        in (*usual_sources, Source("none")),
        "probes": not case.probes
        and all(r.name in holders for r in case.regions if is_only_a_probe(r, case.source)),
        "output.times": has_default_times,
        "output.bins": case.bins == Case.bins,
    }
    return [key for key, unchanged in is_default.items() if not unchanged]
