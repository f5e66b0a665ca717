"""These values come from a third, mesh-free method. They only check: no solver reads them."""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case


@dataclass(frozen=True)
class Reference:
    case: Case
    arrival: Array
    absorbed: Array
    ever_absorbed: float
    mean_arrival_time: float


@cache
def references() -> dict[str, Reference]:
    """Return the stored reference solutions, by the names of their cases."""
    stored = json.loads(files("fpcloak.validation").joinpath("reference.json").read_text())
    return {
        name: Reference(
            Case.from_dict(entry["case"]),
            np.array(entry["arrival"]),
            np.array(entry["absorbed"]),
            entry["ever_absorbed"],
            entry["mean_arrival_time"],
        )
        for name, entry in stored["cases"].items()
    }
