"""Remake the reference cases of general media in NGSolve, and compare them with the stored ones."""

import argparse
import json
from pathlib import Path

import numpy as np
from general_ngsolve import Settings, solve

STORED = Path(__file__).parents[1] / "tests/data/general.json"
FINE, COARSE = Settings(degree=5, corner=1e-6), Settings(degree=4, corner=1e-4, vectors=50)
# The diamond's corners are so singular that COARSE would overstate the uncertainty.
FINEST = Settings(degree=6, corner=1e-8)


def remade(tables):
    """An entry. Its uncertainty is the change in Π from a coarser solve, and at least 1e-7."""
    is_diamond = tables.get("cloak", {}).get("kind") == "diamond"
    fine, coarse = (solve(tables, s) for s in ((FINEST, FINE) if is_diamond else (FINE, COARSE)))
    change = np.abs(fine["arrival"] - coarse["arrival"]).max()
    return {
        "case": tables,
        "uncertainty": float(f"{max(change, 1e-7):.2g}"),
        "arrival": fine["arrival"].round(8).tolist(),
        "absorbed_by_wall": {
            sink: taken.round(8).tolist() for sink, taken in fine["absorbed_by_wall"].items()
        },
        "mean_arrival_time": round(float(fine["mean_arrival_time"]), 8),
    }


def as_vector(entry):
    by_sink = [entry["absorbed_by_wall"][sink] for sink in sorted(entry["absorbed_by_wall"])]
    return np.r_[np.ravel(entry["arrival"]), np.ravel(by_sink), entry["mean_arrival_time"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to remake; all by default")
    parser.add_argument("-o", "--output", type=Path, help="write the file anew, to this path")
    options, cases = parser.parse_args(), json.loads(STORED.read_text())
    for name in options.names or list(cases):
        old, cases[name] = cases[name], remade(cases[name]["case"])
        change = np.abs(as_vector(old) - as_vector(cases[name])).max()
        print(
            f"{name:28}largest difference {change:.0e}, uncertainty {old['uncertainty']:.0e} "
            f"as stored and {cases[name]['uncertainty']:.0e} now",
            flush=True,
        )
    if options.output:
        lines = ",\n".join(f'"{name}": {json.dumps(entry)}' for name, entry in cases.items())
        options.output.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
