"""The built-in cloaks. A cloak only has to describe its shells."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.shells import Shell

PAPER_RADII = (0.25, 0.35)  # in units of L
MAX_LAYERS = 200
CLOCKS = ("none", "aligned", "trace")


@dataclass(frozen=True)
class Cloak(ABC):
    """The base of all cloaks: a core of radius R1 inside a cloak of radius R2 [length].

    ``centre`` defaults to the middle of the box. ``gain`` multiplies the tensor of the cloak and
    its core; ``"matched"`` asks for the gain that restores the free mean arrival time.
    Before that, ``clock`` divides it by D_yy/D0 (``"aligned"``) or by tr D/(d D0) (``"trace"``).
    """

    kind: ClassVar[str]
    inner_radius: float
    outer_radius: float
    _: KW_ONLY
    centre: tuple[float, ...] = ()
    gain: float | str = 1.0
    clock: str = "none"

    def __post_init__(self) -> None:
        self._settle_radii()
        checks.settle(self, centre=checks.vector("cloak.centre", self.centre))
        checks.settle(self, clock=checks.choice("cloak.clock", self.clock, CLOCKS))
        if isinstance(self.gain, str):
            checks.settle(self, gain=checks.choice("cloak.gain", self.gain, ("matched",)))
        else:
            checks.settle(self, gain=checks.number("cloak.gain", self.gain, 1e-6, 1e6))

    def _settle_radii(self) -> None:
        inner = checks.positive("cloak.inner_radius", self.inner_radius)
        outer = checks.positive("cloak.outer_radius", self.outer_radius)
        if inner >= outer:
            raise InputError(
                f"cloak.inner_radius = {inner:g} must be below cloak.outer_radius = {outer:g}."
            )
        checks.settle(self, inner_radius=inner, outer_radius=outer)

    @abstractmethod
    def shells(self, box: Box) -> tuple[Shell, ...]:
        """Return the shells from the inside out, without the gain. A singular core has none."""

    def has_hole(self, box: Box) -> bool:
        """Return whether the core lacks a medium, as behind a singular ring or in an obstacle."""
        shells = self.shells(box)
        return shells[0].inner > 0 if shells else self.inner_radius > 0


@dataclass(frozen=True)
class _PowerMapCloak(Cloak):
    """A cloak from the map rⁿ = β ρⁿ + λ, which takes ρ = ε to R1 and leaves R2 in place."""

    epsilon: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        epsilon = checks.number("cloak.epsilon", self.epsilon, low=0)
        if epsilon >= self.outer_radius or 0 < epsilon < 1e-12 * self.outer_radius:
            wanted = f"0, or from 1e-12 R2 to just below R2 = {self.outer_radius:g}"
            raise checks.refuse("cloak.epsilon", epsilon, wanted)
        checks.settle(self, epsilon=epsilon)

    @abstractmethod
    def power(self, dimension: int) -> int:
        """Return the exponent n of the map rⁿ = β ρⁿ + λ in this dimension."""

    def map(self, free_radius: Array, dimension: int = 2) -> Array:
        """Return the radius r = f(ρ) [length] to which the map takes each radius of free space.

        Parameters
        ----------
        free_radius
            One radius ρ [length] or an array of them.
        dimension
            The dimension of the box, which matters only for ``VolumeCloak``.

        Examples
        --------
        >>> import fpcloak as fp
        >>> fp.LinearCloak(0.2, 0.4).map([0, 0.2, 0.4]).round(3)
        array([0.2, 0.3, 0.4])
        """
        rho, n = np.asarray(free_radius, dtype=float), self.power(dimension)
        spread = self._beta(n) * np.maximum(rho**n - self.epsilon**n, 0)
        r = np.where(rho < self.outer_radius, (self.inner_radius**n + spread) ** (1 / n), rho)
        if self.epsilon > 0:
            r = np.where(rho < self.epsilon, rho * self.inner_radius / self.epsilon, r)
        return r

    def _beta(self, n: int) -> float:
        outer = self.outer_radius**n
        return (outer - self.inner_radius**n) / (outer - self.epsilon**n)

    def shells(self, box: Box) -> tuple[Shell, ...]:
        n, inner = self.power(box.dimension), self.inner_radius
        beta = self._beta(n)

        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            excess = inner**n * np.expm1(n * np.log1p(depth / inner))  # rⁿ − R1ⁿ
            stretch = (inner + depth) / (self.epsilon**n + excess / beta) ** (1 / n)  # r/ρ
            return (beta / stretch ** (n - 1)) ** 2, stretch**2

        annulus = Shell(inner, self.outer_radius, eigenvalues)
        if self.epsilon == 0:
            return (annulus,)
        return Shell.isotropic(0.0, inner, (inner / self.epsilon) ** 2), annulus


class NonlinearCloak(_PowerMapCloak):
    """The paper's cloak, from the map r² = β ρ² + λ that takes ε to R1 and leaves R2 in place.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    epsilon
        The radius ε [length] of the ball of free space that the map stretches into the core. It is
        below R2. At 0 the cloak is singular, and its core has no medium.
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
    >>> cloak = fp.NonlinearCloak(0.25, 0.35, epsilon=0.05)
    >>> cloak.map([0.05, 0.35]).round(3)
    array([0.25, 0.35])
    """

    kind = "nonlinear"

    def power(self, dimension: int) -> int:
        return 2


class LinearCloak(_PowerMapCloak):
    """Pendry's cloak, from the map r = β ρ + λ that takes ε to R1 and leaves R2 in place.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    epsilon
        The radius ε [length] of the ball of free space that the map stretches into the core. It is
        below R2. At 0 the cloak is singular, and its core has no medium.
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
    >>> fp.Case(cloak=fp.LinearCloak(0.2, 0.3, centre=[0.1, 0])).centre
    (0.1, 0.0)
    """

    kind = "linear"

    def power(self, dimension: int) -> int:
        return 1


class VolumeCloak(_PowerMapCloak):
    """The cloak whose map has a constant det J: the paper's in 2D, and r³ = β ρ³ + λ in 3D.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    epsilon
        The radius ε [length] of the ball of free space that the map stretches into the core. It is
        below R2. At 0 the cloak is singular, and its core has no medium.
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
    >>> fp.VolumeCloak(0.25, 0.35).map([0, 0.2], dimension=3).round(3)
    array([0.25 , 0.275])
    """

    kind = "volume"

    def power(self, dimension: int) -> int:
        return dimension


@dataclass(frozen=True)
class LayeredCloak(NonlinearCloak):
    """The paper's cloak, built from pairs of isotropic shells of equal thickness.

    The arithmetic and harmonic means of a pair are D_φ and D_r at its middle. The slow shell is the
    inner one.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    epsilon
        The ε [length] of the ``NonlinearCloak`` that is imitated, at most R1. At 0 the core has the
        diffusivity D0.
    layers
        The number of pairs of shells, from 1 to 200.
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
    >>> fp.Case(cloak=fp.LayeredCloak(0.25, 0.35, layers=4), form="fick").cloak.layers
    4
    """

    kind = "layered"
    layers: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, layers=checks.whole("cloak.layers", self.layers, 1, MAX_LAYERS))
        if self.epsilon > self.inner_radius:
            raise InputError(
                "Isotropic layers cannot make D_r exceed D_φ. "
                "Keep cloak.epsilon at or below cloak.inner_radius."
            )

    def shells(self, box: Box) -> tuple[Shell, ...]:
        *core, annulus = super().shells(box)
        edges = np.linspace(annulus.inner, annulus.outer, 2 * self.layers + 1)
        radial, tangential = annulus.eigenvalues(edges[1::2] - annulus.inner)
        fast = tangential + np.sqrt(tangential * np.maximum(tangential - radial, 0))
        values = np.column_stack([radial * tangential / fast, fast]).ravel().tolist()
        layers = zip(pairwise(edges.tolist()), values, strict=True)
        return (
            *(core or [Shell.isotropic(0.0, annulus.inner, 1.0)]),
            *(Shell.isotropic(inner, outer, value) for (inner, outer), value in layers),
        )


class Obstacle(Cloak):
    """A bare reflecting disc or ball, with no cloak around it.

    Parameters
    ----------
    inner_radius
        Its radius [length].
    centre
        The position [length] of its centre. By default it is the middle of the box.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.Case(cloak=fp.Obstacle(0.25)).cloak.kind
    'obstacle'
    """

    kind = "obstacle"

    def __init__(self, inner_radius: float, *, centre: tuple[float, ...] = ()) -> None:
        radius = checks.positive("cloak.inner_radius", inner_radius)
        super().__init__(radius, radius, centre=centre)

    def _settle_radii(self) -> None:
        """Do nothing, since the constructor has checked the one radius."""

    def shells(self, box: Box) -> tuple[Shell, ...]:
        return ()


class NoCloak(Cloak):
    """The absence of a cloak, for a case that would otherwise get the paper's.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.Case().cloak.kind, fp.Case(cloak=fp.NoCloak()).cloak.kind
    ('nonlinear', 'none')
    """

    kind = "none"

    def __init__(self) -> None:
        super().__init__(0.0, 0.0)

    def _settle_radii(self) -> None:
        """Do nothing, since there are no radii to check."""

    def shells(self, box: Box) -> tuple[Shell, ...]:
        return ()


def hiding_epsilon(core_diffusivity: float, inner_radius: float, diffusivity: float = 1.0) -> float:
    """Return the ε [length] whose regularised cloak hides a core, from D_core = D0 R1²/ε².

    Parameters
    ----------
    core_diffusivity
        The diffusivity D_core [length²/time] of the core.
    inner_radius
        The radius R1 [length] of the core.
    diffusivity
        The diffusivity D0 [length²/time] of the box.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.hiding_epsilon(core_diffusivity=4, inner_radius=0.25)
    0.125
    """
    core = checks.positive("cloak.core_diffusivity", core_diffusivity)
    ratio = checks.positive("box.diffusivity", diffusivity) / core
    return checks.positive("cloak.inner_radius", inner_radius) * math.sqrt(ratio)
