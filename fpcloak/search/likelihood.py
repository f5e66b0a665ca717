"""Join the parts of ln L that the data sets of a fit give."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.arrival_likelihood import ArrivalLikelihood
from fpcloak.search.fit_model import FitModel
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.least_squares import LeastSquares
from fpcloak.search.measured_likelihood import MeasuredLikelihood
from fpcloak.search.solves import LikelihoodPart

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Likelihood:
    """This evaluates all data on meshes that suit the point ``near``, made ``finer`` by some steps.

    Its terms start with the ln L of rows that stand for ``counts`` particles or jumps. Then come
    the predicted values of each measurement, which ``least_squares`` compares with the data.
    ``earlier`` has their fitted values from the last round. All methods are collective.
    """

    def __init__(
        self,
        model: FitModel,
        of_case: Collection[str],
        near: Array,
        finer: int,
        comm: "Intracomm",
        earlier: Sequence[Array] = (),
    ) -> None:
        self.counts, self.lower, self.upper = model.counts, model.lower, model.upper
        self.model, shared = model, (model, of_case, near, finer, comm)
        self.arrivals = ArrivalLikelihood(*shared) if model.data.conditions else None
        self.jumps = [JumpLikelihood(*shared, jumps) for jumps in model.jump_sets]
        self.measured = [
            MeasuredLikelihood(*shared, number, earlier[number] if earlier else None)
            for number in range(len(model.measurements))
        ]
        self.parts: list[LikelihoodPart] = [
            *filter(None, [self.arrivals]),
            *self.jumps,
            *self.measured,
        ]
        self.needs_a_solve = np.any([part.needs_a_solve for part in self.parts], axis=0)
        self.is_rough = np.any([part.rough_coordinates() for part in self.parts], axis=0)

    def sizes(self, point: Array) -> Array:
        return self.model.sizes(point)

    def least_squares(self) -> list[LeastSquares]:
        found: list[LeastSquares] = []
        for part in self.measured:
            found.append(part.least_squares(found[-1].rows.stop if found else len(self.counts)))
        return found

    def require(self, point: Array) -> None:
        """Raise why a point is not possible, if it is not."""
        for part in self.parts:
            part.require(point)

    def terms(self, points: list[Array]) -> list[Array | None]:
        """Return the terms at each point, or None at a point that is not possible."""
        of_parts = [part.terms(points) for part in self.parts]
        return [
            None if any(each is None for each in own) else np.concatenate(own)
            for own in zip(*of_parts, strict=True)
        ]
