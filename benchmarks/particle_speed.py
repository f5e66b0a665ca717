"""The particle kernels against a scalar loop, on the paper's Itô case up to t = 2. Run it alone."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
from llvmlite import binding
from measure import best_times, in_fresh_process

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--no-avx512", action="store_true", help="one core only, without AVX-512")
flags = parser.parse_args()
if flags.no_avx512:
    os.environ["NUMBA_CPU_FEATURES"] = (
        binding.get_host_cpu_features().flatten().replace("+avx512", "-avx512")
    )


def one_core():
    from particle_baselines import diffrax_stepper, scalar_loop

    import fpcloak as fp
    from fpcloak.particles.scheme_choice import scheme_for

    paper, go = fp.Case().updated({"particles.scheme": "paper"}), np.zeros(1, dtype=np.uint8)
    schemes = {
        "paper, every step": scheme_for(paper, merge_steps=False),
        "paper": scheme_for(paper),
        "adaptive": scheme_for(fp.Case()),
    }
    work = {"scalar loop": (1000, scalar_loop(np.random.default_rng(0), 1000, 2.0)[0])}
    tasks = {"scalar loop": lambda: scalar_loop(np.random.default_rng(0), 1000, 2.0)}
    for name, scheme in schemes.items():
        tasks[name] = lambda scheme=scheme: scheme.run(0, scheme.chunk_size, scheme.chunk_size, go)
        work[name] = (scheme.chunk_size, tasks[name]().steps[0])
    if not flags.no_avx512 and (stepper := diffrax_stepper(2000, 5000)):
        # Charged as many steps for each particle as the scalar loop takes.
        steps_each = work["scalar loop"][1] / work["scalar loop"][0]
        tasks["diffrax"], work["diffrax"] = stepper, (1e7 / steps_each, 1e7)
    times = best_times(tasks, rounds=5)
    scalar = times["scalar loop"] / work["scalar loop"][0]
    print(f"{'one core':20}{'steps each':>12}{'ns/step':>10}{'µs each':>10}{'speed-up':>10}")
    for name, (count, steps) in work.items():
        each = times[name] / count
        print(
            f"{name:20}{steps / count:12.0f}{times[name] / steps * 1e9:10.2f}"
            f"{each * 1e6:10.1f}{scalar / each:10.1f}"
        )


def two_cores():
    from particle_baselines import scalar_loop

    def scalar(threads):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda k: scalar_loop(np.random.default_rng(k), 1000, 2.0), range(2)))

    times = best_times({1: lambda: scalar(1), 2: lambda: scalar(2)})
    print(f"\ntwo cores over one\nscalar loop: threads {times[1] / times[2]:.2f}")
    for scheme, count in (("paper", 65_536), ("adaptive", 2_097_152)):
        changes = {"particles.scheme": scheme, "particles.count": count}
        layouts = [(1, 1), (1, 2), (2, 1)]
        rounds = [[in_fresh_process("simulate", changes, *n)[0] for n in layouts] for _ in range(2)]
        one, threads, ranks = np.min(rounds, axis=0)
        print(f"{scheme}: threads {one / threads:.2f}, ranks {one / ranks:.2f}")
    print()
    for scheme, count in (("paper", 1e6), ("adaptive", 1e6), ("adaptive", 1e7)):
        changes = {"particles.scheme": scheme, "particles.count": count}
        seconds, memory, _ = in_fresh_process("simulate", changes, threads=2)
        print(f"{scheme}, N = {count:.0e}, two threads: {seconds:.1f} s, {memory:.2f} GB")


@contextmanager
def pinned():
    """Stay on one core, where the system lets a process choose. macOS does not."""
    if not hasattr(os, "sched_getaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


with pinned():
    one_core()
if not flags.no_avx512:
    two_cores()
