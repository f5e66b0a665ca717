"""This module defines the cloaks that answer the paper's open questions, and measures them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpcloak.comparison.quality import noise_floor
from fpcloak.comparison.verdict import Agreement, judge
from fpcloak.design import matched_gain
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.cloaks.radial import PAPER_RADII
from fpcloak.user_result import Result
from fpcloak.validation.evidence import Measured
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.subjects import Published, counted

PUBLISHED, MATCHED, ALIGNED, TRACE = "published", "matched gain", "aligned clock", "trace clock"
BLOCKS, CONVEX = "diamond of blocks", "convex diamond"
_DIAMOND = [[0.2, 0.0], [0.0, 0.2], [-0.2, 0.0], [0.0, -0.2]]
DESIGNS: dict[str, Changes] = {
    PUBLISHED: {"cloak.kind": "nonlinear"},
    MATCHED: {"cloak.gain": "matched"},
    ALIGNED: {"cloak.clock": "aligned"},
    TRACE: {"cloak.clock": "trace"},
    BLOCKS: {"cloak.kind": "diamond", "cloak.inner_radius": 0.2, "cloak.outer_radius": 0.4},
    CONVEX: {"cloak.kind": "convex", "cloak.vertices": _DIAMOND, "cloak.outer_radius": 0.4},
}
EMPTY: Changes = {"cloak.kind": "none"}
PAPER_SCHEME: Changes = dict(Published.settings)
_STEPPING = {*PAPER_SCHEME, "dynamics.mass"}

# By the last time all but 10⁻⁸ of the free particles have arrived, so particles give a lag too.
TIMES = [0.1, 0.25, 0.5, 2.0, 8.0]
LEAK_TIME = 2.0
# A region cannot hold a singular tensor.
TURNED_EPSILON = 0.1


def turned(degrees: float) -> Changes:
    """Return the paper's regularised cloak, with the clock for a front ``degrees`` off the y axis.

    It is written as formulas in two discs. With k = 1 − λ/r², D is k along r and 1/k around it,
    and the clock divides it by n·D n.
    """
    inner, outer = PAPER_RADII
    shift = outer**2 * (inner**2 - TURNED_EPSILON**2) / (outer**2 - TURNED_EPSILON**2)
    sine, cosine = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    ratio = f"(1 - {shift:.15f}/(x^2 + y^2))^2"  # D_r/D_φ
    along, across = f"({sine:.15f}*x + {cosine:.15f}*y)", f"({cosine:.15f}*x - {sine:.15f}*y)"
    clock = f"({ratio}*{along}^2 + {across}^2)"
    entries = (f"{ratio}*x^2 + y^2", f"({ratio} - 1)*x*y", f"{ratio}*y^2 + x^2")
    discs = ((outer, [f"({entry})/{clock}" for entry in entries]), (inner, 1.0))
    return {
        "region": [
            {"shape": "disc", "centre": [0, 0], "radius": radius, "diffusivity": tensor}
            for radius, tensor in discs
        ]
    }


@dataclass(frozen=True)
class Reading:
    """What one method finds of one cloak. The ``leak`` is the fraction ever in the core."""

    mismatch: Measured
    lag: Measured
    in_core: Measured
    leak: Measured | None = None


class DesignRuns:
    """The runs that measure a cloak's design, by either method. Every method is collective."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    @cached_property
    def _matched_gain(self) -> float:
        """Return the matched gain for the line source, which that cloak keeps in every setting."""
        return matched_gain(self.runner.case({}), comm=self.runner.comm)

    def _sized(self, changes: Changes) -> Changes:
        """Return the changes with this validation's times, counts and tolerances."""
        sizes = self.runner.sizes.designs
        sized: Changes = {"output.times": TIMES, "particles.keep": 0}
        sized["fem.tolerance"] = sizes.fem_tolerance
        if changes.get("cloak.gain") == "matched":
            changes = changes | {"cloak.gain": self._matched_gain}
        stepped = bool(changes.keys() & _STEPPING)
        if changes.get("cloak.kind") in ("diamond", "convex"):
            count = sizes.planar_fixed_step_count if stepped else sizes.planar_count
            sized["particles.count"] = count
            sized["particles.tolerance"] = sizes.planar_tolerance
        elif stepped:
            sized["particles.count"] = sizes.fixed_step_count
        return sized | changes

    def solved(self, changes: Changes) -> Result:
        return self.runner.run("solve", self._sized(changes))

    def simulated(self, changes: Changes) -> Result:
        return self.runner.run("simulate", self._sized(changes))

    def particles(self, changes: Changes) -> ParticleSolution:
        particles = self.simulated(changes).particles
        assert particles is not None
        return particles

    def agreement(self, changes: Changes, equation: Changes | None = None) -> Agreement:
        """Judge a design's particles against the finite elements.

        The elements solve the same design, or the one in ``equation`` if that is given.
        """
        fem = self._fem_with_leak(changes if equation is None else equation)
        return judge(self.simulated(changes).case, fem, self.particles(changes))

    def pictured(self) -> tuple[dict[str, tuple[Result, ParticleSolution]], Result]:
        """Return the results to draw: each open question's failure and cure, and the empty box.

        Each design has its result by elements and its particles.
        """
        shown = {name: DESIGNS[name] for name in (PUBLISHED, ALIGNED, BLOCKS, CONVEX)}
        both = {name: (self.solved(each), self.particles(each)) for name, each in shown.items()}
        return both, self.solved(EMPTY)

    def by_elements(self, changes: Changes) -> Reading:
        """Measure a design's mismatch, lag and mass in the core by the finite elements."""
        result = self.solved(changes)
        assert result.fem is not None
        found, error = result.cloaking["fem"], result.fem.error_estimate
        lag = math.nan if found.lag is None else found.lag
        return Reading(*(Measured(value, error) for value in (found.distance, lag, found.leak)))

    def with_leak(self, changes: Changes) -> Reading:
        """Measure a design by the elements, with its leak where they give one.

        They leave a singular core out, so they do not measure its leak.
        """
        reading, fem = self.by_elements(changes), self._fem_with_leak(changes)
        if fem.entered_core is None or fem.entered_core_error is None:
            return reading
        leak = float(fem.entered_core[TIMES.index(LEAK_TIME)])
        return replace(reading, leak=Measured(leak, fem.entered_core_error))

    def _fem_with_leak(self, changes: Changes) -> FemSolution:
        return self.runner.fem_with_leak(self._sized(changes))

    def by_particles(self, changes: Changes) -> Reading:
        """Measure a design's mismatch, lag and leak by particles.

        Fixed steps are set against free particles run the same way, which share their bias.
        """
        run, free = self.particles(changes), self.simulated(changes).free
        free_arrival, noise = free.arrival, noise_floor(free, run.count)
        free_time = Measured(free.mean_arrival_time or math.nan)
        if stepping := {key: changes[key] for key in changes.keys() & _STEPPING}:
            # Every row shares this run, and without inertia its steps merge and cost little.
            count = self.runner.sizes.designs.fixed_step_count * (
                1 if "dynamics.mass" in changes else 10
            )
            empty = self.particles(
                stepping | EMPTY | {"particles.seed": 1, "particles.count": count}
            )
            free_arrival, free_time = empty.arrival, _mean_time(empty)
            noise = math.hypot(noise, noise_floor(free, empty.count))
        return Reading(
            mismatch=Measured(float(np.abs(run.arrival - free_arrival).max()), noise),
            lag=_mean_time(run) - free_time,
            in_core=counted(run, run.in_core.max()),
            leak=counted(run, run.entered_core[TIMES.index(LEAK_TIME)]),
        )


def _mean_time(run: ParticleSolution) -> Measured:
    """Return the particles' mean time of arrival at the bottom wall, with its error.

    Those that have not arrived count as arriving at the last time, give or take as much.
    """
    passage = run.passage["bottom"]
    assert passage.mean_time is not None and passage.mean_time_stderr is not None
    late = passage.unfinished * TIMES[-1]
    mean = (1 - passage.unfinished) * passage.mean_time + late
    return Measured(mean, math.hypot(passage.mean_time_stderr, late))
