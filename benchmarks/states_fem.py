"""Check the elements' estimates with states and resetting, against far finer solves.

    python benchmarks/states_fem.py [--form FORM] [NAME ...]

Each ratio is a true error over its estimate, and should be below 1.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import fpcloak as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from switching_cases import CASES
from true_errors import density_distances


def ratios(case: fp.Case, fem: fp.FemSolution, fine: fp.FemSolution) -> dict[str, float]:
    values = [fem.arrival - fine.arrival, fem.trapped - fine.trapped]
    for name in ("absorbed_by_wall", "in_state"):
        values += [ours - getattr(fine, name)[key] for key, ours in getattr(fem, name).items()]
    found = {"values": max(np.abs(each).max() for each in values) / fem.error_estimate}
    if not case.box.symmetry:
        distances = density_distances(fem, fine, case.times, 1500)
        found["density"] = (distances / fem.density_error).max()
    pairs = [(ours, fine.passage[name]) for name, ours in fem.passage.items() if ours.mean_time]
    if pairs:
        found["means"] = max(abs(a.mean_time - b.mean_time) / a.mean_time_error for a, b in pairs)
    if fem.exit_time_error:
        # Within cells, since the exit time of an immobile state may jump between them.
        cells = fine.field.cells[:: len(fine.field.cells) // 500 + 1]
        points = fine.field.points[cells].mean(axis=1)
        if case.cloak.has_hole(case.box):  # the estimate leaves out the frozen zone at the ring
            points = points[np.linalg.norm(points, axis=1) > 1.1 * case.cloak.inner_radius]
        misses = [
            np.abs(fem.exit_time_at(points, state=state) - fine.exit_time_at(points, state=state))
            for state in case.state_names or [None]
        ]
        found["exit time"] = np.nanmax(misses) / fem.exit_time_error
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--form")
    arguments = parser.parse_args()
    for name in arguments.names:
        case = CASES[name]().updated({"dynamics.form": arguments.form} if arguments.form else {})
        start = time.process_time()
        fem = fp.solve(case).fem
        seconds = time.process_time() - start
        finer = {"fem.tolerance": 1e-8 if case.box.dimension == 1 else 2e-6}
        fine = fp.solve(case.updated(finer | {"fem.max_unknowns": 300_000})).fem
        lost = fem.absorbed + fem.remaining + fem.trapped - case.start_amount
        found = ", ".join(f"{kind} {ratio:.2g}" for kind, ratio in ratios(case, fem, fine).items())
        print(
            f"{name}: estimate {fem.error_estimate:.0e} (finer {fine.error_estimate:.0e}), "
            f"{found}, balance {np.abs(lost).max():.0e}, "
            f"{fem.unknowns} unknowns, {seconds:.1f} s",
            *(f"\n    {warning}" for warning in fem.warnings),
            flush=True,
        )


if __name__ == "__main__":
    main()
