"""Timing that is fair on a machine whose speed drifts."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path


def timed(function, *arguments, **options):
    """The result, and the processor time of all threads."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def best_times(tasks, rounds=3, clock=time.perf_counter):
    """Each task's shortest time, with the tasks taking turns."""
    times = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = clock()
            task()
            times[name].append(clock() - start)
    return {name: min(values) for name, values in times.items()}


_RUN = """
import json, re, resource, sys
import fpcloak as fp
from mpi4py import MPI
method, tables, changes, threads = json.loads(sys.argv[1])
case = fp.Case.from_dict(tables).updated(changes)
result = getattr(fp, method)(case, threads=threads)
part = result.fem or result.particles
if sys.platform == "linux":  # where getrusage would count the parent's peak too
    kilobytes = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
peak = MPI.COMM_WORLD.reduce(kilobytes / 1e6, MPI.MAX)
if fp.is_root():
    print(json.dumps([part.seconds, peak, getattr(part, "unknowns", 0)]))
"""


def in_fresh_process(method, changes, ranks=1, threads=1, tables=None):
    """The compute time, the peak memory of a rank [GB], and the unknowns.

    ``changes`` are keys of the case that has these ``tables``, which is by default the paper's.
    """
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    arguments = json.dumps([method, tables or {}, changes, threads])
    command = [*launcher, sys.executable, "-c", _RUN, arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ)
    return json.loads(done.stdout)
