"""Choose for each jump how its probability is found, and keep that choice for the cases nearby."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem import weak_form
from fpcloak.fem.propagator.fixed_modes import (
    RESOLUTIONS,
    FixedModes,
    Resolution,
    TooManyModes,
    copies_for,
)
from fpcloak.fem.propagator.jumps import ScaledJumps
from fpcloak.fem.propagator.law import JumpLaw
from fpcloak.fem.propagator.local_fields import LocalFields
from fpcloak.fem.propagator.local_law import LocalLaw, filled_zones
from fpcloak.fem.propagator.matrices import Matrices
from fpcloak.model.case import Case
from fpcloak.model.fields.tensors import determinants
from fpcloak.runtime.library_lock import one_thread_at_a_time

# A jump is doubtful if the local law may be off by so much in its ln p.
_DOUBTFUL = 0.01
# So many modes, by dimension, cost no more than the local law does.
_FEW_MODES = {1: 120, 2: 450}
# The local law takes all jumps if the mean of their estimated errors is below this.
_NEGLIGIBLE = 3e-3
# Beyond their range, modes still serve while rates are off by at most this factor.
_LEEWAY = 1.5
# In L. A smaller noise is none.
_LEAST_NOISE = 1e-9


class FixedPropagator:
    """A fixed propagator gives ln p of the same jumps in many similar cases, smoothly.

    ``starts`` and ``ends`` are [jump][axis], and may run on through periodic walls. Each position
    has a Gaussian error of the size ``noise``. Each step of ``finer`` raises the degree and the
    number of modes. No cell exceeds ``largest_cell``, which a free map needs to be resolved.
    With a ``pace``, time runs so many times as fast.
    ``spreads`` holds each jump's least √(2Dτ). All is in the case's units, and on one rank.
    """

    def __init__(
        self,
        case: Case,
        starts: Array,
        ends: Array,
        durations: Array,
        noise: float = 0.0,
        finer: int = 0,
        largest_cell: float = math.inf,
        pace: float = 1.0,
    ) -> None:
        check_case(case)
        assert not case.states, "``propagator_of`` in ``states`` serves them"
        self._jumps = ScaledJumps(
            starts, ends, np.broadcast_to(durations, len(starts)).astype(float)
        )
        self._finer, self._largest_cell, box = finer, largest_cell, case.box
        self._last: tuple[Case, Matrices | None] | None = None
        self._spare: FixedPropagator | None = None
        jumps, noise = self._jumps.scaled_to(box, pace), _scaled_noise(case, noise)
        self._measure(case, jumps)
        self._errors = self._local_errors(case, jumps, noise)
        resolution = RESOLUTIONS[box.dimension].finer(finer)
        self._modes = None
        for chosen, own in self._choices(case, noise, resolution):
            rate = (own.cut * self._rates[chosen]).max() + self._rate_of_a_map(case)
            with suppress(TooManyModes), one_thread_at_a_time():
                self._modes = FixedModes(
                    case,
                    jumps,
                    chosen,
                    self._resolved[:, chosen],
                    rate,
                    noise,
                    own,
                    largest_cell / box.length_scale,
                    copies_for(jumps[chosen], np.hypot(self._widest[chosen], 1.5 * noise), case),
                )
                break
        self._on_mesh = self._modes.chosen if self._modes else np.empty(0, np.int64)
        self._is_local = np.ones(len(jumps), bool)
        self._is_local[self._on_mesh] = False
        self.warnings = tuple(self._warnings(case, noise))

    def _measure(self, case: Case, jumps: ScaledJumps) -> None:
        """Find what each jump asks of a mesh, at both of its positions."""
        medium, dimension = case.general, case.box.dimension
        zones, places = filled_zones(medium, np.vstack([jumps.starts, jumps.ends]))
        fields, durations = LocalFields.at(medium, places, zones), np.tile(jumps.durations, 2)
        mean = np.einsum("pii->p", fields.tensor) / dimension
        slowest = mean - np.sqrt(np.maximum(mean**2 - determinants(fields.tensor), 0)) * (
            dimension - 1
        )
        spreads = np.sqrt(2 * np.maximum(slowest, 1e-6 * mean) * durations)
        # A drift presses the density into a thin layer at a wall.
        pressing = 1 + (np.linalg.norm(fields.velocity, axis=1) * durations / spreads) ** 2 / 2
        self._resolved = (spreads / np.sqrt(pressing)).reshape(2, -1)
        self._widest = (
            np.sqrt(2 * (dimension * mean - (dimension - 1) * slowest) * durations)
            .reshape(2, -1)
            .max(axis=0)
        )
        self._rates = (pressing / durations).reshape(2, -1).max(axis=0)
        self._diffusivity, self._places = float(np.median(mean)), places.reshape(2, -1, dimension)
        self.spreads = spreads.reshape(2, -1).min(axis=0) * case.box.length_scale

    def _local_errors(self, case: Case, jumps: ScaledJumps, noise: float) -> Array:
        errors = LocalLaw(case.general, jumps, noise).errors()
        if case.has_radial_cloak:  # whose shells the local law does not see
            radius, centre = case.cloak.outer_radius, np.array(case.centre)
            distances = np.linalg.norm(self._jumps.starts - centre, axis=1) - radius
            errors[distances < 4 * np.hypot(self.spreads, noise * case.box.length_scale)] = 1
        return errors

    def _rate_of_a_map(self, case: Case) -> float:
        return self._diffusivity * (2 * np.pi * case.box.length_scale / self._largest_cell) ** 2

    def _mode_count(self, chosen: Counts, resolution: Resolution) -> float:
        """Estimate by Weyl's law how many modes these jumps need, in the parts that they visit."""
        spreads, places = self._resolved[:, chosen].ravel(), np.concatenate(self._places[:, chosen])
        dimension, levels = places.shape[1], np.floor(2 * np.log2(spreads))
        volume = 0.0  # in spreads
        for level in np.unique(levels):
            side = min(3 * 2 ** (level / 2), 0.25)
            boxes = np.floor(places[levels == level] / side) @ [1, 1e7][:dimension]
            volume += len(np.unique(boxes)) * (side / 2 ** ((level + 0.5) / 2)) ** dimension
        return volume * (2 * resolution.cut) ** (dimension / 2) / (np.pi, 4 * np.pi)[dimension - 1]

    def _choices(
        self, case: Case, noise: float, resolution: Resolution
    ) -> Iterator[tuple[Counts, Resolution]]:
        """Yield sets of jumps that the modes might take, from the most desirable one."""
        spreads, usual = self._resolved.min(axis=0), RESOLUTIONS[case.box.dimension]
        may: Flags = noise < resolution.most_noise * spreads
        every, few = np.flatnonzero(may), _FEW_MODES[case.box.dimension]
        count = self._mode_count(every, usual) if len(every) else math.inf
        is_needed = self._errors[may].sum() > _NEGLIGIBLE / 3**self._finer * len(may)
        if count < few or (is_needed and count < 1.5 * usual.most_modes):
            yield every, resolution
        if not is_needed:
            return
        chosen = np.flatnonzero(may & (self._errors > _DOUBTFUL / 3))
        for _ in range(6):  # the shortest are left to the local law in turn
            if len(chosen) and self._mode_count(chosen, usual) < usual.most_modes / 2:
                yield chosen, resolution
            chosen = chosen[spreads[chosen] > 1.3 * spreads[chosen].min(initial=np.inf)]

    def _warnings(self, case: Case, noise: float) -> Iterator[str]:
        is_doubtful = self._is_local & (self._errors > _DOUBTFUL)
        if (
            self._errors[self._is_local].sum() > _NEGLIGIBLE * len(is_doubtful)
            and is_doubtful.any()
        ):
            yield (
                f"{is_doubtful.sum():,} of {len(is_doubtful):,} jumps are too short or too noisy "
                "for the modes of a mesh, and too near corners, narrow parts or steep fields for "
                f"the local law. Their ln p may be off by {self._errors[is_doubtful].mean():.1g}. "
                "Fit with a longer lag, or smooth the outlines."
            )
        if noise and "drift" in case.terms and len(case.box.periodic_axes) < case.box.dimension:
            share = noise**2 * case.box.length_scale**2 * 2 / np.median(self.spreads) ** 2
            if share > 0.01:
                yield (
                    f"The noise is not taken to hide a pile-up under {case.terms['drift']}. If "
                    f"there is one, the drift comes out about {share:.0%} too large. Give a "
                    "force as a potential instead."
                )

    @property
    def method(self) -> str:
        """A sentence that says how many jumps each law takes."""
        said = []
        if modes := self._modes:
            source = f"{modes.mode_count} modes of a mesh with {modes.unknowns:,} unknowns"
            said.append(f"{len(modes.chosen):,} jumps from {source}")
        if count := self._is_local.sum():
            said.append(f"{count:,} jumps from the local law for short ones")
        return f"The propagator takes {', and '.join(said)}."

    def _matrices(self, case: Case) -> Matrices | None:
        if self._last is None or self._last[0] is not case:
            with one_thread_at_a_time():
                self._last = case, self._modes.matrices(case) if self._modes else None
        return self._last[1]

    def _serves(self, case: Case, noise: float, pace: float, leeway: float) -> bool:
        if self._modes is None:
            return True
        matrices, clock = (
            self._matrices(case),
            self._jumps.durations[0] * pace / case.box.time_scale,
        )
        return bool(
            matrices and self._modes.serve(matrices, clock, _scaled_noise(case, noise), leeway)
        )

    def follows(self, case: Case, noise: float = 0.0, pace: float = 1.0) -> bool:
        """Return whether this propagator is as accurate for another case as for its own."""
        if not self._serves(case, noise, pace, 1.0):
            return False
        if not self._is_local.any():
            return True
        jumps = self._jumps.scaled_to(case.box, pace)
        errors = self._local_errors(case, jumps, _scaled_noise(case, noise))
        before, now = (each[self._is_local].sum() for each in (self._errors, errors))
        return bool(now < 2 * max(before, _NEGLIGIBLE * len(errors)))

    def at(self, case: Case, noise: float = 0.0, pace: float = 1.0) -> JumpLaw:
        """Return the law of the jumps in a case. Far from the first one, it takes new modes."""
        check_case(case)
        if self._serves(case, noise, pace, _LEEWAY):
            return self._law(case, noise, pace)
        if self._spare is None or not self._spare._serves(case, noise, pace, _LEEWAY):
            starts, ends, durations = vars(self._jumps).values()
            self._spare = FixedPropagator(
                case, starts, ends, durations, noise, self._finer, self._largest_cell, pace
            )
        return self._spare._law(case, noise, pace)

    def _law(self, case: Case, noise: float, pace: float) -> JumpLaw:
        jumps, noise = self._jumps.scaled_to(case.box, pace), _scaled_noise(case, noise)
        mesh, floor, spreads = None, 0.0, self.spreads / case.box.length_scale
        if self._modes:
            matrices = self._matrices(case)
            assert matrices is not None, "the modes serve this case, or were made for it"
            mesh = self._modes.law(matrices, jumps, noise)
            floor = self._modes.floor(matrices, jumps.durations[0])
        return JumpLaw(case, jumps, noise, mesh, self._on_mesh, floor, spreads)


