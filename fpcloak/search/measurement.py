"""What a kind of measured values, such as a curve or a movie, gives to a fit.

It has its values, and it predicts them for a case. The amplitude, the offset, the delay, the noise
and the errors are the same for all kinds.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.case import Case

# The fitted values are FIXED + amplitude·OF_AMPLITUDE + offset·OF_OFFSET, where the first is 0 and
# the last is 1 unless they are predicted. ECHO is noise of the data that has passed through the
# model, so its squares are taken from those of the residuals.
FIXED, OF_AMPLITUDE, OF_OFFSET, ECHO = "fixed", "amplitude", "offset", "echo"


@dataclass(frozen=True, eq=False)
class Run:
    """A run holds what was measured with one choice of ``parameters``, and so needs one solve.

    Its ``times`` ascend. Its ``values`` are [time][place], and NaN where they are left out. A curve
    has one place. ``sigma`` is the noise's standard deviation, if that is known, in any shape that
    broadcasts to the values.
    """

    parameters: dict[str, float]
    times: Array
    values: Array
    sigma: Array | float | None = None

    @property
    def changes(self) -> dict[str, float]:
        return {f"parameters.{name}": value for name, value in self.parameters.items()}

    def changes_in(self, case: Case) -> dict[str, float]:
        """Return the changes to a case, of which a parameter of the delay alone is no part."""
        return {
            f"parameters.{n}": self.parameters[n] for n in self.parameters if n in case.parameters
        }

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())


class Measurement(ABC):
    """A measurement is one data set of values, checked against its case.

    ``name`` says where it is from, and ``label`` what its values are. All its ``runs`` have the
    same places. ``reading`` tells the user how it was read.
    """

    kind: str
    name: str
    label: str
    runs: list[Run]
    reading: str
    warnings: list[str]
    # What ``predict`` gives. With more than one, its result is [layer][time][place].
    layers: tuple[str, ...] = (OF_AMPLITUDE,)
    # Whether a solve takes so long that errors and intervals must come from first derivatives.
    is_costly = False
    # The keys among "amplitude", "offset" and "delay" that cannot act, each with the reason.
    idle_keys: Mapping[str, str] = MappingProxyType({})
    # Whether the offset is free or not 0. The fit sets it before any solve.
    needs_offset = True

    @property
    def has_sigma(self) -> bool:
        return self.runs[0].sigma is not None

    def prepared(self, case: Case) -> Case:
        """Return the case with whatever the data themselves set in it, such as its source."""
        return case

    @abstractmethod
    def mesh(self, case: Case, finer: int) -> Any:
        """Return a fixed discretisation for cases near this one, made ``finer`` by some steps.

        The case's output times are an early time of the data, and their last.
        """

    def knowing_noise(self, mesh: Any, run: Run, fitted: Array) -> Any:
        """Return the mesh for a round of the search, given the last round's fitted values."""
        return mesh

    @abstractmethod
    def predict(self, mesh: Any, case: Case, times: Array) -> Array:
        """Return a case's values as [time][place], at ascending times from 0 on."""

    def by_ordinary_solve(self, case: Case, times: Array) -> tuple[Array, Array | float] | None:
        """Return the values at a few times by an ordinary solve, with their error, or None."""
        return None

    def relative_sigma(self, run: Run, fitted: Array) -> Array | None:
        """Return the noise of each value up to a factor, if the fitted values say how it varies."""
        return None

    def score_covariance(
        self, mesh: Any, case: Case, times: Array, slopes: Array, fitted: Array
    ) -> Array | None:
        """Return the covariance [key][key] of Σ slopes·noise, if this kind knows its noise.

        ``slopes`` is [time][place][key]. With one place, the fit can measure the noise itself.
        A kind with several must give this, and its own ``test``.
        """
        return None

    def test(self, run: Run, fitted: Array) -> FitTest | None:
        """Return this kind's own test of fit, which takes the place of the usual ones, or None."""
        return None

    def pictures(self, run: Run, fitted: Array) -> dict[str, Array]:
        """Return the small arrays that this kind's own figures need."""
        return {}

    @property
    def digest(self) -> str:
        """Return a short name for the data, by which a directory knows them."""
        digest = hashlib.sha256(repr((self.kind, self.label)).encode())
        for run in self.runs:
            digest.update(repr(run.parameters).encode())
            for numbers in (run.times, run.values, 0.0 if run.sigma is None else run.sigma):
                digest.update(np.asarray(numbers, float).tobytes())
        return digest.hexdigest()[:16]
