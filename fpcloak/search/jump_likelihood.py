"""The likelihood of jumps, which is the equation's own propagator."""

from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fpcloak.arrays import Array, Flags
from fpcloak.errors import ComputationError, InputError
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.jumps import JumpSet, check_in_the_box, with_a_uniform_source
from fpcloak.search.mislinks import Mislinks
from fpcloak.search.ranks import parallel_map
from fpcloak.search.solves import LikelihoodPart

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from fpcloak.fem.propagator.states import Propagator

# The solves of earlier points are kept while they hold fewer numbers than this.
_KEPT_NUMBERS = 10**7
# Among many jumps, noise itself takes a few as deep into a hole as a law calls misplaced. None
# gets so many times as deep.
_FOR_CERTAIN = 1.5
# No chance of ending counts as less, since a solve cannot tell smaller ones from 0.
_LEAST_CHANCE = 1e-12


class _Solved(NamedTuple):
    """These are ln of each jump's density given that the particle survived, and of that chance."""

    log_density: Array
    log_survival: Array


class JumpLikelihood(LikelihoodPart):
    """Its terms are the ln L of each of some ``jumps``. It can also be searched by itself."""

    def __init__(
        self,
        model: FitModel,
        of_case: Collection[str],
        near: Array,
        finer: int,
        comm: "Intracomm",
        jumps: JumpSet,
    ) -> None:
        super().__init__(model, of_case, near, finer, comm)
        self.jumps, self._of_case = jumps, of_case
        self.counts, self.lower, self.upper = np.ones(len(jumps)), model.lower, model.upper
        self.is_rough = np.zeros(len(near), bool)
        for number, unknown in enumerate(model.unknowns.each):
            self.needs_a_solve[number] &= not _is_of_the_source(unknown.path)
            self.needs_a_solve[number] |= unknown.key == jumps.noise_key
        self._case = with_a_uniform_source(model.case)
        self._latest_law: tuple[bytes | None, Any] = None, None
        self._solved: dict[bytes, _Solved | Exception] = {}

    def of_others(self, jumps: JumpSet, near: Array) -> "JumpLikelihood":
        """Return the likelihood of other jumps, on elements that are as fine and suit ``near``."""
        return JumpLikelihood(self.model, self._of_case, near, self._finer, self._comm, jumps)

    def sizes(self, point: Array) -> Array:
        return self.model.sizes(point)

    def _changes(self, point: Array) -> dict[str, Any]:
        changes = self.model.changes(point) | self.jumps.changes
        return {key: value for key, value in changes.items() if not _is_of_the_source(key)}

    def case_at(self, point: Array) -> Case:
        """Return the case at a point, with a source that is never in the way."""
        return self._case.updated(self._changes(point))

    def propagator_of(
        self, point: Array, starts: Array, ends: Array, durations: Array, noise: float
    ) -> "Propagator":
        """Return the propagator of any jumps, on elements that are as fine and suit a point."""
        from fpcloak.fem.propagator.states import propagator_of  # other fits need not load it

        fineness = self._finer, self.model.largest_cell
        return propagator_of(self.case_at(point), starts, ends, durations, noise, *fineness)

    @cached_property
    def propagator(self) -> "Propagator":
        jumps, noise = self.jumps, self.model.noise_at(self._near, self.jumps)
        return self.propagator_of(self._near, jumps.starts, jumps.ends, jumps.durations, noise)

    @cached_property
    def _mislinks(self) -> Mislinks:
        return Mislinks(self.jumps)

    def law_at(self, point: Array) -> Any:
        """Return the ``JumpLaw`` at a point, or raise why there is none. It is not collective."""
        if self._latest_law[0] != point.tobytes():  # a gradient often follows the same solve
            case, noise = (
                self._case._nearby(self._changes(point)),
                self.model.noise_at(point, self.jumps),
            )
            self._latest_law = point.tobytes(), self.propagator.at(case, noise)
        return self._latest_law[1]

    def _first_solve(self, point: Array) -> tuple[Any, Case]:
        return self.propagator, self.case_at(point)

    def rough_coordinates(self) -> Flags:
        return self.is_rough

    def suits(self, point: Array) -> bool:
        """Return whether the elements that were chosen still suit a point."""
        return self.propagator.follows(self.case_at(point), self.model.noise_at(point, self.jumps))

    def require(self, point: Array) -> None:
        case, noise = self.case_at(point), self.model.noise_at(point, self.jumps)
        check_in_the_box(self.jumps, case.box, noise)
        try:
            self._refuse_misplaced(self.misplaced(point))
            self._solution(point)
        except InputError as error:
            if case.cloak.kind == "none" or self.model.case.is_stated("cloak.kind"):
                raise
            raise InputError(
                f"{error} The case states no cloak, so it holds the paper's. If you mean none, "
                'set cloak.kind = "none".'
            ) from error

    def misplaced(self, point: Array) -> Flags:
        """Return which jumps touch a place without medium, beyond doubt. It is not collective."""
        noise = _FOR_CERTAIN * self.model.noise_at(point, self.jumps)
        return self.propagator.at(self.case_at(point), noise).misplaced & self.jumps.is_plain

    def _refuse_misplaced(self, is_misplaced: Flags) -> None:
        """Refuse jumps in a hole, unless outliers explain them. Only a first guess is refused."""
        jumps, model = self.jumps, self.model
        if not is_misplaced.any() or model.has_outliers or self._finer:
            return
        start, end = (each[is_misplaced][0] for each in (jumps.starts, jumps.ends))
        raise InputError(
            f"{is_misplaced.sum():,} jumps start or end where the case has no medium, such as the "
            f"one from {_written(start)} to {_written(end)}. Move or shrink the hole, if only as "
            "a first guess. Or give the trajectories' noise, or allow for outliers."
        )

    def _solve(self, point: Array) -> _Solved | Exception:
        try:
            law = self.law_at(point)
            return _Solved(law.log_density - law.log_survival, law.log_survival)
        except (InputError, ComputationError) as error:  # the limits may reach too far
            return error

    def _solutions(self, points: list[Array]) -> list[_Solved | Exception]:
        if len(self._solved) * len(self.jumps) > _KEPT_NUMBERS:
            self._solved.clear()
        keys = [point[self.needs_a_solve].tobytes() for point in points]
        new = {key: p for key, p in zip(keys, points, strict=True) if key not in self._solved}
        solved = parallel_map(self._comm, self._solve, [*new.values()])
        self._solved |= zip(new, solved, strict=True)
        return [self._solved[key] for key in keys]

    def _solution(self, point: Array) -> _Solved:
        if isinstance(solved := self._solutions([point])[0], Exception):
            raise solved
        return solved

    def terms(self, points: list[Array]) -> list[Array | None]:
        """Return ln L of each jump, or None at a point that is not possible."""
        found = [
            None if isinstance(solved, Exception) else self._terms_of(point, solved)
            for point, solved in zip(points, self._solutions(points), strict=True)
        ]
        return [
            terms if terms is not None and np.isfinite(terms).all() else None for terms in found
        ]

    def _terms_of(self, point: Array, solved: _Solved) -> Array:
        terms = self._with_outliers(point, solved.log_density)
        if not self.jumps.ends_at_sinks:
            return terms
        of_ends = np.log(np.maximum(-np.expm1(solved.log_survival), 0) + _LEAST_CHANCE)
        of_jumps = terms + solved.log_survival * (self.jumps.multiples == 1)
        return np.where(self.jumps.is_end, of_ends, of_jumps)

    def _with_outliers(self, point: Array, log_density: Array) -> Array:
        if not (share := self.model.outliers_at(point)):
            return log_density
        of_outliers = np.log(share) + self._mislinks.log_density
        return np.logaddexp(np.log1p(-share) + log_density, of_outliers)

    def shares(self, point: Array) -> Array:
        """Return the chance that each jump is no outlier."""
        own = self._solution(point).log_density
        return (1 - self.model.outliers_at(point)) * np.exp(own - self._with_outliers(point, own))

    def survival(self, point: Array) -> Array:
        """Return the chance that a particle outlives each jump's duration, from its start."""
        return np.exp(self._solution(point).log_survival)

    def residuals(self, point: Array) -> Array:
        """Return residuals [jump][axis] that are standard normal. It is not collective."""
        residuals = self.law_at(point).residuals()
        if not (share := self.model.outliers_at(point)):
            return residuals
        fractions = (1 - share) * ndtr(residuals) + share * self._mislinks.fractions
        # The longest jump sets the reach of outliers, and so would have an infinite residual.
        least = 0.5 * min(share, 1 / len(fractions))
        return ndtri(np.clip(fractions, least, 1 - least))


def _is_of_the_source(key: str) -> bool:
    return key.startswith("source.") and not key.startswith("source.reset")


def _written(point: Array) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"
