"""Every cloak. Start at ``radial``, which has the base class and the paper's cloaks.

A radial cloak describes its ``shells``, and a ``planar`` one its blocks. Solvers derive the rest.
"""

from fpcloak.model.cloaks.radial import (
    PAPER_RADII,
    Cloak,
    LayeredCloak,
    LinearCloak,
    NoCloak,
    NonlinearCloak,
    Obstacle,
    VolumeCloak,
    hiding_epsilon,
)

# The manual imports from here.
__all__ = [
    "PAPER_RADII",
    "Cloak",
    "LayeredCloak",
    "LinearCloak",
    "NoCloak",
    "NonlinearCloak",
    "Obstacle",
    "VolumeCloak",
    "hiding_epsilon",
]
