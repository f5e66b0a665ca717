"""Find where and when diffusing particles arrive, by two methods that check each other.

A ``Case`` describes a box in 1D, 2D or 3D, the medium in it and where particles start. ``solve``
answers it by finite elements, ``simulate`` by particles, and ``compare`` by both, with a verdict on
whether they agree. ``transport`` gives a medium's effective diffusivity or tortuosity, ``fit``
finds the medium behind measured arrivals, curves or movies, ``optimise`` designs one, and ``sweep``
varies a case.

Use any consistent units. Docstrings give them in brackets, as in [length²/time], and call the box's
shortest side L and its diffusivity D0. The names in ``__all__`` are the public interface, and the
modules below them may change.

Examples
--------
>>> import fpcloak as fp
>>> line = fp.Case(box=fp.Box(bounds=[[0, 2]], diffusivity=0.5))
>>> round(fp.solve(line).fem.mean_arrival_time, 3)  # from end to end: L²/2D
4.0
"""

from fpcloak.api import compare, simulate, solve, write_mesh
from fpcloak.comparison.quality import Quality
from fpcloak.comparison.transport import TransportAgreement
from fpcloak.comparison.verdict import Agreement, judge
from fpcloak.design import matched_gain
from fpcloak.errors import ComputationError, FpcloakError, InputError, InstallationError
from fpcloak.inputs.arrival_data import Arrivals
from fpcloak.inputs.curve_data import Curve
from fpcloak.inputs.movie_data import Movie
from fpcloak.long_time import transport
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import FemSolution, FreeSolution, ParticleSolution
from fpcloak.model.answers.transport import FemTransport, ParticleTransport
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import Stage, State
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
from fpcloak.model.geometry.solid_regions import Cuboid, Cylinder, Ellipsoid, Surface
from fpcloak.model.medium import Medium
from fpcloak.model.particle_settings import ParticleSettings
from fpcloak.model.signatures import tidy_signatures
from fpcloak.model.source import Source
from fpcloak.path_sampling import trajectories
from fpcloak.runtime.mpi import is_root
from fpcloak.search_api import fit, optimise, sensitivity
from fpcloak.sweeps import Sweep, sweep
from fpcloak.user_result import Fit, Optimum, Result, Sensitivity, Transport, case_as_html, load
from fpcloak.user_trajectories import Trajectories
from fpcloak.version import __version__

Case._as_html = case_as_html

__all__ = [
    "Agreement",
    "Arrivals",
    "Box",
    "Case",
    "ComputationError",
    "ConvexCloak",
    "Cuboid",
    "Curve",
    "Cylinder",
    "DiamondCloak",
    "Disc",
    "Ellipse",
    "Ellipsoid",
    "FemSettings",
    "FemSolution",
    "FemTransport",
    "Fit",
    "FitTest",
    "FpcloakError",
    "FreeSolution",
    "InputError",
    "InstallationError",
    "Interval",
    "LayeredCloak",
    "LinearCloak",
    "MapCloak",
    "Medium",
    "MeshGroup",
    "Movie",
    "NoCloak",
    "NonlinearCloak",
    "Obstacle",
    "Optimum",
    "ParticleSettings",
    "ParticleSolution",
    "ParticleTransport",
    "Passage",
    "Permeation",
    "Polygon",
    "ProfileCloak",
    "Quality",
    "Rectangle",
    "Result",
    "Sensitivity",
    "Source",
    "Stage",
    "State",
    "Surface",
    "Sweep",
    "TableCloak",
    "Trajectories",
    "Transport",
    "TransportAgreement",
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
    "trajectories",
    "transport",
    "write_mesh",
]

tidy_signatures(globals()[name] for name in __all__)
