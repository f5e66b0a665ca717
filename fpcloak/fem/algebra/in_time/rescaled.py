"""Give a linear system in another unit of time."""

from typing import Any

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import LinearSolver, LinearSystem, TimeScales

# What a change of the unit of time leaves as it is.
_KEPT = (
    *("comm", "start", "load", "held", "free", "capacities", "probes", "outflow_size"),
    *(
        "pockets",
        "pocket_count",
        "feeds_pockets",
        "may_stay_long",
        "holds_too_long",
        "allowed_rounding",
    ),
    *("is_symmetric", "is_steep", "is_sealed", "has_barrier", "least_directions"),
)


class RescaledSystem(LinearSystem):
    """This is an ``inner`` system whose rates are all ``pace`` times as large."""

    def __init__(self, inner: LinearSystem, pace: float, time_scales: TimeScales) -> None:
        vars(self).update({name: getattr(inner, name) for name in _KEPT})
        self.inner, self.pace, self.time_scales = inner, pace, time_scales
        if inner.source is not None:
            self.source, self.supplied_outflow = pace * inner.source, pace * inner.supplied_outflow

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        return self.pace * self.inner.stiffness_times(u, transposed)

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        return self.inner.mass_times(u, transposed)

    def jump_rates(self) -> Array:
        return self.pace * self.inner.jump_rates()

    def loss_rates(self) -> Array:
        return self.pace * self.inner.loss_rates()

    def norm_weights(self) -> Array:
        return self.inner.norm_weights()

    def pin_preferences(self) -> Array:
        return self.inner.pin_preferences()

    def steady_outflow(self, load: Array, u: Array) -> Array:
        return self.inner.steady_outflow(load, self.pace * u)

    def totals(self, outflow: Array) -> Array:
        return self.inner.totals(outflow)

    def trapped(self, outflow: Array) -> Array:
        return self.inner.trapped(outflow)

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> LinearSolver:
        diagonal = None if diagonal is None else diagonal / self.pace
        inner = self.inner.solver(shift / self.pace, held, diagonal, factorise, like and like.inner)
        return _RescaledSolver(self, inner)


class _RescaledSolver(LinearSolver):
    def __init__(self, system: RescaledSystem, inner: LinearSolver) -> None:
        super().__init__(system)
        self.inner, self._pace, self.is_direct = inner, system.pace, inner.is_direct

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        return self.inner.solve(right / self._pace, transposed, allowed_error)

    def unused_options(self) -> frozenset[str]:
        return self.inner.unused_options()

    def forget_options(self) -> None:
        self.inner.forget_options()

    def close(self) -> None:
        self.inner.close()
