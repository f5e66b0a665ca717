"""Where and when do diffusing particles arrive behind a cloak? Two methods, cross-checked.

The names listed here are the public interface. The modules below them may change.
"""

from fpcloak.api import compare, simulate, solve, write_mesh
from fpcloak.comparison.verdict import judge
from fpcloak.design import matched_gain
from fpcloak.errors import ComputationError, FpcloakError, InputError, InstallationError
from fpcloak.inputs.arrival_data import Arrivals
from fpcloak.long_time import transport
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.cloaks.convex import ConvexCloak
from fpcloak.model.cloaks.diamond import DiamondCloak
from fpcloak.model.cloaks.from_functions import MapCloak, ProfileCloak
from fpcloak.model.cloaks.from_table import TableCloak
from fpcloak.model.cloaks.radial import (
    LayeredCloak,
    LinearCloak,
    NoCloak,
    NonlinearCloak,
    Obstacle,
    VolumeCloak,
    hiding_epsilon,
)
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.regions import Disc, Ellipse, Interval, Polygon, Rectangle
from fpcloak.model.medium import Medium
from fpcloak.model.particle_settings import ParticleSettings
from fpcloak.model.source import Source
from fpcloak.runtime.mpi import is_root
from fpcloak.searches import fit, optimise, sensitivity
from fpcloak.sweeps import sweep
from fpcloak.user_result import Result, case_as_html, load
from fpcloak.version import __version__

Case._as_html = case_as_html

__all__ = [
    "Arrivals",
    "Box",
    "Case",
    "ComputationError",
    "ConvexCloak",
    "DiamondCloak",
    "Disc",
    "Ellipse",
    "FemSettings",
    "FpcloakError",
    "InputError",
    "InstallationError",
    "Interval",
    "LayeredCloak",
    "LinearCloak",
    "MapCloak",
    "Medium",
    "MeshGroup",
    "NoCloak",
    "NonlinearCloak",
    "Obstacle",
    "ParticleSettings",
    "Polygon",
    "ProfileCloak",
    "Rectangle",
    "Result",
    "Source",
    "TableCloak",
    "VolumeCloak",
    "__version__",
    "compare",
    "fit",
    "hiding_epsilon",
    "is_root",
    "judge",
    "load",
    "matched_gain",
    "optimise",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
    "transport",
    "write_mesh",
]
