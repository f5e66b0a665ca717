"""An Itô cloak for any convex polygon, from a convex potential ψ.

σ = cof ∇∇ψ is positive and free of divergence for any convex ψ. Ours is |x|²/2 from the outer
radius on, where σ = I, and all but flat on the core, where σ is all but 0:

    ψ = (1 − η)·smoothmax(|x|²/2, c + k Σ ramp(hᵢ)³) + η |x|²/2.

hᵢ is the height above a circular arc just outside face i. The arcs are curved because Itô paths
drift away from a curved barrier, and only diffuse through a flat one.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.planar import Block, PlanarCloak
from fpcloak.model.fields.scalars import differences, place
from fpcloak.model.fields.tensors import Tensor, adjugates, determinants
from fpcloak.model.geometry.curves import cross, heading, to_the_left, unit
from fpcloak.model.geometry.regions import checked_polygon
from fpcloak.model.geometry.shapes import Faceted, Round

MAX_FACES = 64
# The outer radius is at least this many times the distance to the farthest vertex.
ROOM = 1.2
# In units of the outer radius: the radius of the arcs. And their share of the room, as a margin.
_ARC_RADIUS, _MARGIN = 1.5, 0.15


@dataclass(frozen=True, init=False)
class ConvexCloak(PlanarCloak):
    """A round Itô cloak in 2D for a core that is any convex polygon.

    Parameters
    ----------
    vertices
        The corners [x, y] of the core [length], in order and measured from ``centre``.
    outer_radius
        The radius [length] of the cloak, at least 1.2 times the distance to the farthest corner.
    anisotropy
        The largest ratio of the eigenvalues of the cloak's diffusivity, from 1 to 1e5.
    centre
        The position [length] of the cloak's centre. By default it is the middle of the box.
    gain
        The factor on the diffusivity of the cloak and its core, from 1e-6 to 1e6. ``"matched"``
        asks for the one that restores the mean arrival time without the cloak.
    clock
        What that diffusivity is divided by before the gain: nothing for ``"none"``, D_yy/D0 for
        ``"aligned"``, and tr D/(d D0) in d dimensions for ``"trace"``.

    Examples
    --------
    >>> import fpcloak as fp
    >>> triangle = [[-0.1, -0.1], [0.1, -0.1], [0, 0.2]]
    >>> fp.ConvexCloak(triangle, outer_radius=0.35).inner_radius
    0.2
    """

    kind = "convex"
    inner_radius: float = field(init=False, repr=False)
    vertices: Any = ()
    anisotropy: float = 1000.0

    def __init__(
        self,
        vertices: Any,
        outer_radius: float,
        anisotropy: float = 1000.0,
        *,
        centre: tuple[float, ...] = (),
        gain: float | str = 1.0,
        clock: str = "aligned",
    ) -> None:
        vertices = checked_polygon("cloak.vertices", vertices)
        anisotropy = checks.number("cloak.anisotropy", anisotropy, 1, 1e5)
        checks.settle(self, vertices=vertices, anisotropy=anisotropy)
        farthest = float(np.linalg.norm(self._outline, axis=1).max())
        if checks.positive("cloak.outer_radius", outer_radius) < ROOM * farthest * (1 - 1e-12):
            digit = 10 ** (math.floor(math.log10(ROOM * farthest)) - 3)
            smallest = math.ceil(ROOM * farthest / digit - 1e-9) * digit
            raise InputError(
                f"The core does not fit in cloak.outer_radius = {outer_radius:g}. The smallest "
                f"outer_radius that would do is {smallest:.4g}. Or centre cloak.vertices on 0."
            )
        super().__init__(farthest, outer_radius, centre=centre, gain=gain, clock=clock)

    @cached_property
    def _outline(self) -> Array:
        """The vertices, anticlockwise and each once."""
        points = np.array(self.vertices)
        points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
        if len(points) > MAX_FACES:
            raise InputError(f"cloak.vertices is over the limit of {MAX_FACES}. Simplify the core.")
        if cross(points, np.roll(points, -1, axis=0)).sum() < 0:
            points = points[::-1]
        sides = unit(np.roll(points, -1, axis=0) - points)
        turns = cross(np.roll(sides, 1, axis=0), sides)
        if turns.min() < -1e-9:
            raise InputError(
                f"cloak.vertices is not convex: it turns inwards at "
                f"{place(points[turns.argmin()])}. Give the core's convex hull."
            )
        return points

    def blocks(self, box: Box) -> list[Block]:
        tensor = _ConvexTensor(self, box.diffusivity)
        return [
            Block(Round.ball(self.middle, self.outer_radius), tensor),
            Block(Faceted.through(self.core_vertices()), tensor, core=True),
        ]

    def core_vertices(self) -> list[list[float]]:
        return (self.middle + self._outline).tolist()

    @cached_property
    def potential(self) -> "_Potential":
        return _Potential(self._outline / self.outer_radius, self.anisotropy)


class _Potential:
    """The convex potential ψ behind the cloak's tensor, in units of the outer radius."""

    def __init__(self, outline: Array, anisotropy: float) -> None:
        farthest = np.linalg.norm(outline, axis=1).max()
        margin = _MARGIN * (1 - farthest)
        sides = np.roll(outline, -1, axis=0) - outline
        depth = np.sqrt(_ARC_RADIUS**2 - (sides**2).sum(axis=1) / 4)
        self._centres = outline + sides / 2 + depth[:, None] * to_the_left(unit(sides))
        self._radii = np.linalg.norm(outline - self._centres[:, None], axis=2).max(axis=1) + margin
        # A ramp of this softness reaches the bound on the anisotropy where it fades out.
        self._softness = min(3.3 * _ARC_RADIUS / anisotropy, margin / 2)
        # The ramps and the blend each take half of the rise from the core to the outer radius.
        self._floor = (farthest + margin) ** 2 / 2
        self._blend = (0.5 - self._floor) / 2
        rim = heading(np.linspace(0, 2 * np.pi, 2000))
        self._steepness = 0.999 * self._blend / self._ramps(rim)[0].max()
        self._mixing = 0.0
        self._mixing = max(self._least_mixing(anisotropy), 0.05 / anisotropy)

    def _ramps(self, points: Array) -> tuple[Array, Array, Array]:
        """Return Σ ramp(hᵢ)³, its gradient and its Hessian, with hᵢ = (|x − cᵢ|² − ρᵢ²)/2ρᵢ."""
        value, gradient = np.zeros(len(points)), np.zeros((len(points), 2))
        hessian = np.zeros((len(points), 2, 2))
        for centre, radius in zip(self._centres, self._radii, strict=True):
            outward = (points - centre) / radius
            height = radius * ((outward**2).sum(axis=1) - 1) / (2 * self._softness)
            ramp, slope = self._softness * np.logaddexp(0, height), expit(height)
            first = 3 * ramp**2 * slope
            second = 6 * ramp * slope**2 + first * (1 - slope) / self._softness
            value += ramp**3
            gradient += first[:, None] * outward
            hessian += _dyads(second, outward) + np.multiply.outer(first / radius, np.eye(2))
        return value, gradient, hessian

    def hessian(self, points: Array) -> Array:
        value, gradient, hessian = (self._steepness * part for part in self._ramps(points))
        excess = (points**2).sum(axis=1) / 2 - self._floor - value
        t = np.clip(excess / self._blend, 0, 1)
        t[(points**2).sum(axis=1) >= 1] = 1
        # The smooth maximum gives |x|²/2 this share, which rises from 0 to 1.
        share, rise = t**3 * (10 - 15 * t + 6 * t**2), 30 * (t * (1 - t)) ** 2 / self._blend
        blended = (1 - share)[:, None, None] * hessian + np.multiply.outer(share, np.eye(2))
        blended += _dyads(rise, points - gradient)
        return (1 - self._mixing) * blended + self._mixing * np.eye(2)

    def _least_mixing(self, anisotropy: float) -> float:
        """Return the least η that bounds the anisotropy, on the disc and at each ramp's foot."""
        radii, turns = np.linspace(0, 1, 120), heading(np.linspace(0, 2 * np.pi, 360))
        samples = [np.multiply.outer(radii, turns)]
        for centre, radius in zip(self._centres, self._radii, strict=True):
            heights = self._softness * np.linspace(-4, 8, 13)
            samples.append(centre + np.multiply.outer(radius + heights, turns))
        hessian = self.hessian(np.vstack([each.reshape(-1, 2) for each in samples]))
        mean = (hessian[:, 0, 0] + hessian[:, 1, 1]) / 2
        spread = np.sqrt(np.maximum(mean**2 - determinants(hessian), 0))
        excess = 1.05 * (mean + spread) - anisotropy * (mean - spread)
        needed = max(float(excess.max()), 0.0)
        return needed / (needed + anisotropy - 1)


def _dyads(factors: Array, vectors: Array) -> Array:
    return factors[:, None, None] * vectors[:, :, None] * vectors[:, None, :]


class _ConvexTensor(Tensor):
    """The convex cloak's diffusivity D = D0 σ/w, where the clock chooses w."""

    def __init__(self, cloak: ConvexCloak, diffusivity: float) -> None:
        self._cloak, self._diffusivity = cloak, diffusivity

    def _sigma(self, points: Array) -> Array:
        cloak = self._cloak
        return adjugates(cloak.potential.hessian((points - cloak.middle) / cloak.outer_radius))

    def __call__(self, points: Array) -> Array:
        sigma = self._sigma(points)
        return sigma * (self._diffusivity / self._cloak.pace(sigma))[:, None, None]

    def gradient(self, points: Array) -> Array:
        return differences(self, points, 1e-7 * self._cloak.outer_radius)

    def ito_weight(self, points: Array) -> Array:
        return self._cloak.pace(self._sigma(points))
