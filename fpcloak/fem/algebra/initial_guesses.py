"""Make first guesses for an iterative solver, from the solutions that it has seen."""

from collections.abc import Callable

import numpy as np

from fpcloak.arrays import Array

# With more vectors than this, a guess costs more than the iterations that it saves.
_ROOM = 72


class Guesses:
    """A guess is the combination of earlier vectors with the least error in energy. Collective.

    A matrix that is not symmetric has no energy, so the residual over ``scale`` is made least.
    """

    def __init__(
        self,
        multiply: Callable[[Array], Array],
        total: Callable[[Array], Array],
        scale: Array,
        symmetric: bool,
    ) -> None:
        self._multiply, self._total, self._scale, self._size = multiply, total, scale, 0
        # tests·A·directions is the identity. Pages are claimed as they are filled.
        self._directions = np.empty((_ROOM, len(scale)))
        self._tests = self._directions if symmetric else np.empty_like(self._directions)

    def of(self, right: Array) -> Array:
        """Return the best guess at the solution for this right side."""
        return self._total(self._tests[: self._size] @ right) @ self._directions[: self._size]

    def start_from(self, vectors: Array) -> None:
        """Replace all remembered vectors by these [vector][unknown].

        The matrix must be symmetric.
        """
        products = self._total(vectors @ np.array([self._multiply(vector) for vector in vectors]).T)
        norms = np.sqrt(np.maximum(products.diagonal(), np.finfo(float).tiny))
        sizes, axes = np.linalg.eigh(products / norms / norms[:, None])
        distinct = sizes > 1e-5
        mixing = (axes[:, distinct] / np.sqrt(sizes[distinct])).T / norms
        self._size = len(mixing)
        np.matmul(mixing, vectors, out=self._directions[: self._size])

    def remember(self, vector: Array) -> None:
        """Remember the part of a vector that the earlier ones do not span."""
        new = vector - self.of(self._multiply(vector))
        self.remember_correction(new, self._multiply(new))

    def remember_correction(self, vector: Array, image: Array) -> None:
        """Remember the correction that a guess needed, given with its ``image`` under the matrix.

        A correction is nearly orthogonal to the vectors that are already known.
        """
        n = self._size = self._size % _ROOM
        overlaps = self._total(self._tests[:n] @ image)
        test = vector = vector - overlaps @ self._directions[:n]
        if self._tests is not self._directions:
            test = image / self._scale**2 - overlaps @ self._tests[:n]
        squared = float(self._total(test @ image))
        if squared > overlaps @ overlaps:  # any other would magnify the loss of orthogonality
            norm = np.sqrt(squared)
            self._directions[n], self._tests[n], self._size = vector / norm, test / norm, n + 1
