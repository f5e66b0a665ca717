"""Radial media given as Python functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import Shell
from fpcloak.model.fields.functions import CheckedFunction

type Function = Callable[[Any], Any]

# Closer to a singular ring than this, relative to its radius, r − R1 is mostly rounding error,
# so the medium continues as a power of the depth.
_RESOLVED = 1e-7


def _evaluate(name: str, function: Function, x: Array) -> Array:
    """Call a user's function, which may take arrays or only single numbers."""
    x = np.asarray(x, dtype=float)
    values = CheckedFunction(f"cloak.{name}", function)(x.reshape(-1, 1)).reshape(x.shape)
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        raise InputError(
            f"cloak.{name}({x[wrong][0]:g}) is {values[wrong][0]:g}. It must be finite and > 0."
        )
    return values


@dataclass(frozen=True)
class _FunctionCloak(Cloak):
    kind = "python"
    jumps: tuple[float, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        jumps = tuple(sorted(checks.vector("cloak.jumps", self.jumps)))
        if jumps and not 0 < jumps[0] <= jumps[-1] <= self.outer_radius:
            raise checks.refuse("cloak.jumps", jumps, "above 0 and at most cloak.outer_radius")
        checks.settle(self, jumps=jumps)
        for shell in self.shells(Box()):
            _check_continuous(shell)

    def _edges(self, singular: bool) -> list[float]:
        edges = sorted({0.0, self.inner_radius, *self.jumps, self.outer_radius})
        return [r for r in edges if r >= self.inner_radius or not singular]


def _check_continuous(shell: Shell) -> None:
    """Refuse an unstated jump, which no mesh would follow."""
    depth = shell.thickness * np.linspace(0.002, 1, 500)
    for _ in range(4):
        eigenvalues = np.array(shell.eigenvalues(depth))
        if eigenvalues.min() <= 0:
            raise InputError(
                f"The cloak's diffusivity is 0 between r = {shell.inner:g} and {shell.outer:g}. "
                "It may vanish only at cloak.inner_radius, as a singular ring."
            )
        change = np.abs(np.diff(np.log(eigenvalues))).max(axis=0)
        steepest = int(change.argmax())
        depth = np.linspace(depth[steepest], depth[steepest + 1], 100)
    if change.max() > 1e-3:
        raise InputError(
            f"The cloak's diffusivity jumps at r = {shell.inner + depth[0]:.8g}. "
            "List that radius in cloak.jumps."
        )


@dataclass(frozen=True)
class ProfileCloak(_FunctionCloak):
    """A radial medium whose diffusivities are Python functions of the radius, from 0 to R2.

    If D_φ/D_r grows as 1/(r − R1)², as it does for a map that opens a hole, R1 is a singular ring
    and the core is left out. The functions may take arrays or single numbers.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    radial
        The function D_r(r) [length²/time], for diffusion along the radius.
    tangential
        The function D_φ(r) [length²/time], for diffusion round the centre.
    centre
        The position [length] of the cloak's centre. By default it is the middle of the box.
    gain
        The factor on the diffusivity of the cloak and its core, from 1e-6 to 1e6. ``"matched"``
        asks for the one that restores the mean arrival time without the cloak.
    clock
        What that diffusivity is divided by before the gain: nothing for ``"none"``, D_yy/D0 for
        ``"aligned"``, and tr D/(d D0) in d dimensions for ``"trace"``.
    jumps
        The radii [length] other than R1 and R2 at which either function jumps.

    Examples
    --------
    >>> import fpcloak as fp
    >>> stepped = fp.ProfileCloak(
    ...     0.1, 0.3, lambda r: 1 if r < 0.2 else 0.2, lambda r: 1 + 5 * r, jumps=[0.2]
    ... )
    >>> stepped.jumps
    (0.2,)
    """

    radial: Function
    tangential: Function

    def _pair(self, r: Array) -> Array:
        return np.array([_evaluate(n, getattr(self, n), r) for n in ("radial", "tangential")])

    def _ring_powers(self) -> Array | None:
        """Return the powers of the depth that D_r and D_φ follow at a singular R1, or None."""
        near, far = self._pair(self.inner_radius * (1 + _RESOLVED * np.array([1, 2]))).T
        if min(near.min(), far.min()) <= 0:
            return None
        powers = np.round(np.log2(far / near), 4)
        if np.abs(powers).max() < 0.05:
            return None
        if abs(powers[0] - powers[1] - 2) > 1e-3:
            raise InputError(
                "At cloak.inner_radius the medium is singular, but D_φ/D_r does not grow as "
                "1/(r − R1)². No other singular ring is supported: keep both finite and above 0."
            )
        return np.array([powers[0], powers[0] - 2])

    def shells(self, box: Box) -> tuple[Shell, ...]:
        powers = self._ring_powers()
        return tuple(
            self._shell(inner, outer, box, powers if inner == self.inner_radius else None)
            for inner, outer in pairwise(self._edges(singular=powers is not None))
        )

    def _shell(self, inner: float, outer: float, box: Box, powers: Array | None) -> Shell:
        # Stay off the edges, where the function may already give the other side of a jump.
        nearest = _RESOLVED * inner if powers is not None else 1e-13 * outer

        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            r = np.clip(inner + depth, inner + nearest, outer * (1 - 1e-13))
            radial, tangential = self._pair(r) / box.diffusivity
            if powers is None:
                return radial, tangential
            closeness = depth / (r - inner)
            return radial * closeness ** powers[0], tangential * closeness ** powers[1]

        return Shell(inner, outer, eigenvalues)


@dataclass(frozen=True)
class MapCloak(_FunctionCloak):
    """The cloak that follows from a radial map, given as a Python function.

    Parameters
    ----------
    inner_radius
        The radius R1 [length] of the core.
    outer_radius
        The radius R2 [length] of the cloak, which may not touch a wall.
    map
        The increasing function r = f(ρ) [length] of the radius in free space, with f(R2) = R2. f(0)
        is R1 for a singular cloak, and otherwise 0.
    centre
        The position [length] of the cloak's centre. By default it is the middle of the box.
    gain
        The factor on the diffusivity of the cloak and its core, from 1e-6 to 1e6. ``"matched"``
        asks for the one that restores the mean arrival time without the cloak.
    clock
        What that diffusivity is divided by before the gain: nothing for ``"none"``, D_yy/D0 for
        ``"aligned"``, and tr D/(d D0) in d dimensions for ``"trace"``.
    jumps
        The radii r [length] other than R1 at which the map has a kink.

    Examples
    --------
    >>> import fpcloak as fp
    >>> cubic = fp.MapCloak(0.25, 0.35, lambda rho: 0.25 + 0.1 * (rho / 0.35) ** 3)
    >>> cubic.map(0)
    0.25
    """

    map: Function

    def _radius(self, rho: Array | float) -> Array:
        return _evaluate("map", self.map, np.asarray(rho))

    def shells(self, box: Box) -> tuple[Shell, ...]:
        from scipy.optimize import brentq

        outer = self.outer_radius
        radii = self._radius(np.linspace(0, outer, 2001))
        singular = math.isclose(radii[0], self.inner_radius, rel_tol=1e-9)
        if not (singular or radii[0] == 0) or not math.isclose(radii[-1], outer, rel_tol=1e-9):
            raise InputError(
                f"cloak.map takes 0 to {radii[0]:g} and R2 to {radii[-1]:g}. It must take 0 to 0 "
                "or to cloak.inner_radius, and leave cloak.outer_radius in place."
            )
        if np.any(np.diff(radii) < 0):
            raise InputError("cloak.map must increase with ρ, or it would fold space.")
        edges = self._edges(singular)
        kinks = [
            brentq(lambda rho, r=r: self._radius(rho) - r, 0, outer, xtol=1e-16 * outer)
            for r in edges[1:-1]
        ]
        spans = zip(pairwise(edges), pairwise([0.0, *kinks, outer]), strict=True)
        return tuple(self._shell(*radii, *free_radii) for radii, free_radii in spans)

    def _shell(self, inner: float, outer: float, start: float, end: float) -> Shell:
        from scipy.interpolate import make_interp_spline

        # ln(ρ − start) against ln(depth) is smooth, even where the map is flat at a ring.
        even = np.linspace(0.05, 1, 400)
        offsets = (end - start) * np.r_[np.geomspace(1e-9, 0.05, 300, endpoint=False), even]
        depths = self._radius(start + offsets) - self._radius(start)
        usable = depths > _RESOLVED * min(outer, 100 * (outer - inner))
        log_depths = np.log(depths[usable])
        if np.any(np.diff(log_depths) <= 0):
            raise InputError("cloak.map must increase strictly with ρ.")
        inverse = make_interp_spline(log_depths, np.log(offsets[usable]), k=5)

        def eigenvalues(depth: Array) -> tuple[Array, Array]:
            log_depth = np.log(np.maximum(depth, 1e-60 * outer))
            resolved = np.maximum(log_depth, log_depths[0])
            power = inverse(resolved, 1)
            offset = np.exp(inverse(resolved) + power * (log_depth - resolved))
            depth = np.exp(log_depth)
            return (depth / (power * offset)) ** 2, ((inner + depth) / (start + offset)) ** 2

        return Shell(inner, outer, eigenvalues)
