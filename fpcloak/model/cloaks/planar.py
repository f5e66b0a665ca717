"""What cloaks that are not radial have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import Shell
from fpcloak.model.fields.tensors import Tensor
from fpcloak.model.geometry.shapes import Shape


@dataclass(frozen=True, eq=False)
class Block:
    """A piece of a cloak. Where blocks overlap, the later one wins."""

    shape: Shape
    tensor: Tensor
    core: bool = False


@dataclass(frozen=True)
class PlanarCloak(Cloak):
    """A cloak in 2D that describes itself as blocks, which the solvers take like regions."""

    @abstractmethod
    def blocks(self, box: Box) -> list[Block]:
        """Return the pieces of the cloak and its core, with the clock and the gain applied."""

    @abstractmethod
    def core_vertices(self) -> list[list[float]]:
        """Return the corners of the core, in the case's coordinates."""

    def pace(self, tensors: Array) -> Array:
        """Return what the clock and the gain divide each tensor D/D0 [point][i][j] by."""
        clocks = {
            "none": np.ones(len(tensors)),
            "aligned": tensors[:, 1, 1],
            "trace": (tensors[:, 0, 0] + tensors[:, 1, 1]) / 2,
        }
        return clocks[self.clock] / (1.0 if isinstance(self.gain, str) else self.gain)

    @property
    def middle(self) -> Array:
        return np.array(self.centre or (0.0, 0.0))

    def shells(self, box: Box) -> tuple[Shell, ...]:
        return ()

    def has_hole(self, box: Box) -> bool:
        return False
