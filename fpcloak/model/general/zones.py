"""A zone: a part of the box in which the medium is continuous, or a hole, or what is behind a wall.

In a zone  ∂P/∂t = −∇·J − kP  with  J = −∇·(D P) + b P.  Writing P = w u makes that
J = −wD ∇u + c P,  where the velocity c is 0 whenever the equation is self-adjoint.
"""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import Field
from fpcloak.model.fields.tensors import (
    Tensor,
    adjugates,
    determinants,
    is_positive,
    noise_and_its_change,
)
from fpcloak.model.forms import Form, alpha_of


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

    ``step_energy`` is the part of the ``energy`` that it does not share with the zones around it.
    ``origins`` has the key and the components of each field that it was given.
    """

    name: str
    key: str
    box: Box
    form: Form
    tensor: Tensor
    drift: tuple[Field, ...]
    energy: Field
    step_energy: Field
    decay: Field
    origins: dict[str, tuple[Field, ...]]
    in_cloak: bool = False
    in_core: bool = False
    radial: bool = False  # it stands for a radial cloak, whose shells give the tensor

    @property
    def uniform(self) -> bool:
        fields = (*self.drift, self.energy, self.decay)
        return self.tensor.uniform and all(field.constant is not None for field in fields)

    @property
    def flows(self) -> bool:
        return any(field.constant != 0 for field in self.drift)

    @property
    def decays(self) -> bool:
        return self.decay.constant != 0

    def key_of(self, quantity: str) -> str:
        """Of the uppermost part that gives it this field."""
        keys = [key for key in self.origins if key.endswith(quantity)]
        return keys[-1] if keys else f"medium.{quantity}"

    def diffusivity(self, points: Array) -> Array:
        return self.tensor(self.box.to_case(points)) / self.box.diffusivity

    def potential(self, points: Array) -> Array:
        return self.energy(self.box.to_case(points))

    def step_potential(self, points: Array) -> Array:
        return self.step_energy(self.box.to_case(points))

    def decay_rate(self, points: Array) -> Array:
        """k. A spline through zeros may dip below them."""
        return np.maximum(self.decay(self.box.to_case(points)), 0) * self.box.time_scale

    def velocity(self, points: Array) -> Array:
        places = self.box.to_case(points)
        components = [field(places) for field in self.drift]
        return np.stack(components, axis=-1) * (self.box.length_scale / self.box.diffusivity)

    def forced_drift(self, points: Array) -> Array:
        """v − D∇U."""
        drift = self.velocity(points)
        if self.energy.constant is None:
            force = -self.energy.gradient(self.box.to_case(points)) * self.box.length_scale
            drift += _times(self.diffusivity(points), force)
        return drift

    def ito_drift(self, points: Array) -> Array:
        """b: the mean velocity of a particle."""
        drift = self.forced_drift(points)
        if self.tensor.uniform or alpha_of(self.form) == 0:
            return drift
        tensor, gradient = self.diffusivity(points), self.gradient(points)
        if alpha := alpha_of(self.form):
            return drift + alpha * _noise_drift(tensor, gradient, self.tensor.isotropic)
        return drift + self._adjoint_drift(tensor, gradient)

    def log_weight(self, points: Array) -> Array:
        """ln w."""
        log_weight = -self.potential(points)
        if (known := self.known_weight(points)) is not None:
            return log_weight + np.log(known)
        if self._power:
            log_weight = log_weight + self._power * np.log(determinants(self.diffusivity(points)))
        return log_weight

    def transport(self, points: Array) -> Array:
        """c: the part of b that the weight does not account for."""
        velocity, alpha = self.velocity(points), alpha_of(self.form)
        if self._has_weight:
            return velocity
        tensor, gradient = self.diffusivity(points), self.gradient(points)
        velocity -= self._adjoint_drift(tensor, gradient)
        return velocity + alpha * _noise_drift(tensor, gradient, False) if alpha else velocity

    @property
    def balanced(self) -> bool:
        """Whether c is 0."""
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
        """w e^U is this power of det D."""
        if (alpha := alpha_of(self.form)) is not None:
            return (alpha - 1) / self.box.dimension
        return -0.5 if self.form == "transformed" else 0.0

    @property
    def weight_power(self) -> float | None:
        """Multiplying D by a field f multiplies w by this power of f. None if c changes too."""
        return self._power * self.box.dimension if self._has_weight else None

    def gradient(self, points: Array) -> Array:
        length = self.box.length_scale
        return self.tensor.gradient(self.box.to_case(points)) * (length / self.box.diffusivity)

    def _adjoint_drift(self, tensor: Array, gradient: Array) -> Array:
        """∇·D + D ∇ln(w e^U), the drift with which the equation would be self-adjoint."""
        log_slope = np.einsum("pij,pijk->pk", adjugates(tensor), gradient)
        log_slope *= self._power / determinants(tensor)[:, None]
        return np.einsum("pijj->pi", gradient) + _times(tensor, log_slope)


type Zone = Hole | Material


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _noise_drift(tensor: Array, gradient: Array, isotropic: bool) -> Array:
    """g_kj ∂_k g_ij."""
    if isotropic:
        return gradient[:, 0, 0]
    good, drift = is_positive(tensor), np.full(tensor.shape[:2], np.nan)
    noise, slopes = noise_and_its_change(tensor[good], gradient[good])
    drift[good] = np.einsum("pkj,pijk->pi", noise, slopes)
    return drift
