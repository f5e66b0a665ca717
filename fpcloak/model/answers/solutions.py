"""The answers of the two methods, as plain arrays, gathered from the modules that define them."""

from fpcloak.model.answers.density_field import DensityField
from fpcloak.model.answers.fem_solution import Evaluator, FemSolution
from fpcloak.model.answers.mass_fractions import FreeSolution, MassFractions, Passages
from fpcloak.model.answers.particle_records import (
    DIFFUSING,
    TRAPPED,
    Ensemble,
    TimeCounts,
    Tracks,
    Visits,
    fates_of,
)
from fpcloak.model.answers.particle_solution import ParticleSolution

__all__ = [
    "DIFFUSING",
    "TRAPPED",
    "DensityField",
    "Ensemble",
    "Evaluator",
    "FemSolution",
    "FreeSolution",
    "MassFractions",
    "ParticleSolution",
    "Passages",
    "TimeCounts",
    "Tracks",
    "Visits",
    "fates_of",
]
