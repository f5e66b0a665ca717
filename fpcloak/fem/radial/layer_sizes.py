"""Choose how thick the layers of cells in a cloak should be."""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.meshes.sizing import BULK_SIZE, Sizing
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.model.cloaks.shells import Shell

# Layers follow the rows of a table only if it has this few.
_FOLLOWED_KNOTS = 24


def chart_offset(shell: Shell) -> float:
    """Return a δ0 such that a regular shell's tensor varies gently in ln(depth + δ0)."""
    depth = shell.thickness * 0.5 ** np.arange(90.0, -1, -1)
    logs = np.log(shell.eigenvalues(depth))
    changed = np.abs(logs - logs[:, :1]).max(axis=0) > 0.5
    return min(shell.inner, depth[changed.argmax()]) if changed.any() else shell.inner


def layer_depths(coefficients: ShellCoefficients, sizing: Sizing, index: int) -> Array:
    """Return the depths that bound the layers of a shell. The central shell starts above 0."""
    shell = coefficients.medium.shells[index]
    if shell.inner == 0 and (shell.uniform or index < coefficients.cut_shell):
        return np.array([shell.thickness])
    mine = coefficients.sampling.shell == index
    depth, width = coefficients.sampling.depth[mine], coefficients.sampling.width[mine]
    ends = np.r_[0.0, np.cumsum(width)]
    layers = np.r_[0.0, np.cumsum(_layers_per_interval(coefficients, sizing, index))]
    fixed = [0.0, shell.thickness]
    if len(shell.knots) <= _FOLLOWED_KNOTS:
        fixed += shell.knots
    if shell.inner == 0:
        radial, tangential = shell.eigenvalues(depth[:1])
        # At an anisotropic centre u is a fractional power of r, which needs more layers.
        share = 1e-2 if math.isclose(radial[0], tangential[0], rel_tol=1e-3) else 1e-4
        centre = shell.thickness * (share * sizing.scale**4) ** (1 / sizing.scaled.dimension)
        fixed[0] = min(centre, *(knot / 2 for knot in fixed[1:]))
    elif index == coefficients.cut_shell and (
        coefficients.medium.singular or coefficients.cut_depth > 10 * chart_offset(shell)
    ):
        fixed.append(coefficients.cut_depth)
    fixed = sorted(fixed)
    depths = [fixed[0]]
    for end in fixed[1:]:
        low, high = np.interp([depths[-1], end], ends, layers).tolist()
        levels = np.linspace(low, high, max(1, math.ceil(high - low - 0.1)) + 1)[1:-1]
        depths += [*np.interp(levels, layers, ends), end]
    return np.array(depths)


def shared_layer_depths(cloaks: Sequence[ShellCoefficients], sizing: Sizing, index: int) -> Array:
    """Return the depths of layers that are nowhere thicker than any of the cloaks asks."""
    wanted = [layer_depths(cloak, sizing, index) for cloak in cloaks]
    if len(wanted) == 1:
        return wanted[0]
    depths = [wanted[0][-1]]
    while deeper := [own for own in wanted if own[0] < depths[-1]]:
        depths.append(max(_one_layer_down(own, depths[-1]) for own in deeper))
    return np.array(depths[::-1])


def _one_layer_down(depths: Array, start: float) -> float:
    """Return the depth one layer below ``start``, or the lowest if little more is left."""
    numbers = np.arange(len(depths))
    number = float(np.interp(start, depths, numbers)) - 1
    return float(np.interp(number if number > 0.2 else 0, numbers, depths))


def _layers_per_interval(coefficients: ShellCoefficients, sizing: Sizing, index: int) -> Array:
    """Return how many layers each sampled interval of a shell needs, as a real number.

    Layers go where the medium or the solution changes, in so far as that radius matters.
    """
    grid, scaled = coefficients.sampling, sizing.scaled
    mine = grid.shell == index
    shell = coefficients.medium.shells[index]
    radial, tangential, width = grid.radial[mine], grid.tangential[mine], grid.width[mine]
    singular = index == 0 and coefficients.medium.singular
    offset = 0.0 if singular else chart_offset(shell)
    source_radius = scaled.source_radius
    # A front that starts on the cloak's edge reaches into it at once.
    touched = scaled.case.source.kind == "uniform" or source_radius < scaled.radial.outer_radius
    touched |= coefficients.is_filled
    changes = [
        width / (grid.depth[mine] + offset) / 2,
        width * np.sqrt(tangential / radial) / grid.radius[mine] / (1.3 * sizing.angle),
        width / np.sqrt(radial) / (sizing.front_size() if touched else 0.8 * BULK_SIZE),
        np.gradient(np.log(radial)) / 1.5,
        np.gradient(np.log(tangential)) / 1.5,
        np.gradient(grid.log_weight[mine]) / 2,
    ]
    layers = np.max(np.abs(changes), axis=0)
    importance = np.maximum(coefficients.energy_inside[mine], grid.radius[mine] > source_radius)
    if index <= coefficients.cut_shell:
        deep = (index < coefficients.cut_shell) | (grid.depth[mine] < coefficients.cut_depth)
        importance = np.where(deep, 0.0, importance)
    mass = coefficients.mass_share[mine] / layers
    importance = np.maximum(importance, np.where(mass > 100 * coefficients.negligible, mass, 0))
    # The error of a layer goes roughly as its importance times the tenth power of its size.
    return np.minimum(layers, 3) * np.minimum(importance, 1) ** 0.1 / sizing.scale + 1e-9
