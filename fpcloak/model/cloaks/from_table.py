"""A radial medium given as a table of r, D_r and D_φ."""

import math
import os
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.profile_file import Row, checked_rows, read_rows
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import Shell

_RADII = ("inner_radius", "outer_radius")
# Radii that differ by less than this, relative to R2, are the same radius rounded twice.
_SAME_RADIUS = 1e-9


@dataclass(frozen=True)
class TableCloak(Cloak):
    """A radial medium from a table of r [length], D_r and D_φ [length²/time].

    A repeated r is a jump. Between rows the values follow monotone cubics.

    Parameters
    ----------
    file
        The path of a CSV file with the columns ``r``, ``D_r`` and ``D_phi``.
    inner_radius
        The radius R1 [length] of what counts as the core. The default is the first row's if that is
        above 0, or else that of the first jump, or else 5/7 of R2.
    outer_radius
        The radius R2 [length] of the cloak. The default is the last row's.
    centre
        The position [length] of the cloak's centre. By default it is the middle of the box.
    gain
        The factor on the diffusivity of the cloak and its core, from 1e-6 to 1e6. ``"matched"``
        asks for the one that restores the mean arrival time without the cloak.
    clock
        What that diffusivity is divided by before the gain: nothing for ``"none"``, D_yy/D0 for
        ``"aligned"``, and tr D/(d D0) in d dimensions for ``"trace"``.
    rows
        The rows (r, D_r, D_φ) themselves, which take precedence over ``file``.
    core_diffusivity
        The diffusivity [length²/time] inside the first row. Without it, the rows must reach r = 0.

    Examples
    --------
    >>> import fpcloak as fp
    >>> cloak = fp.TableCloak(rows=[[0.2, 0.5, 2], [0.3, 1, 1]], core_diffusivity=0.1)
    >>> cloak.inner_radius, cloak.outer_radius
    (0.2, 0.3)
    """

    kind = "table"
    inner_radius: float = field(default=None, kw_only=True)  # type: ignore[assignment]
    outer_radius: float = field(default=None, kw_only=True)  # type: ignore[assignment]
    file: str | os.PathLike[str] | None = None
    _: KW_ONLY
    rows: tuple[Row, ...] = field(default=(), repr=False)
    core_diffusivity: float | None = None
    # The radii that were stated beside ``file``, and so hold for another file too.
    stated_radii: tuple[str, ...] = field(default=(), init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if checks.is_list(self.rows) and not len(self.rows):
            stated = tuple(name for name in _RADII if getattr(self, name) is not None)
            checks.settle(self, stated_radii=stated)
        self._settle_rows()
        radii = [row[0] for row in self.rows]
        if self.outer_radius is None:
            checks.settle(self, outer_radius=radii[-1])
        outer = checks.positive("cloak.outer_radius", self.outer_radius)
        if self.inner_radius is None:
            checks.settle(self, inner_radius=_core_radius(radii, outer))
        super().__post_init__()
        for name in _RADII:
            nearest = min(radii, key=lambda r: abs(r - getattr(self, name)))
            if abs(nearest - getattr(self, name)) < _SAME_RADIUS * outer:
                checks.settle(self, **{name: nearest})
        self._check_coverage(radii[0], radii[-1])

    def _settle_rows(self) -> None:
        if self.file is not None:
            if not isinstance(self.file, str | os.PathLike):
                raise checks.refuse("cloak.file", self.file, "the path of a CSV file")
            checks.settle(self, file=os.fspath(self.file))
        if not checks.is_list(self.rows):
            raise checks.refuse("cloak.rows", self.rows, "a list of [r, D_r, D_phi]")
        if len(self.rows):
            numbered = [(n, checks.vector("cloak.rows", row)) for n, row in enumerate(self.rows, 1)]
            checks.settle(self, rows=checked_rows(numbered, "cloak.rows, row"))
        elif self.file is not None:
            checks.settle(self, rows=read_rows(Path(self.file)))
        else:
            raise InputError('A table cloak needs cloak.file, such as "profile.csv".')

    def _check_coverage(self, first: float, last: float) -> None:
        name = self.file or "cloak.rows"
        if last < self.outer_radius:
            raise InputError(
                f"{name} ends at r = {last:g} and does not cover the cloak, which has "
                f"cloak.outer_radius = {self.outer_radius:g}. Add rows, or lower that radius."
            )
        if first > self.inner_radius:
            raise InputError(
                f"{name} starts at r = {first:g} and does not cover the cloak, which has "
                f"cloak.inner_radius = {self.inner_radius:g}. Add rows, or raise that radius."
            )
        if self.core_diffusivity is None:
            if first > 0:
                raise InputError(
                    f"{name} starts at r = {first:g} and does not cover the core. Add rows from "
                    "r = 0, or set cloak.core_diffusivity."
                )
        elif first == 0:
            raise InputError(f"{name} covers the core already. Remove cloak.core_diffusivity.")
        else:
            core = checks.positive("cloak.core_diffusivity", self.core_diffusivity)
            checks.settle(self, core_diffusivity=core)

    def shells(self, box: Box) -> tuple[Shell, ...]:
        rows = np.array(self.rows) / [1, box.diffusivity, box.diffusivity]
        shells = []
        if self.core_diffusivity is not None:
            core = self.core_diffusivity / box.diffusivity
            shells.append(Shell.isotropic(0.0, self.rows[0][0], core))
        for piece in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) == 0) + 1):
            start, end = float(piece[0, 0]), min(float(piece[-1, 0]), self.outer_radius)
            cut = [self.inner_radius] if start < self.inner_radius < end else []
            if start < end:
                shells += [_interpolated(piece, *span) for span in pairwise([start, *cut, end])]
        return tuple(shells)


def _core_radius(radii: list[float], outer: float) -> float:
    jumps = [r for r, following in pairwise(radii) if r == following]
    return next((r for r in (radii[0], *jumps) if 0 < r < outer), outer * 5 / 7)


def forget_rows(table: dict[str, Any]) -> None:
    """Take the rows out of a ``[cloak]`` table, with the radii that only followed from them."""
    try:
        radii = [float(row[0]) for row in table.pop("rows")]
        outer = table.get("outer_radius", radii[-1])
        implied = {"inner_radius": _core_radius(radii, outer), "outer_radius": radii[-1]}
        for name, radius in implied.items():
            if math.isclose(table.get(name, 0), radius, rel_tol=_SAME_RADIUS):
                del table[name]
    except (LookupError, TypeError, ValueError):  # no rows, or none that could imply a radius
        return


def _interpolated(rows: Array, inner: float, outer: float) -> Shell:
    from scipy.interpolate import PchipInterpolator

    if np.ptp(rows[:, 1:]) == 0:
        return Shell.isotropic(inner, outer, float(rows[0, 1]))
    # Monotone cubics never overshoot, so positive rows give a positive medium.
    depths = rows[:, 0] - inner
    radial, tangential = (PchipInterpolator(depths, rows[:, column]) for column in (1, 2))
    knots = depths[(depths > 0) & (depths < outer - inner)]
    return Shell(inner, outer, lambda depth: (radial(depth), tangential(depth)), tuple(knots))
