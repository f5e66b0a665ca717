"""What ``transport`` asks of a case. Its source and its output times play no part."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import AXES
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.jump_law import carries_current
from fpcloak.model.source import Source


@dataclass(frozen=True, eq=False)
class Question:
    """The medium repeats, or it lies between two reservoirs on the axis ``across``."""

    case: Case
    across: str | None

    def __post_init__(self) -> None:
        case = self.case
        if not isinstance(case, Case):
            raise checks.refuse("case", case, "a Case, such as Case.from_file(path)")
        if self.across is not None:
            axes = tuple(AXES[: case.box.dimension])
            checks.settle(self, across=checks.choice("across", self.across, axes))
        elif not case.box.periodic_axes:
            raise InputError(
                'No wall of this box is periodic. Set a pair of them to "periodic", or put the box '
                'between two reservoirs with --across x (in Python, across="x").'
            )
        for sink in (sink for sink in case.sinks if sink not in self.faces):
            remedy = (
                f'Set box.{sink} to "reflecting" or "periodic".'
                if sink in case.box.sinks
                else "Remove it, or make it reflect."
            )
            raise InputError(f"In transport nothing may absorb, and '{sink}' does. {remedy}")
        if case.mass > 0:
            raise InputError("transport is for overdamped particles. Remove dynamics.mass.")
        if not isinstance(case.cloak, PlanarCloak) and case.cloak.kind not in ("none", "obstacle"):
            raise InputError(
                'transport cannot follow a radial cloak. Set cloak.kind = "none", and give any '
                "shell as a [[region]] with a formula."
            )
        if self.across and not case.is_record and not self.closed.voxels:
            self._check_equilibrium()

    def _check_equilibrium(self) -> None:
        """Otherwise a flux would run between equal reservoirs, and it would have no conductance."""
        medium = self.closed.general
        for material in (material for material in medium.materials.values() if material.flows):
            raise InputError(
                f"A sample with {material.key_of('drift')} has no conductance. Remove it, give it "
                "as a potential, or leave out across to get the velocity of a periodic medium."
            )
        pairs = ([medium.materials.get(zone) for zone in pair] for pair in medium.sides.tolist())
        has_jump = any(a and b and a is not b and carries_current(a, b) for a, b in pairs)
        if has_jump or not all(material.balanced for material in medium.materials.values()):
            raise InputError(
                "Under a noise convention, a tensor that varies drives currents of its own, so the "
                'sample has no conductance. Use dynamics.form = "fick", or leave out across.'
            )

    @property
    def axis(self) -> int:
        return AXES.index(self.across or "")

    @property
    def faces(self) -> tuple[str, ...]:
        """The low wall and the high one that touch the reservoirs."""
        return WALLS[2 * self.axis : 2 * self.axis + 2] if self.across else ()

    def with_faces(self, *kinds: str) -> Case:
        """The general case that the solvers take, with these kinds of wall at the reservoirs."""
        case, walls = self.case, dict(zip(self.faces, kinds, strict=False))
        return replace(
            case,
            box=replace(case.box, **walls),  # type: ignore[arg-type]
            source=Source("uniform"),
            medium=replace(case.medium, diffusivity=case.box.diffusivity)
            if case.medium.plain
            else case.medium,
            # One that only marks the source still covers what lies below it.
            regions=[
                r if r.contents or r.boundary else replace(r, potential=0.0) for r in case.regions
            ],
            times=[case.box.time_scale],
            fem=replace(case.fem, small_fractions=None),
        )

    @cached_property
    def closed(self) -> Case:
        return self.with_faces("reflecting", "reflecting")

    @property
    def reservoir_log_weight(self) -> float:
        """They hold the background's D and U where those are uniform, and otherwise D0 and 0."""
        box, form = self.case.box, self.case.form
        background = self.closed.zoned.zoning.parts[0].content
        assert isinstance(background, tuple)
        tensor, potential = background[0].diffusivity, background[0].potential
        log_weight = -(potential.constant or 0.0) if potential else 0.0
        if tensor and tensor.uniform and form != "fick":
            alpha, matrix = alpha_of(form), tensor(box.middle[None])[0] / box.diffusivity
            power = -0.5 if alpha is None else (alpha - 1) / box.dimension
            log_weight += power * np.linalg.slogdet(matrix)[1]
        return float(log_weight)

    def conductance(self, flux: float, log_weight_unit: float = 0.0) -> float:
        """From the flux, in the solvers' units, that a unit difference of P/w drives."""
        sides = 2 * self.case.box.half_sides
        per_gradient = flux * sides[self.axis] ** 2 / sides.prod()
        weight = np.exp(log_weight_unit - self.reservoir_log_weight)
        return float(per_gradient * weight * self.case.box.diffusivity)

    def tortuosity(self, porosity: float, conductance: float) -> float:
        return porosity * self.case.box.diffusivity / conductance if conductance else np.inf
