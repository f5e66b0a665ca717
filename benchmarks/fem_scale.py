"""The finite elements in 3D: fem_scale.py [fick] [growth]

fick    the default solve under fick
growth  time and memory up to 1e6 unknowns, on one and two ranks (about 5 minutes, and 7 GB)

Each solve is a fresh process with one thread, and its time includes meshing. Run it alone.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

SOLVE = """
import json, re, sys, time
import fpcloak as fp
from mpi4py import MPI
case = fp.Case().updated(json.loads(sys.argv[1]))
from fpcloak.fem import solver
solver.load_gmsh()
start = time.process_time()
fem = fp.solve(case, threads=1).fem
cpu = time.process_time() - start
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024e-9
peak = MPI.COMM_WORLD.reduce(peak)
if fp.is_root():
    balance = abs(fem.absorbed + fem.trapped + fem.remaining - 1).max()
    print(json.dumps({
        "seconds": fem.seconds, "cpu": cpu, "gigabytes": peak, "unknowns": fem.unknowns,
        "estimate": fem.error_estimate, "balance": balance,
    }))
"""
SPHERE = {"box.dimension": 3}
QUARTIC = SPHERE | {"fem.degree": 4, "fem.max_unknowns": 2_000_000}
GROWTH_SIZES = (0.25, 0.16, 0.11, 0.061)


def solved(changes, ranks=1):
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-c", SOLVE, json.dumps(changes)]
    done = subprocess.run(command, env=one_thread, stdout=subprocess.PIPE, text=True, check=True)
    return SimpleNamespace(**json.loads(done.stdout))


def fick():
    run = solved(SPHERE | {"dynamics.form": "fick"})
    print(
        f"{run.unknowns:,} unknowns {run.seconds:.1f} s ({run.cpu:.1f} s of CPU) "
        f"{run.gigabytes:.2f} GB, estimate {run.estimate:.2e}, imbalance {run.balance:.0e}"
    )


def growth():
    for ranks in (1, 2):
        runs = []
        for size in GROWTH_SIZES:
            runs.append(run := solved(QUARTIC | {"fem.mesh_size": size}, ranks=ranks))
            print(
                f"{ranks} ranks {run.unknowns:10,} unknowns {run.seconds:6.1f} s "
                f"({run.cpu:.1f} s of CPU on rank 0) {run.gigabytes:.2f} GB in all, "
                f"{1e6 * run.seconds / run.unknowns:.0f} µs for each, imbalance {run.balance:.0e}"
            )
        logs = np.log([[run.unknowns, run.seconds, run.cpu] for run in runs])
        wall, cpu = np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        # Differences, because the libraries take some memory at any size.
        steps = np.diff([[run.unknowns, run.gigabytes] for run in runs], axis=0)
        kilobytes = ", ".join(f"{1e6 * memory / unknowns:.1f}" for unknowns, memory in steps)
        print(f"Time grows as the power {wall:.2f} ({cpu:.2f} by CPU time).")
        print(f"Each further unknown takes {kilobytes} kB.")


PARTS = {part.__name__: part for part in (fick, growth)}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    if not set(sys.argv[1:]) <= PARTS.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
