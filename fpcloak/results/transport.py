"""The answer to a question of transport, and ``transport.json``, which stores it."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.comparison.transport import TransportAgreement
from fpcloak.inputs.formula import AXES
from fpcloak.model.answers.transport import (
    QUANTITIES,
    Coefficients,
    FemTransport,
    ParticleTransport,
)
from fpcloak.model.case import Case
from fpcloak.results.dataset import load_xarray
from fpcloak.results.directory import FLUX, TRANSPORT, current
from fpcloak.results.exports import write_flux
from fpcloak.runtime.archive import read_arrays, stored_record, to_json, with_arrays

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class TransportOutcome:
    """The long-time transport of a medium, by finite elements and perhaps by particles.

    Attributes
    ----------
    case
        The case that was answered.
    across
        The axis on which the reservoirs lie, or None for a periodic medium.
    fem
        The answer by finite elements, with its relative ``error_estimate``. A periodic medium has
        a ``velocity`` [length/time] and a ``diffusivity`` [length²/time]. A sample between
        reservoirs has a ``conductance`` [length²/time] and a ``tortuosity``.
    particles
        The same quantities by particles, each with a ``…_stderr``, or None if they were not run.
    agreement
        The test of the two methods against each other, or None without particles.
    provenance
        The versions, ranks, seed, processor and date of the run.
    """

    case: Case
    across: str | None
    fem: FemTransport
    particles: ParticleTransport | None
    agreement: TransportAgreement | None
    provenance: dict[str, Any]

    @property
    def verdict(self) -> str | None:
        """The verdict is "agree", "disagree" or "undecided", or None without particles."""
        return self.agreement.verdict if self.agreement else None

    @property
    def solutions(self) -> dict[str, Coefficients]:
        """The computed answers stand here under "fem" and "particles"."""
        return {"fem": self.fem} | ({"particles": self.particles} if self.particles else {})

    @property
    def warnings(self) -> tuple[str, ...]:
        """These sentences say what limits the result."""
        return tuple(text for solution in self.solutions.values() for text in solution.warnings)

    def entries(self, method: str, suffix: str = "") -> dict[str, float]:
        """Return each number of one method under a name such as ``diffusivity_xy``.

        Parameters
        ----------
        method
            ``"fem"`` or ``"particles"``.
        suffix
            With ``"_stderr"``, the numbers are the particles' standard errors.
        """
        entries = {}
        for name in QUANTITIES:
            if (value := getattr(self.solutions[method], name + suffix, None)) is not None:
                for index in np.ndindex(np.shape(value)):
                    axes = "".join(AXES[axis] for axis in sorted(index))
                    entries[f"{name}_{axes}".rstrip("_")] = float(np.asarray(value)[index])
        return entries

    def to_xarray(self) -> "Dataset":
        """Return all the numbers as a ``Dataset``, by method and axis. It needs xarray."""
        axes, variables = list(AXES[: self.case.box.dimension]), {}
        for name in (name for name in QUANTITIES if getattr(self.fem, name) is not None):
            values = np.array([getattr(solution, name) for solution in self.solutions.values()])
            dimensions = ("solution", "i", "j")[: values.ndim]
            variables[name] = dimensions, values
            if self.particles:
                variables[f"{name}_stderr"] = (
                    dimensions[1:],
                    getattr(self.particles, f"{name}_stderr"),
                )
        coordinates = {"solution": list(self.solutions)} | (
            {} if self.across else {"i": axes, "j": axes}
        )
        attributes = {
            "verdict": self.verdict or "none",
            "across": self.across or "none",
            "error_estimate": self.fem.error_estimate,
            "warnings": "\n".join(self.warnings),
            "case": json.dumps(self.case.to_dict()),
        }
        return load_xarray().Dataset(variables, coordinates, attributes)


def write_transport(result: TransportOutcome, directory: Path) -> None:
    (directory / TRANSPORT).write_text(to_json(_record(result)))
    if (flux := result.fem.flux) is not None:
        np.savez(directory / FLUX, flux=flux)
        write_flux(directory / "flux.vti", result.case.box.bounds, flux)


def _record(result: TransportOutcome) -> dict[str, Any]:
    """Return what ``transport.json`` holds. JSON has no infinity, so that is the text "inf"."""

    def table(solution: Coefficients) -> dict[str, Any]:
        return {
            key: "inf" if isinstance(value, float) and math.isinf(value) else value
            for key, value in vars(solution).items()
            if key != "flux"
        }

    return {
        "format": FORMAT,
        "across": result.across,
        "verdict": result.verdict,
        "agreement": result.agreement,
        **{name: table(solution) for name, solution in result.solutions.items()},
        "case": result.case.to_dict(),
        "provenance": result.provenance,
    }


def holds_transport(directory: Path) -> bool:
    return current(directory, TRANSPORT).exists()


def read_transport(directory: Path, arrays: bool = True) -> TransportOutcome:
    def restored(table: dict[str, Any]) -> dict[str, Any]:
        infinite = {key: math.inf for key, value in table.items() if value == "inf"}
        return with_arrays(table) | infinite | {"warnings": tuple(table["warnings"])}

    flux = current(directory, FLUX)
    with stored_record(current(directory, TRANSPORT), FORMAT) as summary:
        fields = read_arrays(flux) if arrays and flux.exists() else {}
        return TransportOutcome(
            Case._from_stored(summary["case"]),
            summary["across"],
            FemTransport(**restored(summary["fem"]), **fields),
            ParticleTransport(**restored(summary["particles"])) if "particles" in summary else None,
            summary["agreement"] and TransportAgreement(**summary["agreement"]),
            summary["provenance"],
        )
