"""A warm default ``fpcloak compare`` as a whole process with its report, against the first release.

python benchmarks/whole_command.py [ROUNDS]
"""

import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

from released import run_python, sources

WARM = {"PYTHONDONTWRITEBYTECODE": ""}  # both keep their bytecode, as an installation does


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def one_run(source):
    """The seconds that a user waits, those of the processor, and the files written."""
    with tempfile.TemporaryDirectory() as scratch:
        start, used = time.perf_counter(), processor_seconds()
        said = run_python(source, "-m", "fpcloak", "compare", "-q", "-o", scratch, env=WARM)
        waited, used = time.perf_counter() - start, processor_seconds() - used
        assert "Verdict: agree" in said
        page = Path(scratch, "report.html").read_text()
        assert all(f"<h2>{name}</h2>" in page for name in ("Residuals", "Density", "Particles"))
        return waited, used, {path.name for path in Path(scratch).iterdir()}


def main(rounds=5):
    with sources() as versions:
        files = {name: one_run(source)[2] for name, source in versions.items()}  # fills the caches
        assert files["released"] <= files["current"]
        runs = {name: [] for name in versions}
        for _ in range(rounds):
            for name, source in versions.items():
                runs[name].append(one_run(source)[:2])
    medians = {}
    for name, times in runs.items():
        waits, used = zip(*times, strict=True)
        medians[name] = statistics.median(waits)
        print(
            f"{name:9} {medians[name]:.2f} s (from {min(waits):.2f} to {max(waits):.2f}), "
            f"and {statistics.median(used):.2f} s of processor time"
        )
    print(f"{medians['released'] / medians['current']:.2f} times as fast, by medians of {rounds}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
