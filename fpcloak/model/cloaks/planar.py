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
        """With the clock and the gain applied."""

    @abstractmethod
    def core_vertices(self) -> list[list[float]]:
        """The outline of the core, in the box."""

    def pace(self, tensors: Array) -> Array:
        """What the clock and the gain divide each tensor [point][i][j] by, in units of D0."""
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
