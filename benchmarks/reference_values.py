"""Remake the reference cases by the mesh-free method, and compare them with the stored values."""

import argparse
import json
from pathlib import Path

import multipole
import numpy as np

STORED = Path(__file__).parents[1] / "fpcloak/validation/reference.json"


def remade(tables: dict) -> dict:
    """The entry of ``reference.json`` for the case with these tables."""
    problem, output = multipole.Problem.from_tables(tables), tables["output"]
    arrival = np.array([multipole.arrival(problem, t, output["bins"]) for t in output["times"]])
    ever_absorbed, mean_time = multipole.totals(problem)
    return {
        "case": tables,
        "absorbed": (arrival.mean(axis=1).round(9) + 0.0).tolist(),
        "arrival": (arrival.round(9) + 0.0).tolist(),
        "ever_absorbed": round(ever_absorbed, 8),
        "mean_arrival_time": round(mean_time, 8),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to remake; all by default")
    parser.add_argument("-o", "--output", type=Path, help="write the file anew, to this path")
    options = parser.parse_args()
    stored = json.loads(STORED.read_text())
    cases = stored["cases"]
    for name in options.names or list(cases):
        old, cases[name] = cases[name], remade(cases[name]["case"])
        change = max(
            np.abs(np.subtract(old[k], cases[name][k])).max() for k in old.keys() - {"case"}
        )
        print(f"{name:24}largest difference {change:.0e}", flush=True)
    if options.output:
        lines = ",\n".join(f'"{name}": {json.dumps(entry)}' for name, entry in cases.items())
        method = json.dumps(stored["method"])
        options.output.write_text(f'{{\n"method": {method},\n"cases": {{\n{lines}\n}}\n}}\n')


if __name__ == "__main__":
    main()
