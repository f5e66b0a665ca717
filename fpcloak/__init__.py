"""Where and when do diffusing particles arrive behind a cloak? Two methods, cross-checked."""

from fpcloak.errors import ComputationError, FpcloakError, InputError, InstallationError
from fpcloak.model.box import Box, Source
from fpcloak.model.case import Case
from fpcloak.model.cloaks import (
    LayeredCloak,
    LinearCloak,
    NoCloak,
    NonlinearCloak,
    Obstacle,
    VolumeCloak,
    hiding_epsilon,
)
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.function_cloaks import MapCloak, ProfileCloak
from fpcloak.model.particle_settings import ParticleSettings
from fpcloak.model.table_cloak import TableCloak
from fpcloak.version import __version__
