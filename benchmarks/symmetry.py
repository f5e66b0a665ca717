"""How far the answers of random cases move when they are shifted, mirrored or turned.

    python benchmarks/symmetry.py DIMENSION SEEDS

Each difference is over the sum of the two error estimates, so it should stay below 1.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from isometries import QUESTIONS, answers_apart, case_and_isometry

import fpcloak as fp


def main(dimension: int, seeds: int) -> None:
    for question in QUESTIONS:
        ratios = {}
        for seed in range(seeds):
            try:
                case, move = case_and_isometry(seed, dimension, question)
                ratios[seed] = answers_apart(case, move.case(case), move, question)
            except fp.InputError as error:
                print(f"{question}, seed {seed}, is refused: {error}", flush=True)
        above = {seed: round(float(ratio), 2) for seed, ratio in ratios.items() if not ratio < 1}
        print(
            f"{question}: {len(ratios)} cases, median {np.median(list(ratios.values())):.2g}, "
            f"largest {max(ratios.values()):.2g}, seeds above 1: {above or 'none'}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
