"""The schemes with a fixed step read √(D/D0), the symmetric root of a radial tensor, from here."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger
from fpcloak.particles.numerics.vectors import Vector, dot, moved, times

_BUCKETS = 4096
# The flags of a recipe: the formula in place of a table, the formula over its own trace, and
# either of them over the pace of an aligned clock.
_FORMULA, _OVER_TRACE, _OVER_PACE = 1, 2, 4


class NoiseMatrix(NamedTuple):
    """The roots √(D_r/D0) and √(D_φ/D0) of a radial medium, by a formula or from a table.

    A singular core is given D0.

    The formula is D_r = β·(1 − λ/r²) and D_r·D_φ = β², around a uniform core. It needs no table
    look-up, so it vectorises; any medium of that shape gets it, with or without a clock.
    """

    recipe: int
    radial_share: f32  # 1/d: the weight of D_r in tr D/d
    core_squared: f32
    outer_squared: f32
    root_beta: f32
    lambda_: f32
    in_core: f32
    radii: NDArray[np.float32]  # ascending; a jump is a repeated radius
    values: NDArray[np.float32]  # [row][radial, tangential]
    buckets: NDArray[np.int32]  # the last row below each of equal steps in radius

    @classmethod
    def of(cls, medium: RadialMedium) -> "NoiseMatrix":
        """Tabulate the roots of a radial medium's tensor, and fit the formula if it can."""
        rows = [[0.0, 1, 1], [medium.edges[0], 1, 1]]
        for shell in medium.shells:
            ends = [1e-7 * shell.thickness, shell.thickness]
            depths = np.array(ends) if shell.uniform else shell.graded_depths(ends[0], 0.01)
            radii = shell.inner + np.r_[0, depths[1:]]
            rows += np.column_stack([radii, *np.sqrt(shell.eigenvalues(depths))]).tolist()
        table = np.array([*rows, [medium.outer_radius, 1, 1], [1e30, 1, 1]], dtype=f32)
        steps = np.arange(_BUCKETS + 1) * medium.outer_radius / _BUCKETS
        buckets = np.maximum(np.searchsorted(table[:, 0], steps * (1 - 1e-6)) - 1, 0)
        recipe, *formula = _fit_formula(medium) or (0, 1, 0, 1)
        root_beta, lambda_, in_core = map(f32, formula)
        return cls(
            recipe | _OVER_PACE * medium.aligned,
            f32(1 / medium.dimension),
            f32(medium.core_radius**2),
            f32(medium.outer_radius**2 if medium.shells else 0),
            root_beta,
            lambda_,
            in_core,
            table[:, 0].copy(),
            table[:, 1:].copy(),
            buckets.astype(np.int32),
        )


def _fit_formula(medium: RadialMedium) -> tuple[int, float, float, float] | None:
    """Fit the formula of ``NoiseMatrix`` to a medium, and return None if it does not fit.

    The result is the recipe, √β (or under a clock √gain), λ, and the root of D/D0 in the core.
    """
    if not medium.shells:
        return _FORMULA, 1.0, 0.0, 1.0
    *core, annulus = medium.shells
    if annulus.inner != medium.core_radius or len(core) > 1 or (core and not core[0].uniform):
        return None
    depths = np.linspace(0, annulus.thickness, 200)[1:]
    radial, tangential = annulus.eigenvalues(depths)
    lambda_ = annulus.outer**2 * (1 - np.sqrt(radial[-1] / tangential[-1]))
    fitted = 1 - lambda_ / (annulus.inner + depths) ** 2
    if not np.allclose(fitted, np.sqrt(radial / tangential), rtol=1e-8, atol=0):
        return None
    in_core = np.sqrt(core[0].eigenvalues(np.zeros(1))[0][0]) if core else 1.0
    mean = (radial + (medium.dimension - 1) * tangential) / medium.dimension
    for recipe, level in ((_FORMULA, np.sqrt(radial * tangential)), (_FORMULA | _OVER_TRACE, mean)):
        if np.allclose(level, level[-1], rtol=1e-8, atol=0):
            return recipe, np.sqrt(level[-1]), lambda_, in_core
    return None


@inlined
def noise_eigenvalues(noise: NoiseMatrix, offset: Vector, recipe: int) -> tuple[f32, f32, f32]:
    """Return √(D_r/D0), √(D_φ/D0) and 1/r² at an offset from the cloak's centre."""
    squared = larger(dot(offset, offset), f32(1e-18))
    if recipe & _FORMULA:
        radial, tangential, inverse_square = _by_formula(noise, squared, recipe)
    else:
        radial, tangential, inverse_square = _from_table(noise, squared)
    if recipe & _OVER_PACE:
        x, y, z = offset
        along_y = (radial * y) ** 2 + tangential**2 * (x * x + z * z + f32(1e-18))
        mean = _mean_square(noise, radial, tangential)
        factor = np.sqrt(mean * (dot(offset, offset) + f32(1e-18)) / along_y)
        return factor * radial, factor * tangential, inverse_square
    return radial, tangential, inverse_square


@inlined
def _mean_square(noise: NoiseMatrix, radial: f32, tangential: f32) -> f32:
    """Return tr D/(d D0), the mean eigenvalue, from the radial and tangential roots."""
    return noise.radial_share * radial**2 + (f32(1) - noise.radial_share) * tangential**2


@inlined
def _by_formula(noise: NoiseMatrix, squared: f32, recipe: int) -> tuple[f32, f32, f32]:
    """Return the radial and tangential roots and 1/r², from the formula at r² = ``squared``."""
    excess = larger(squared - noise.lambda_, f32(1e-8) * squared)
    inverse = f32(1) / np.sqrt(excess * squared)
    scale = noise.root_beta * inverse
    if recipe & _OVER_TRACE:
        scale = noise.root_beta / np.sqrt(_mean_square(noise, excess, squared))
    inside = squared < noise.outer_squared
    in_annulus = inside & (squared > noise.core_squared)
    uniform = noise.in_core if inside else f32(1)
    return (
        scale * excess if in_annulus else uniform,
        scale * squared if in_annulus else uniform,
        (inverse * excess) * inverse,
    )


@inlined
def _from_table(noise: NoiseMatrix, squared: f32) -> tuple[f32, f32, f32]:
    """Return the radial and tangential roots and 1/r², from the table at r² = ``squared``."""
    if squared >= noise.outer_squared:
        return f32(1), f32(1), f32(1) / squared
    radius = np.sqrt(squared)
    row = noise.buckets[int(np.sqrt(squared / noise.outer_squared) * _BUCKETS)]
    while noise.radii[row + 1] < radius:
        row += 1
    share = (radius - noise.radii[row]) / (noise.radii[row + 1] - noise.radii[row])
    values = noise.values
    return (
        values[row, 0] + share * (values[row + 1, 0] - values[row, 0]),
        values[row, 1] + share * (values[row + 1, 1] - values[row, 1]),
        f32(1) / squared,
    )


@inlined
def stretched(
    vector: Vector, offset: Vector, radial: f32, tangential: f32, inverse_square: f32
) -> Vector:
    """Return a vector times the symmetric matrix with these two eigenvalues.

    ``radial`` acts along ``offset`` and ``tangential`` across it. ``inverse_square`` is
    1/|offset|².
    """
    along = (radial - tangential) * dot(vector, offset) * inverse_square
    return moved(times(tangential, vector), along, offset)
