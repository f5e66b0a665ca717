"""Join the law of the modes with the local law, which takes short jumps and far tails."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.fem.propagator.fixed_modes import is_clear_of_images
from fpcloak.fem.propagator.jumps import PointScores, ScaledJumps, log_fall
from fpcloak.fem.propagator.local_law import LocalLaw
from fpcloak.fem.propagator.mesh_changes import MeshChanges
from fpcloak.fem.propagator.mesh_law import MeshLaw
from fpcloak.model.case import Case

# The modes are trusted fully from this many times their floor.
_TRUSTED = 10.0
# Residuals from the modes keep their digits up to this size.
_LARGEST_RESIDUAL = 3.8
# The local law's residuals serve up to this error in its ln p.
_HOLDS = 0.04
_POINTS_AT_A_TIME = 20_000


class JumpLaw:
    """A jump law gives the probability of each jump in one case, in that case's units.

    In a far tail, where the modes have no digits left, ln p passes smoothly to that of the local
    law. That is kept below the modes' floor, since it may overlook what lies in the way.
    """

    def __init__(
        self,
        case: Case,
        jumps: ScaledJumps,
        noise: float,
        mesh: MeshLaw | None,
        on_mesh: Counts,
        floor: float,
        spreads: Array,
    ) -> None:
        self._case, self._jumps, self._noise = case, jumps, noise
        self._mesh, self._on_mesh, self._floor, self._spreads = mesh, on_mesh, floor, spreads

    @cached_property
    def _trust(self) -> Array:
        """The modes' share in each jump's ln p."""
        found = np.zeros(len(self._jumps))
        if mesh := self._mesh:
            ratios = np.maximum(mesh.kernel / mesh.largest_kernel / self._floor, 1.0)
            x = np.minimum(np.log(ratios) / np.log(_TRUSTED), 1)
            found[self._on_mesh] = x * x * (3 - 2 * x)
            if self._case.box.periodic_axes:
                found *= is_clear_of_images(self._jumps, self._spreads, mesh)
        return found

    @cached_property
    def _nearby(self) -> Counts:
        return np.flatnonzero(self._trust < 1)

    def _local_law(self, jumps: Counts) -> LocalLaw:
        return LocalLaw(self._case.general, self._jumps[jumps], self._noise)

    @cached_property
    def _local(self) -> LocalLaw | None:
        return self._local_law(self._nearby) if len(self._nearby) else None

    @cached_property
    def log_density(self) -> Array:
        """The logarithm of each jump's density, which integrates to its chance of survival."""
        found, box = np.zeros(len(self._jumps)), self._case.box
        if self._local:
            found[self._nearby] = self._local.log_density
        if mesh := self._mesh:
            jumps, floor = self._on_mesh, self._floor * mesh.largest_kernel
            own = np.log(np.maximum(mesh.kernel, floor)) + mesh.log_factor
            if (excess := mesh.readings.rule.excess[mesh.ends]).any():
                own += log_fall(excess, self._noise, self._spreads[jumps])
            tail = np.flatnonzero(self._trust[jumps] < 1)
            ceiling = (
                np.log(np.maximum(_TRUSTED * floor, mesh.kernel)[tail]) + mesh.log_factor[tail]
            )
            local = -np.logaddexp(-3 * found[jumps[tail]], -3 * ceiling) / 3
            own[tail] += (1 - self._trust[jumps[tail]]) * (local - own[tail])
            found[jumps] = own
        return found - box.dimension * np.log(box.length_scale)

    @cached_property
    def log_survival(self) -> Array:
        """The logarithm of the chance that no sink takes the particle during each jump."""
        found = np.zeros(len(self._jumps))
        if not self._case.sinks:
            return found
        if self._local and len(self._on_mesh) < len(found):
            found[self._nearby] = self._local.log_survival
        if self._mesh:
            found[self._on_mesh] = self._mesh.log_survival
        return np.minimum(found, 0)

    @cached_property
    def misplaced(self) -> Flags:
        """Whether each end lies where there is no medium, by more than the noise allows."""
        found = np.zeros(len(self._jumps), bool)
        if self._local:
            found[self._nearby] = self._local.misplaced
        if self._mesh:
            found[self._on_mesh] = self._mesh.readings.rule.excess[self._mesh.ends] > 0
        return found

    @cached_property
    def errors(self) -> Array:
        """The local law's error in each ln p, which a finer mesh would not show."""
        found = np.zeros(len(self._jumps))
        if self._local:
            found[self._nearby] = self._local.errors() * (1 - self._trust[self._nearby])
        return found

    def residuals(self) -> Array:
        """Return residuals [jump][axis], each of which is standard normal under the model."""
        found, is_local = np.zeros(self._jumps.starts.shape), np.ones(len(self._jumps), bool)
        if self._mesh:
            found[self._on_mesh] = self._mesh.residuals()
            is_local[self._on_mesh] = False
        if found.shape[1] == 2 and self._mesh and is_local.any():
            # Beside an edge the two laws turn a jump into residuals in different ways, and which
            # law took it depends on its end. So the local one serves wherever it holds.
            is_local |= LocalLaw(self._case.general, self._jumps, self._noise).errors() < _HOLDS
        is_far = (np.abs(found) > _LARGEST_RESIDUAL).any(axis=1) | (self._trust == 0)
        if len(jumps := np.flatnonzero(is_local | is_far)):
            local, own = self._local_law(jumps).residuals(), found[jumps]
            is_larger = (np.abs(local) > np.abs(own)) & (np.abs(local) > _LARGEST_RESIDUAL)
            found[jumps] = np.where(is_local[jumps, None] | is_larger, local, own)
        return found

    def _at_points(self) -> Iterator[PointScores]:
        """Yield the parts of the scores that belong to single jumps."""
        parts = [(p, self._nearby, 1 - self._trust) for p in self._local_scores()]
        if self._changes:
            parts += [(p, self._on_mesh, self._trust) for p in self._changes.at_positions()]
        for part, jumps, shares in parts:
            yield replace(part, jump=jumps[part.jump]).weighted(shares)

    def _local_scores(self) -> Iterator[PointScores]:
        return self._local.scores() if self._local else iter(())

    @cached_property
    def _changes(self) -> MeshChanges | None:
        if self._mesh is None:
            return None
        return MeshChanges(self._mesh, self._floor, bool(self._case.sinks))

    def _by_zone(self, key: str | None) -> tuple[Array, Array]:
        """Return for each zone whether a change acts there, and the power of D in its weight."""
        medium = self._case.general
        acts, powers = np.zeros((2, len(medium.zones)))
        for zone, material in medium.materials.items():
            if (power := material.weight_power) is None or material.radial:
                raise InputError(
                    "Jumps have no gradient in D and U at each point for a cloak, or a tensor that "
                    "varies under a noise convention. Free single numbers instead."
                )
            acts[zone], powers[zone] = key is None or key in material.origins, power
        return acts, powers

    def gradient(self, weights: Array, key: str | None = None) -> tuple[Array, Array, Array]:
        """Return points, and the derivative of Σ weights·ln(p/S) by ln D and by U at each.

        With a ``key``, such as ``"medium.potential"``, only the zones that it gives a field count.
        """
        parts = [part.weighted(weights) for part in self._at_points()]
        if self._changes:
            parts += self._changes.gradient((weights * self._trust)[self._on_mesh])
        rows, (acts, powers) = PointScores.joined(parts), self._by_zone(key)
        of_weight = acts[rows.zone] * rows.of_weight
        of_diffusivity = acts[rows.zone] * rows.of_diffusivity
        points = self._case.box.to_case(rows.points)
        return points, of_diffusivity + powers[rows.zone] * of_weight, -of_weight

    def scores(
        self, functions: Callable[[Array], Any], key: str | None = None
    ) -> tuple[Array, Array]:
        """Return each jump's derivatives of ln(p/S) as [jump][function], by ln D and by U.

        ``functions`` gives the changes as [point][function]. With a ``key``, they act only in the
        zones that it gives a field, and the derivatives by the other field are 0.
        """
        (acts, powers), box = self._by_zone(key), self._case.box
        # The changes of ln D and of ln w in each zone, for each of the two fields.
        effects = np.array([[acts, acts * powers], [0 * acts, -acts]])
        wanted = [
            n for n, end in enumerate(("potential", "diffusivity")) if not (key or "").endswith(end)
        ]

        def in_case(points: Array) -> Array:
            values = functions(box.to_case(points))
            return values.toarray() if sparse.issparse(values) else values

        found = np.zeros((2, len(self._jumps), in_case(self._jumps.starts[:1]).shape[1]))
        for whole in self._at_points():
            for start in range(0, len(whole), _POINTS_AT_A_TIME):
                part = whole[start : start + _POINTS_AT_A_TIME]
                values, places = in_case(part.points), (part.jump, np.arange(len(part)))
                for field in wanted:
                    slopes = (
                        effects[field][:, part.zone] * [part.of_diffusivity, part.of_weight]
                    ).sum(0)
                    found[field] += (
                        sparse.csr_array((slopes, places), (found.shape[1], len(part))) @ values
                    )
        for field in wanted if self._changes else ():
            assert self._changes is not None
            own = self._changes.scores(in_case, *effects[field])
            found[field, self._on_mesh] += own * self._trust[self._on_mesh, None]
        return found[0], found[1]
