"""Eight cases on a line, with answers from spectral elements that share no code with ours."""

import json
from pathlib import Path

import numpy as np

import fpcloak as fp

REFERENCES = json.loads((Path(__file__).parent / "data" / "protocols.json").read_text())
EXPERIMENTS = ("permeation", "bead")
WITH_STATES = ("binding", "gate", "reset")
WITH_TIME = ("quench", "driven", "collapsing")


def case_of(name, changes=None):
    return fp.Case.from_dict(REFERENCES[name]["case"]).updated(changes or {})


def largest_error(name, solution):
    """The most by which a sink's amount or the mass in a state misses the reference."""
    reference = REFERENCES[name]
    pairs = [
        (solution.absorbed_by_wall.get(sink, 0), values)
        for sink, values in reference["absorbed_by_wall"].items()
    ]
    pairs += [(solution.in_state[s], values) for s, values in reference.get("in_state", {}).items()]
    return max(np.abs(np.subtract(*pair)).max() for pair in pairs)
