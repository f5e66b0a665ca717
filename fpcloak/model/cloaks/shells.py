"""A radial medium as both solvers see it: concentric shells, and the weight of the equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.cloaks.tail_integral import TailIntegral
from fpcloak.model.forms import Form, alpha_of

type Eigenvalues = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Shell:
    """A range of radii in which the tensor is continuous.

    ``eigenvalues(depth)`` gives D_r/D0 and D_φ/D0 at r = inner + depth, for 0 < depth ≤ thickness.
    It takes the depth because r cannot resolve the layer next to a singular ring. ``knots`` are
    the depths at which it is not smooth, and ``uniform`` marks a constant isotropic shell.
    """

    inner: float
    outer: float
    eigenvalues: Eigenvalues
    knots: tuple[float, ...] = ()
    uniform: bool = False

    @classmethod
    def isotropic(cls, inner: float, outer: float, diffusivity: float) -> "Shell":
        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            return np.full(np.shape(depth), diffusivity), np.full(np.shape(depth), diffusivity)

        return cls(inner, outer, eigenvalues, uniform=True)

    @property
    def thickness(self) -> float:
        return self.outer - self.inner

    def rescaled(self, gain: float = 1.0, length: float = 1.0) -> "Shell":
        """Return the shell with its tensor times ``gain`` and its radii divided by ``length``."""

        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            radial, tangential = self.eigenvalues(depth * length)
            return gain * radial, gain * tangential

        knots = tuple(knot / length for knot in self.knots)
        return Shell(self.inner / length, self.outer / length, eigenvalues, knots, self.uniform)

    def of_unit_trace(self, dimension: int) -> "Shell":
        """Return the shell with its tensor divided by tr D/(d D0), the mean of its D_yy/D0."""

        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            radial, tangential = self.eigenvalues(depth)
            mean = (radial + (dimension - 1) * tangential) / dimension
            return radial / mean, tangential / mean

        return replace(self, eigenvalues=eigenvalues)

    def pace(self, depth: Array, cosine: Array, dimension: int) -> Array:
        """Return h = D_yy/(tr D/d), in directions that make this cosine with the y axis."""
        radial, tangential = self.eigenvalues(depth)
        along_y = radial * cosine**2 + tangential * np.maximum(1 - cosine**2, 0)
        return dimension * along_y / (radial + (dimension - 1) * tangential)

    def mean_pace(self, depth: Array, power: float, dimension: int) -> Array:
        """Return the mean over all directions of h^power, where h is the ``pace``."""
        from scipy.special import hyp2f1

        radial, tangential = self.eigenvalues(depth)
        across = self.pace(depth, np.zeros(1), dimension)
        ratio = np.maximum(radial / tangential, 1e-12)  # nearer to 0, hyp2f1 sees only rounding
        return across**power * hyp2f1(-power, 0.5, dimension / 2, 1 - ratio)

    def graded_depths(self, shallowest: float, step: float = 0.1) -> Array:
        """Return depths through the shell: geometric at the inner edge, and even beyond."""
        count = math.ceil(math.log(self.thickness / shallowest) / step) + 1
        geometric = np.geomspace(shallowest, self.thickness, count)
        even = np.linspace(0, self.thickness, round(20 / step) + 1)[1:]
        switch = int(1 / step)
        depths = np.concatenate(
            [geometric[geometric < even[switch] * (1 - step / 2)], even[switch:]]
        )
        if not self.knots:
            return depths
        # A table may hold a feature that is narrower than any of those steps.
        rows = np.array([0, *self.knots, self.thickness])
        parts = int(np.clip(2000 / step / len(rows), 1, 1 / step))
        between = (rows[:-1] + np.outer(np.arange(parts) / parts, np.diff(rows))).ravel()
        merged = np.union1d(depths, between[between > shallowest])
        return merged[np.r_[np.diff(merged) > 1e-9 * merged[1:], True]]


@dataclass(frozen=True)
class RadialMedium:
    """The coefficients of  w ∂u/∂t = ∇·(w D ∇u),  P = w u.

    The shells touch, run outwards, and one of their edges is ``core_radius``. Beyond the last,
    D = D0 and w = 1. They reach the centre unless the core is a hole: see ``core``.

    If ``aligned``, the tensor is that of the shells divided by their ``pace`` h, which depends on
    the direction. Then w is the radial weight times h^(1−p), and wD is the radial one times h^(−p),
    with p = ``pace_power``. All that takes no direction describes the shells alone.
    """

    dimension: int
    form: Form
    centre: tuple[float, ...]
    core_radius: float
    shells: tuple[Shell, ...]
    aligned: bool = False

    def paced(self, clock: str, gain: float) -> "RadialMedium":
        """Return the medium with its tensor divided by a cloak's clock, and times its gain."""
        shells = self.shells
        if clock != "none":
            if self.singular and self.form == "transformed":
                raise InputError(
                    f'With cloak.clock = "{clock}", dynamics.form = "transformed" gives a singular '
                    "ring an infinite capacity. Set cloak.epsilon above 0, or use another form."
                )
            shells = tuple(shell.of_unit_trace(self.dimension) for shell in shells)
        aligned = clock == "aligned" and not all(shell.uniform for shell in shells)
        return replace(self, shells=tuple(s.rescaled(gain) for s in shells), aligned=aligned)

    @property
    def outer_radius(self) -> float:
        return self.shells[-1].outer if self.shells else self.core_radius

    @property
    def core(self) -> str:
        """What a path meets at ``core_radius``.

        ``absent``: there is no cloak. ``open``: more medium. ``wall``: a reflecting obstacle.
        ``sealed``: a singular ring that nothing crosses. ``trap``: a singular ring where paths end.
        At a singular ring D_φ/D_r grows as 1/depth².
        """
        if not self.shells:
            return "wall" if self.core_radius > 0 else "absent"
        if self.shells[0].inner == 0:
            return "open"
        alpha = alpha_of(self.form)
        return "trap" if alpha is not None and alpha > 0.5 else "sealed"

    @property
    def singular(self) -> bool:
        return self.core in ("sealed", "trap")

    @property
    def pace_power(self) -> float:
        """The power p of the pace h that divides wD. At 0, h changes a path's time only."""
        if not self.aligned:
            return 0.0
        if self.form == "transformed":
            return 1 - self.dimension / 2
        alpha = alpha_of(self.form)
        return 1.0 if alpha is None else alpha

    @property
    def edges(self) -> Array:
        """The radii at which the medium may jump, from the centre or the hole outwards."""
        return np.array([shell.inner for shell in self.shells] + [self.outer_radius])

    def in_units_of(self, length: float) -> "RadialMedium":
        shells = tuple(shell.rescaled(length=length) for shell in self.shells)
        centre = tuple(x / length for x in self.centre)
        return replace(self, centre=centre, core_radius=self.core_radius / length, shells=shells)

    def log_weight(self, shell: int, depth: Array) -> Array:
        """Return ln w at depths in ``shells[shell]``. It is unbounded next to a singular ring."""
        radial, tangential = self.shells[shell].eigenvalues(depth)
        if self.form == "transformed":
            return -0.5 * (np.log(radial) + (self.dimension - 1) * np.log(tangential))
        alpha = alpha_of(self.form)
        if alpha is None:
            return np.zeros_like(radial)
        # w·D_r^(1−α) is continuous across jumps, and changes only through anisotropy.
        outer_value, tail = self._anisotropy_integrals[shell]
        return (alpha - 1) * np.log(radial) + outer_value - (tail(depth) if tail else 0.0)

    @cached_property
    def _anisotropy_integrals(self) -> list[tuple[float, TailIntegral | None]]:
        integrals = []
        value = 0.0
        for shell in reversed(self.shells):
            tail = None if shell.uniform else self._anisotropy_integral(shell)
            integrals.append((value, tail))
            value -= float(tail(0.0)) if tail else 0.0
        return integrals[::-1]

    def _anisotropy_integral(self, shell: Shell) -> TailIntegral:
        alpha = alpha_of(self.form) or 0.0

        def slope(depth: Array) -> Array:
            radial, tangential = shell.eigenvalues(depth)
            k = np.sqrt(tangential / radial)
            # Grouped so that the k² term is exactly 0 at α = ½, however large k is.
            numerator = (k - 1) * ((1 - 2 * alpha) * k + 1)
            return (self.dimension - 1) * numerator / (shell.inner + depth)

        return TailIntegral(slope, shell.thickness, shell.knots)

    def at(self, radius: Array) -> tuple[Array, Array, Array]:
        """Return D_r/D0, D_φ/D0 and ln w at any radii. In a hole they are 1, 1 and 0."""
        radius = np.asarray(radius, dtype=float)
        radial, tangential = np.ones_like(radius), np.ones_like(radius)
        log_weight = np.zeros_like(radius)
        radius = np.maximum(radius, 1e-30 * self.outer_radius)
        for index, shell in enumerate(self.shells):
            inside = (radius > shell.inner) & (radius <= shell.outer)
            depth = radius[inside] - shell.inner
            radial[inside], tangential[inside] = shell.eigenvalues(depth)
            log_weight[inside] = self.log_weight(index, depth)
        return radial, tangential, log_weight

    @property
    def volume(self) -> float:
        """The volume V of the cloak and its core."""
        return self._solid_angle * self.outer_radius**self.dimension / self.dimension

    @property
    def capacity(self) -> float:
        """The capacity C = ∫w over the cloak and its core."""
        if self.core == "trap":
            return math.inf
        return self._solid_angle * sum(map(self._radial_capacity, range(len(self.shells))))

    def _radial_capacity(self, index: int) -> float:
        shell = self.shells[index]

        def integrand(depth: Array) -> Array:
            relative_area = ((shell.inner + depth) / shell.outer) ** (self.dimension - 1)
            weight = np.exp(self.log_weight(index, depth))
            if self.pace_power:
                weight *= shell.mean_pace(depth, 1 - self.pace_power, self.dimension)
            return weight * relative_area / shell.thickness

        mean = float(TailIntegral(integrand, shell.thickness, shell.knots)(0.0))
        return mean * shell.thickness * shell.outer ** (self.dimension - 1)

    @property
    def _solid_angle(self) -> float:
        return 2 * math.pi * (self.dimension - 1)