def _scaled_noise(case: Case, noise: float) -> float:
    noise /= case.box.length_scale
    return noise if noise > _LEAST_NOISE else 0.0


def moves_outlines(case: Case, other: Case) -> bool:
    """Return whether any wall or outline lies elsewhere in one case than in another."""

    def places(each: Case) -> Array:
        medium, radii = each.general, [each.radial.core_radius, each.radial.outer_radius]
        if each.box.dimension == 1:
            return each.box.to_case(medium.junctions.x[:, None]).ravel()
        curves = medium.edges.curves[medium.edges.acts]
        return np.r_[np.ravel([each.box.to_case(curves.at(t)) for t in (0, 0.3, 0.7)]), radii]

    before, after = places(case), places(other)
    tolerance = 1e-11 * case.box.length_scale
    return before.shape != after.shape or not np.allclose(before, after, 0, tolerance)


def check_case(case: Case) -> None:
    """Refuse, by its key, what no propagator follows."""
    refused = {
        "box.dimension = 3": (case.box.dimension == 3, "Fit two of the axes."),
        "dynamics.mass": (case.mass > 0, "Use a lag of many m/γ, and no mass."),
        "source.reset": (bool(case.source.reset), "Cut the tracks at each reset, and remove it."),
        "[[stage]] or a formula of t": (case.changes_in_time, "Fit each stage's jumps apart."),
    }
    for key, (is_given, remedy) in refused.items():
        if is_given:
            raise InputError(f"The likelihood of jumps cannot follow {key}. {remedy}")
    case.check_walls()
    weak_form.SUPPORT.require(case.terms)
