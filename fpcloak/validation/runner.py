"""The runner runs each case of a validation once, and keeps the particle runs so as to resume."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fpcloak import api, long_time, search_api
from fpcloak.baselines import with_leak
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.model.identity import fingerprint
from fpcloak.model.keys import with_changes
from fpcloak.path_sampling import trajectories
from fpcloak.runtime.mpi import on_root, world
from fpcloak.runtime.provenance import code_digest
from fpcloak.user_result import Fit, Optimum, Result, Transport
from fpcloak.user_trajectories import Trajectories

type Changes = dict[str, Any]

_FINISHED = "finished"


@dataclass(frozen=True)
class DesignSizes:
    """The counts and tolerances of the runs for the open questions and the buildable cloaks.

    A particle in a planar cloak costs as much as hundreds elsewhere.
    """

    fixed_step_count: int
    planar_count: int
    planar_fixed_step_count: int
    planar_tolerance: float
    fem_tolerance: float = 1e-4
    leak_tolerance: float = 1e-3
    angles: tuple[int, ...] = (0, 15, 45, 90)
    anisotropies: tuple[int, ...] = (10, 100, 1000)
    costed: tuple[str, ...] = ()  # the designs whose costs are measured, if not all
    # Of the cloaks that can be built.
    built_forms: tuple[str, ...] = ("fick", "ito")
    map_side: int = 12
    search_steps: int = 60
    held_forms: int | None = None  # how many have particles between reservoirs, if not all
    # Of the tracker: the times between its frames, and the frames of all paths in one run.
    tracked_intervals: tuple[float, ...] = (1e-2, 1e-3)
    tracked_frames: int = 1_000_000


@dataclass(frozen=True)
class RunSizes:
    """The counts, step and tolerances of the runs in one size of validation."""

    adaptive_count: int
    fixed_step_count: int
    dt: float
    reference_tolerance: float
    sphere: Changes
    designs: DesignSizes


_TINY = DesignSizes(
    1_000,
    400,
    100,
    5e-3,
    fem_tolerance=1e-3,
    leak_tolerance=0.03,
    angles=(0, 90),
    anisotropies=(10, 1000),
    costed=("published", "aligned clock"),
    built_forms=("fick",),
    map_side=6,
    search_steps=6,
    held_forms=1,
    tracked_intervals=(1e-2,),
    tracked_frames=100_000,
)
_QUICK = DesignSizes(20_000, 10_000, 1_000, 2e-3)
_FULL = DesignSizes(
    250_000,
    100_000,
    15_000,
    5e-4,
    leak_tolerance=3e-4,
    search_steps=200,
    tracked_intervals=(1e-2, 1e-3, 1e-4),
    tracked_frames=10_000_000,
)
SIZES = {
    "tiny": RunSizes(20_000, 2_000, 1e-4, 1e-4, {"fem.tolerance": 0.1}, _TINY),
    "quick": RunSizes(400_000, 100_000, 1e-5, 1e-7, {}, _QUICK),
    "full": RunSizes(1_000_000, 1_000_000, 1e-5, 1e-7, {}, _FULL),
}


class Runner:
    """A runner of cases that are given as changes to the paper's, which keeps their results.

    Every method that runs a case is collective.
    """

    def __init__(self, directory: Path, sizes: RunSizes, options: api.Options) -> None:
        self.sizes = sizes
        self.comm = options.get("comm") or world()
        self.code = on_root(self.comm, code_digest)
        self._runs = directory / "runs" / f"code-{self.code}"
        self._options: api.Options = {**options, "progress": False}
        self._results: dict[tuple[str, str], Result] = {}
        self._with_leaks: dict[str, FemSolution] = {}

    def begin(self) -> None:
        """Delete this code's stored runs if their validation finished, and otherwise keep them.

        So an interrupted validation resumes, and a new report rests on new evidence.
        """
        if (self._runs / _FINISHED).exists():
            shutil.rmtree(self._runs)

    def finish(self) -> None:
        """Mark the stored runs as finished, so that the next validation starts afresh."""
        (self._runs / _FINISHED).touch()

    def case(self, changes: Changes) -> Case:
        """Return the paper's case with this validation's sizes, and then with these changes."""
        fixed_step = changes.get("particles.scheme") == "paper" or changes.get("dynamics.mass")
        count = self.sizes.fixed_step_count if fixed_step else self.sizes.adaptive_count
        sizes: Changes = {"particles.count": count, "particles.keep": 100_000}
        if fixed_step:
            sizes["particles.dt"] = self.sizes.dt
        sphere = self.sizes.sphere if changes.get("box.dimension") == 3 else {}
        return Case.from_dict(with_changes({}, sizes | sphere | changes))

    def run(self, method: str, changes: Changes) -> Result:
        """Return a method's result for a case, which is run only the first time."""
        case = self.case(changes)
        key = (method, fingerprint(case))
        if key not in self._results:
            output = None if method == "solve" else self._runs / key[1]
            self._results[key] = api.run(method, case, output, **self._options)
        return self._results[key]

    def optimised(self, changes: Changes, free: search_api.Limits) -> Optimum:
        case, steps = self.case(changes), self.sizes.designs.search_steps
        output = self._runs / f"{fingerprint(case)}-{len(free)}-free"
        return search_api.optimise(
            case, free, output=output, steps=steps, method="solve", **self._options
        )

    def transport(self, changes: Changes, across: str | None) -> Transport:
        return long_time.transport(self.case(changes), across=across, **self._options)

    def paths(self, changes: Changes, count: int, interval: float, frames: int) -> Trajectories:
        case, threads = self.case(changes), self._options.get("threads")
        return trajectories(case, count, interval, frames, comm=self.comm, threads=threads)

    def fitted(self, changes: Changes, data: Any, free: Changes) -> Fit:
        return search_api.fit(self.case(changes), data, free, method="solve", **self._options)

    def fem(self, changes: Changes) -> FemSolution:
        solution = self.run("solve", changes).fem
        assert solution is not None
        return solution

    def fem_with_leak(self, changes: Changes) -> FemSolution:
        case, tolerance = self.case(changes), self.sizes.designs.leak_tolerance
        if (key := fingerprint(case)) not in self._with_leaks:
            self._with_leaks[key] = with_leak(self.fem(changes), case, self.comm, None, tolerance)
        return self._with_leaks[key]
