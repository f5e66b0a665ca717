"""Fields of symmetric tensors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.model.fields.scalars import Constant, Field


class Tensor(ABC):
    """A diffusivity [length²/time] at points [point][axis], in the case's units."""

    uniform = False
    isotropic = False

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Return D_ij at each point, as [point][i][j]."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """Return ∂_k D_ij at each point, as [point][i][j][k]."""

    def ito_weight(self, points: Array) -> Array | None:
        """Return a weight w that makes wD free of divergence, or None if none is known."""
        return None


class ComponentTensor(Tensor):
    """A tensor made of scalar fields: one if it is isotropic, else its upper triangle by rows."""

    def __init__(self, components: Sequence[Field]) -> None:
        self.components = tuple(components)
        self.uniform = all(field.constant is not None for field in components)
        self.isotropic = len(components) == 1

    @classmethod
    def constant(cls, matrix: Array) -> "ComponentTensor":
        if np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix))):
            return cls([Constant(float(matrix[0, 0]))])
        return cls([Constant(float(entry)) for entry in matrix[np.triu_indices(len(matrix))]])

    def __call__(self, points: Array) -> Array:
        return self._assembled([field(points) for field in self.components], points.shape[1])

    def gradient(self, points: Array) -> Array:
        slopes = [field.gradient(points) for field in self.components]
        return self._assembled(slopes, points.shape[1])

    def _assembled(self, entries: list[Array], dimension: int) -> Array:
        count, *rest = entries[0].shape
        matrix = np.zeros((count, dimension, dimension, *rest))
        if self.isotropic:
            for axis in range(dimension):
                matrix[:, axis, axis] = entries[0]
            return matrix
        for row, column, entry in zip(*np.triu_indices(dimension), entries, strict=True):
            matrix[:, row, column] = matrix[:, column, row] = entry
        return matrix


def components(quantity: Any) -> tuple[Field, ...]:
    """Return the scalar fields of a scalar, a vector or a tensor. A cloak's tensor has none."""
    if isinstance(quantity, Field):
        return (quantity,)
    return quantity if isinstance(quantity, tuple) else getattr(quantity, "components", ())


def mapped(change: Callable[[Field], Field], quantity: Any) -> Any:
    """Return a scalar, a vector or a tensor with each of its ``components`` changed."""
    changed = tuple(map(change, components(quantity)))
    if changed == components(quantity):
        return quantity
    if isinstance(quantity, Tensor):
        return ComponentTensor(changed)
    return changed if isinstance(quantity, tuple) else changed[0]


def determinants(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0].copy()
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    first, second, third = np.moveaxis(matrices, -2, 0)
    return (first * np.cross(second, third)).sum(axis=-1)


def adjugates(matrices: Array) -> Array:
    """Return det M · M⁻¹ for each matrix M. LAPACK is slow on many small matrices."""
    if matrices.shape[-1] == 1:
        return np.ones_like(matrices)
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
        return np.stack([d, -b, -c, a], axis=-1).reshape(matrices.shape)
    rows = np.moveaxis(matrices, -2, 0)
    return np.stack([np.cross(rows[k - 2], rows[k - 1]) for k in range(3)], axis=-1)


def congruent(outer: Array, symmetric: Array) -> Array:
    """Return A S Aᵀ for each pair of matrices. NumPy's product is slow on many 2 × 2 ones."""
    if outer.shape[-1] != 2:
        return outer @ symmetric @ outer.swapaxes(-1, -2)
    (a, b), (c, d) = np.moveaxis(outer, (-2, -1), (0, 1))
    (xx, xy), (_, yy) = np.moveaxis(symmetric, (-2, -1), (0, 1))
    first, second = a * xx + b * xy, a * xy + b * yy
    mixed, last = first * c + second * d, (c * xx + d * xy) * c + (c * xy + d * yy) * d
    return np.stack([first * a + second * b, mixed, mixed, last], axis=-1).reshape(outer.shape)


def is_positive(matrices: Array) -> Flags:
    """Return whether each symmetric matrix is finite and positive definite, by its minors."""
    with np.errstate(all="ignore"):
        minors = [matrices[:, 0, 0], determinants(matrices[:, :2, :2]), determinants(matrices)]
    return np.isfinite(matrices).all(axis=(1, 2)) & (np.min(minors, axis=0) > 0)


def noise_and_its_change(tensor: Array, change: Array) -> tuple[Array, Array]:
    """Return g = √(2D), and dg for changes dD [point][i][j][change], from g dg + dg g = 2 dD."""
    eigenvalues, axes = np.linalg.eigh(2 * tensor)
    roots, transposed = np.sqrt(eigenvalues), axes.transpose(0, 2, 1)
    in_axes = transposed[:, None] @ np.moveaxis(2 * change, -1, 1) @ axes[:, None]
    in_axes /= (roots[:, :, None] + roots[:, None, :])[:, None]
    noise_change = axes[:, None] @ in_axes @ transposed[:, None]
    return (axes * roots[:, None, :]) @ transposed, np.moveaxis(noise_change, 1, -1)


def square_roots(tensors: Array) -> Array:
    """Return the symmetric square root of each tensor, or NaN where it is not positive."""
    dimension, good = tensors.shape[1], is_positive(tensors)
    tensors = np.where(good[:, None, None], tensors, np.eye(dimension))
    if dimension == 2:
        root = np.sqrt(determinants(tensors))[:, None, None]
        roots = (tensors + root * np.eye(2)) / np.sqrt(
            tensors[:, :1, :1] + tensors[:, 1:, 1:] + 2 * root
        )
    elif not tensors[:, *np.triu_indices(3, 1)].any():
        roots = np.sqrt(tensors)
    else:
        eigenvalues, axes = np.linalg.eigh(tensors)
        roots = (axes * np.sqrt(eigenvalues)[:, None]) @ axes.transpose(0, 2, 1)
    return np.where(good[:, None, None], roots, np.nan)


def inverses(matrices: Array) -> Array:
    return adjugates(matrices) / determinants(matrices)[..., None, None]
