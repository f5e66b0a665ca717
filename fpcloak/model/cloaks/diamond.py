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
    """A cloak in 2D of eight homogeneous triangles, between diamonds with corners on the axes.

    Affine maps with gradient F take a small diamond of free space to the core, and leave the outer
    one in place. Each triangle has D = D0 F Fᵀ.

    Parameters
    ----------
    inner_radius
        The distance R1 [length] from the centre to the corners of the core.
    outer_radius
        The distance R2 [length] from the centre to the corners of the cloak.
    epsilon
        The distance [length] to the corners of the small diamond, above 0 and below R2. The default
        is R1/2.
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
    >>> fp.DiamondCloak(0.2, 0.4).epsilon
    0.1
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
