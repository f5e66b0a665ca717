"""A zone: a part of the box in which the medium is continuous, or a hole, or what is behind a wall.

In a zone  ∂P/∂t = −∇·J − kP  with  J = −∇·(D P) + b P.  Writing P = w u makes that
J = −wD ∇u + c P,  where the velocity c is 0 whenever the equation is self-adjoint.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import Field, summed
from fpcloak.model.fields.tensors import (
    Tensor,
    adjugates,
    components,
    determinants,
    is_positive,
    noise_and_its_change,
)
from fpcloak.model.forms import Form, alpha_of
from fpcloak.model.terms import LOSSES, TERMS


@dataclass(frozen=True, eq=False)
class Hole:
    """A zone with no medium. Its edge has J·n = ``reactivity``·P, and ``name`` takes that flux."""

    name: str
    reactivity: float

    @property
    def absorbs(self) -> bool:
        return self.reactivity == math.inf


@dataclass(frozen=True, eq=False)
class Material:
    """A zone with a medium. Its methods take points [point][axis]; ``key`` names it in errors.

    ``fields`` has each of the ``TERMS`` in the case's units, and methods return scaled values.
    ``step_energy`` is the part of the ``energy`` that it does not share with the zones around it.
    ``origins`` has the key and the components of each field that it was given.
    """

    name: str
    key: str
    box: Box
    form: Form
    fields: Mapping[str, Any]
    step_energy: Field
    origins: dict[str, tuple[Field, ...]]
    in_cloak: bool = False
    in_core: bool = False
    radial: bool = False  # it stands for a radial cloak, whose shells give the tensor

    @property
    def tensor(self) -> Tensor:
        return self.fields["diffusivity"]

    @property
    def energy(self) -> Field:
        return self.fields["potential"]

    @cached_property
    def decay(self) -> Field:
        """The sum of all rates of loss."""
        return summed([self.fields[name] for name in LOSSES])

    @cached_property
    def terms(self) -> dict[str, str]:
        """The key that gives each term that is not 0 here."""
        return {
            name: self.key_of(name)
            for name, given in self.fields.items()
            if given is self.tensor or any(each.constant != 0 for each in components(given))
        }

    def varies(self, name: str) -> bool:
        """Return whether the field of a term differs from place to place."""
        if isinstance(given := self.fields[name], Tensor):
            return not given.uniform
        return any(field.constant is None for field in components(given))

    @cached_property
    def uniform(self) -> bool:
        return not any(map(self.varies, self.fields))

    @property
    def flows(self) -> bool:
        return "drift" in self.terms

    @property
    def decays(self) -> bool:
        return self.decay.constant != 0

    def key_of(self, name: str) -> str:
        """Return the key of the uppermost part that gives this material the field of a term."""
        keys = [key for key in self.origins if key.endswith(f".{name}")]
        return keys[-1] if keys else f"medium.{name}"

    def values(self, name: str, points: Array) -> Array:
        """Return a term's field at each point. A rate is cut off where a spline dips below 0."""
        term, given, places = TERMS[name], self.fields[name], self.box.to_case(points)
        values = np.stack([each(places) for each in given], -1) if term.rank == 1 else given(places)
        return (np.maximum(values, 0) if term.limits[0] == 0 else values) * term.scale(self.box)

    def diffusivity(self, points: Array) -> Array:
        return self.tensor(self.box.to_case(points)) / self.box.diffusivity

    def potential(self, points: Array) -> Array:
        return self.energy(self.box.to_case(points))

    def step_potential(self, points: Array) -> Array:
        return self.step_energy(self.box.to_case(points))

    def decay_rate(self, points: Array) -> Array:
        """Return the sum k [D0/L²] of all rates of loss at each point."""
        return np.sum([self.values(name, points) for name in LOSSES], axis=0)

    def velocity(self, points: Array) -> Array:
        return self.values("drift", points)

    def drift_of_potential(self, points: Array) -> Array:
        """Return the velocity −D∇U at each point."""
        if self.energy.constant is not None:
            return np.zeros(points.shape)
        force = -self.energy.gradient(self.box.to_case(points)) * self.box.length_scale
        return _times(self.diffusivity(points), force)

    def forced_drift(self, points: Array) -> Array:
        """Return the velocity v − D∇U that the drift and the potential give at each point."""
        return self.velocity(points) + self.drift_of_potential(points)

    def drift_of_noise(self, points: Array) -> Array:
        """Return the mean velocity that a varying D gives a particle under the case's form."""
        if self.tensor.uniform or alpha_of(self.form) == 0:
            return np.zeros(points.shape)
        tensor, gradient = self.diffusivity(points), self.gradient(points)
        if alpha := alpha_of(self.form):
            return alpha * _noise_drift(tensor, gradient, self.tensor.isotropic)
        return self._adjoint_drift(tensor, gradient)

    def log_weight(self, points: Array) -> Array:
        """Return the logarithm of the weight w in P = w u at each point."""
        log_weight = -self.potential(points)
        if (known := self.known_weight(points)) is not None:
            return log_weight + np.log(known)
        if self._power:
            log_weight = log_weight + self._power * np.log(determinants(self.diffusivity(points)))
        return log_weight

    def residual_velocity(self, points: Array) -> Array:
        """Return the velocity c in J = −wD ∇u + c P, the part of b that w does not account for."""
        velocity, alpha = self.velocity(points), alpha_of(self.form)
        if self._has_weight:
            return velocity
        tensor, gradient = self.diffusivity(points), self.gradient(points)
        velocity -= self._adjoint_drift(tensor, gradient)
        return velocity + alpha * _noise_drift(tensor, gradient, False) if alpha else velocity

    @property
    def balanced(self) -> bool:
        """Whether the velocity c in J = −wD ∇u + c P is 0, so the equation is self-adjoint."""
        return self._has_weight and not self.flows

    @property
    def _has_weight(self) -> bool:
        simple = alpha_of(self.form) is None or self.tensor.uniform or self.tensor.isotropic
        return simple or self.known_weight(np.zeros((1, self.box.dimension))) is not None

    def known_weight(self, points: Array) -> Array | None:
        if alpha_of(self.form) != 0:
            return None
        return self.tensor.ito_weight(self.box.to_case(points))

    @property
    def _power(self) -> float:
        """The power of det D that equals w e^U."""
        if (alpha := alpha_of(self.form)) is not None:
            return (alpha - 1) / self.box.dimension
        if self.form != "transformed":
            return 0.0
        return -0.5 * (3 / self.box.dimension if self.box.symmetry else 1)  # the body has 3 axes

    @property
    def weight_power(self) -> float | None:
        """The power of f by which w changes if D is multiplied by f, or None if c changes too."""
        return self._power * self.box.dimension if self._has_weight else None

    def gradient(self, points: Array) -> Array:
        length = self.box.length_scale
        return self.tensor.gradient(self.box.to_case(points)) * (length / self.box.diffusivity)

    def _adjoint_drift(self, tensor: Array, gradient: Array) -> Array:
        """Return ∇·D + D ∇ln(w e^U), the drift with which the equation would be self-adjoint."""
        log_slope = np.einsum("pij,pijk->pk", adjugates(tensor), gradient)
        log_slope *= self._power / determinants(tensor)[:, None]
        return np.einsum("pijj->pi", gradient) + _times(tensor, log_slope)


type Zone = Hole | Material


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _noise_drift(tensor: Array, gradient: Array, isotropic: bool) -> Array:
    """Return g_kj ∂_k g_ij for the noise g = √(2D). Times α, it is the noise's own drift."""
    if isotropic:
        return gradient[:, 0, 0]
    good, drift = is_positive(tensor), np.full(tensor.shape[:2], np.nan)
    noise, slopes = noise_and_its_change(tensor[good], gradient[good])
    drift[good] = np.einsum("pkj,pijk->pi", noise, slopes)
    return drift
