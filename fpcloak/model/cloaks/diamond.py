"""The diamond cloak of eight homogeneous triangles."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fpcloak.arrays import Array
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.planar import Block, PlanarCloak
from fpcloak.model.fields.tensors import ComponentTensor
from fpcloak.model.geometry.shapes import Faceted

_CORNERS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


@dataclass(frozen=True)
class DiamondCloak(PlanarCloak):
    """Diamonds with their corners on the axes, at R1 and R2.

    Affine maps with gradient F take a free diamond of radius ``epsilon`` to the core, and leave the
    outer one in place. Each triangle has D = D0 F Fᵀ. ``epsilon`` defaults to R1/2.
    """

    kind = "diamond"
    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.inner_radius / 2 if self.epsilon is None else self.epsilon
        if not 0 < checks.number("cloak.epsilon", given) < self.outer_radius:
            wanted = f"above 0 and below R2 = {self.outer_radius:g} for a diamond"
            raise checks.refuse("cloak.epsilon", given, wanted)
        checks.settle(self, epsilon=float(given))

    def blocks(self, box: Box) -> list[Block]:
        def quadrant(core: float) -> Array:
            outer = self.outer_radius
            return np.array(
                [[[outer, 0], [0, outer], [core, 0]], [[0, outer], [0, core], [core, 0]]]
            )

        real, free = quadrant(self.inner_radius), quadrant(self.epsilon or 0.0)
        shells = [
            self._block(triangle * mirror, image * mirror, box)
            for mirror in product((1, -1), repeat=2)
            for triangle, image in zip(real, free, strict=True)
        ]
        core = self._block(self.inner_radius * _CORNERS, (self.epsilon or 0.0) * _CORNERS, box)
        return [*shells, Block(core.shape, core.tensor, core=True)]

    def _block(self, real: Array, free: Array, box: Box) -> Block:
        gradient = np.linalg.solve(free[1:3] - free[0], real[1:3] - real[0]).T
        tensor = gradient @ gradient.T
        tensor[np.abs(tensor) < 1e-14 * tensor.max()] = 0
        paced = box.diffusivity * tensor / self.pace(tensor[None])[0]
        return Block(Faceted.through(self.middle + real), ComponentTensor.constant(paced))

    def core_vertices(self) -> list[list[float]]:
        return (self.middle + self.inner_radius * _CORNERS).tolist()
