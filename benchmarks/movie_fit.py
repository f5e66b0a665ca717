"""Fit a movie of a cell with a nucleus behind a membrane, which particles have made.

It has 30 frames of 128² pixels. Each is a count of particles, and then of their photons.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

TIMES = 0.1 * np.arange(1, 31)
