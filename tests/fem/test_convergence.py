"""The refinement loop, on trials that cost nothing."""

import math
import weakref

import numpy as np
import pytest

from fpcloak.fem.convergence import STALLED, Estimated, LimitReached, refine


def trials(*excesses, floor=None):
    for number, excess in enumerate(excesses):
        yield Estimated(number, excess, floor=floor)
    raise LimitReached("the last")


@pytest.mark.parametrize(
    ("excesses", "floor", "expected"),
    [
        ([9, 3, 1, 0.1], None, (2, None)),
        ([9, 2, 3], None, (1, "the last")),
        ([9, 8, 7.5, 7, 7.2, 0.1], None, (3, STALLED)),
        ([9, 8, 7.5, 7, 2, 3, 3, 3, 0.1], None, (8, None)),
        ([9, 8, 8.5, 0.1], "rounding", (1, "rounding")),
        ([9, 2], "rounding", (1, "rounding")),
    ],
)
def test_it_stops_at_the_tolerance_or_names_the_limit(excesses, floor, expected):
    assert refine(trials(*excesses, floor=floor)) == expected


def test_a_limit_before_any_trial_gives_no_answer():
    with pytest.raises(LimitReached, match="the last"):
        refine(trials())


def test_the_main_results_count_above_the_others():
    def both():
        yield Estimated("good arrivals", 50, main_excess=0.5)
        yield Estimated("good density", 2, main_excess=2)
        raise LimitReached("the last")

    assert refine(both())[0] == "good arrivals"


def test_a_discarded_answer_is_freed_before_the_next_solve():
    def large():
        yield (trial := Estimated(np.zeros(1), 2))
        watched = weakref.ref(trial.answer)
        trial.discard()
        yield Estimated(watched(), 3)
        raise LimitReached("the memory")

    assert refine(large(), math.inf) == (None, "the memory")
