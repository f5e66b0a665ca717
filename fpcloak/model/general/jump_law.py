"""The law at a jump of the medium: the limit of a thin layer in which D and U are blended linearly.

With the normal n from side 1 to side 2, P = share·q on each side with one q, and a current
j = q·current runs along the interface. For a particle that reads

    share₂ (D₂n)·∇f₂ − share₁ (D₁n)·∇f₁ + current·∇f = 0

on the backward solution f.
"""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.curves import to_the_left

# Tensors of unit trace that differ by less than this differ only by rounding.
_SAME_SHAPE = 1e-14


def log_share(material: Material, points: Array, normals: Array) -> Array:
    """Return ln(P/q) on one side of a jump: of D_nn^(α−1) e^(−U) if there is an α, else of w."""
    alpha = alpha_of(material.form)
    if alpha is None:
        return material.log_weight(points)
    across = np.einsum("pi,pij,pj->p", normals, material.diffusivity(points), normals)
    return (alpha - 1) * np.log(across) - material.potential(points)


def carries_current(first: Material, second: Material) -> bool:
    """Return whether a current may run between two materials, along their interface."""
    return alpha_of(first.form) is not None and not have_one_shape(first, second)


def have_one_shape(first: Material, second: Material) -> bool:
    """Return whether both tensors are isotropic, or are uniform and multiples of each other."""
    if first.tensor.isotropic and second.tensor.isotropic:
        return True
    if not (first.tensor.uniform and second.tensor.uniform):
        return False
    anywhere = np.zeros((1, first.box.dimension))
    one, other = (side.diffusivity(anywhere)[0] for side in (first, second))
    return bool(np.abs(one / np.trace(one) - other / np.trace(other)).max() < _SAME_SHAPE)


def current(sides: tuple[Material, Material], points: tuple[Array, Array], normals: Array) -> Array:
    """Return the current j/q along an interface in 2D, as a vector in units of side 1's share.

    Along the tangent τ it is  ∫ e^(−U) (α D_nn^(α−1) g_nj dg_τj − d(D_τn D_nn^(α−1))).
    """
    alpha = alpha_of(sides[0].form)
    if alpha is None or not carries_current(*sides):
        return np.zeros_like(normals)
    tangents = to_the_left(normals)
    frame = np.stack([normals, tangents], axis=1)
    first, second = (
        frame @ side.diffusivity(at) @ frame.transpose(0, 2, 1)
        for side, at in zip(sides, points, strict=True)
    )
    rise = sides[1].potential(points[1]) - sides[0].potential(points[0])
    # Along a straight edge between uniform zones, all points have the same answer.
    problems = np.column_stack([first.reshape(-1, 4), second.reshape(-1, 4), rise])
    _, distinct, same = np.unique(problems, axis=0, return_index=True, return_inverse=True)
    along = _through_the_layer(first[distinct], second[distinct], rise[distinct], alpha)[same]
    return (along * first[:, 0, 0] ** (1 - alpha))[:, None] * tangents


def _through_the_layer(first: Array, second: Array, rise: Array, alpha: float) -> Array:
    """Return the current's integral over the blended layer, as ``current`` states it.

    The tensors are in the frame (n, τ), and the potential rises from 0.
    """
    if alpha == 0 and not rise.any():
        return first[:, 0, 1] / first[:, 0, 0] - second[:, 0, 1] / second[:, 0, 0]
    blend, remainder, weights = _layer_quadrature(first, second)
    tensor = np.multiply.outer(remainder, first) + np.multiply.outer(blend, second)
    (nn, nt), (_, tt) = np.moveaxis(tensor, (2, 3), (0, 1))
    (d_nn, d_nt), (_, d_tt) = np.moveaxis(second - first, 0, -1)
    # In 2D, g = k·(D + s I) with s = √det D and k² = 2/(tr D + 2s).
    s = np.sqrt(determinants(tensor))
    d_s = (d_nn * tt + nn * d_tt - 2 * nt * d_nt) / (2 * s)
    k_squared = 2 / (nn + tt + 2 * s)
    d_log_k = -(d_nn + d_tt + 2 * d_s) * k_squared / 4
    noise = k_squared * ((nn + s) * d_nt + nt * (d_tt + d_s)) + 2 * nt * d_log_k
    shear = d_nt + (alpha - 1) * nt * d_nn / nn
    return weights @ (np.exp(-np.outer(blend, rise)) * nn ** (alpha - 1) * (alpha * noise - shear))


def _layer_quadrature(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return the nodes t, 1 − t and weights across the layer, crowded at its steep ends."""
    ratios = np.abs(np.linalg.eigvals(np.linalg.solve(first, second)))
    reach, step = np.abs(np.log(ratios)).max() + 24, 0.7
    logits = np.arange(-reach, reach, step)
    blend, remainder = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
    return blend, remainder, step * blend * remainder
