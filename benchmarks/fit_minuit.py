"""Our search, errors and intervals against iminuit's MIGRAD, HESSE and MINOS.

Both get the same likelihood on the same mesh, in the same coordinates and limits. The cost is the
number of solves, which takes nearly all the time.
"""

import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
from iminuit import Minuit
from mpi4py import MPI

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from arrivals import go_trials, line, passages, slab_counts

fp.solve(line())  # starts the libraries
from fpcloak.search.curvature import curvature_at  # noqa: E402
from fpcloak.search.data_sets import data_sets  # noqa: E402
from fpcloak.search.fit_model import FitModel  # noqa: E402
from fpcloak.search.fit_search import FitSearch  # noqa: E402
from fpcloak.search.intervals import Intervals  # noqa: E402
from fpcloak.search.likelihood import Likelihood  # noqa: E402
from fpcloak.search.maximum import maximise  # noqa: E402
from fpcloak.search.prediction import Delay  # noqa: E402
from fpcloak.search.scores import Scores  # noqa: E402

FREE = {"medium.drift": (-20, 20), "box.diffusivity": (0.05, 20)}
DELAYED, PLAIN = FREE | {"delay": (0, 0.5)}, passages(1000, 1)
SLAB = line(0.0, 2.0, **{"source.kind": "uniform", "source.position": None})
PROBLEMS = {
    "two keys": (line(), PLAIN, FREE),
    "a far first guess": (line(-8.0, 10.0), PLAIN, FREE),
    "limits of 10⁶": (line(), PLAIN, {"medium.drift": (-1e6, 1e6), "box.diffusivity": (0, 1e6)}),
    "micrometres": (
        line(0.0, 1e-12, 1e-6),
        PLAIN,
        {"medium.drift": (-1, 1), "box.diffusivity": (0, 1e-6)},
    ),
    "a delay": (line(), PLAIN | {"time": PLAIN["time"] + 0.2}, DELAYED),
    "bins": (SLAB, slab_counts(5000, 0), {key: DELAYED[key] for key in list(DELAYED)[1:]}),
    "go/no-go": (line(), go_trials(1000, 0), DELAYED),
}


class Counted(Likelihood):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.arrivals._solved = Mock(wraps=self.arrivals._solved)

    @property
    def solves(self):
        return self.arrivals._solved.call_count


def ours(scores, start):
    shape = curvature_at(scores, maximise(scores, start))
    solves = scores.likelihood.solves
    ends = Intervals(scores, shape.better, shape).ends
    return shape.better.point, shape.stderr, ends, solves, shape.is_a_peak


def theirs(scores, start):
    minuit = Minuit(lambda point: min(-scores.totals([point.copy()])[0], 1e12), start)
    minuit.errordef, minuit.limits = 0.5, list(zip(scores.lower, scores.upper, strict=True))
    minuit.migrad().hesse()
    point, stderr, solves = (
        np.array(minuit.values),
        np.array(minuit.errors),
        scores.likelihood.solves,
    )
    ends = np.full((len(start), 2), np.nan)
    if is_valid := minuit.valid:
        errors = minuit.minos(cl=0.95).merrors.values()
        ends = point[:, None] + [[each.lower, each.upper] for each in errors]
    return point, stderr, ends, solves, is_valid


for name, (case, data, free) in PROBLEMS.items():
    model = FitModel(case, data_sets(data, case, (), ()), free, Delay(0, case))
    found = FitSearch(model, ()).search(model.unknowns.guess, MPI.COMM_SELF, lambda point: None)
    print(name)
    reference = None
    for method in (ours, theirs):
        scores = Scores(Counted(model, (), found.near, found.finer, MPI.COMM_SELF))
        point, stderr, ends, solves, is_valid = method(scores, model.guess)
        reference = reference or (stderr, ends)
        print(
            f"  {method.__name__:6} {solves:4} solves for the errors, {scores.likelihood.solves:4} "
            f"with intervals; valid: {is_valid}; ln L {scores.totals([point])[0]:.3f}; errors "
            f"{np.abs(stderr / reference[0] - 1).max():.1%} and ends "
            f"{np.abs((ends - reference[1]).T / reference[0]).max():.2f} σ from ours",
            flush=True,
        )
