"""A random case keeps its answers when it is shifted through a periodic wall, mirrored or turned.

``benchmarks/symmetry.py`` tries many more seeds.
"""

from dataclasses import replace

import numpy as np
import pytest
from isometries import QUESTIONS, answers_apart, case_and_isometry

from fpcloak.model.general.parts import Filling


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("dimension", "seed"),
    [
        (1, 0),
        (1, 1),
        (1, 2),
        (2, 0),
        *(pytest.param(1, seed, marks=pytest.mark.slow) for seed in range(3, 10)),
        *(pytest.param(2, seed, marks=pytest.mark.slow) for seed in range(1, 8)),
        pytest.param(3, 0, marks=pytest.mark.slow),
    ],
)
def test_a_moved_case_has_the_same_answers(dimension, seed, question):
    case, move = case_and_isometry(seed, dimension, question)
    assert answers_apart(case, move.case(case), move, question) < 1


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_answers_differ_if_a_regions_fields_are_left_behind(question, monkeypatch):
    monkeypatch.setattr(Filling, "moved", lambda filling, shift: filling)
    case, move = case_and_isometry(0, 1, question)
    # A function is never cached, so no medium outlives the fault.
    first, *others = case.regions

    def ramp(x):
        return case.box.diffusivity * np.exp((x - case.box.middle[0]) / case.box.sides[0])

    case = replace(
        case, form="fick", regions=[*others, replace(first, diffusivity=ramp, potential=None)]
    )
    assert answers_apart(case, move.case(case), move, question) > 100
