"""The finite elements among solids: solids_elements.py [closed] [cap] [drawn] [arrays] [ranks]

closed  the turned cube as a Cuboid, an STL and a .msh, and the ellipsoid, against closed forms
cap     the ball with a window, against a series
drawn   three 2D cases, drawn out and turned, against their 2D answers
arrays  transport through periodic arrays, against Rayleigh's series and the 2D answer
ranks   one rank against two at 500,000 unknowns, or at the number that follows

All but the last take the default settings. Run it alone.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from measure import in_fresh_process

import fpcloak as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import solid_bodies as bodies


def report(name, fem, seconds, error, allowed, over_estimate):
    print(
        f"{name:30} error {error:.1e}, {over_estimate:.2f} of its estimate,",
        f"{fem.unknowns:7,} unknowns, {seconds:4.1f} s",
        *fem.warnings,
        "MISSED" * bool(error > allowed or over_estimate > 1),
    )


def solved(case, method=fp.solve):
    start = time.perf_counter()
    return method(case).fem, time.perf_counter() - start


def mean_time(name, case, exact, allowed=1e-3):
    fem, seconds = solved(case)
    (passage,) = fem.passage.values()
    error = abs(fem.mean_arrival_time / exact - 1)
    estimate = min(fem.error_estimate, passage.mean_time_error / exact)
    report(name, fem, seconds, error, allowed, error / estimate)


def closed():
    starts = {
        "centre": (bodies.point(0, 0, 0), bodies.CUBE_FROM_CENTRE),
        "uniform": (fp.Source("uniform"), bodies.CUBE_FROM_UNIFORM),
    }
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("Cuboid", "STL", ".msh"):
            for start, (source, exact) in starts.items():
                case = bodies.cube(kind, Path(folder), source=source)
                mean_time(f"cube as {kind}, {start}", case, exact)
    mean_time("ellipsoid", *bodies.ellipsoid())


def cap():
    mean_time("ball with a cap", bodies.ball_with_a_cap(), bodies.THROUGH_THE_CAP, 5e-3)


def drawn():
    for name in bodies.FLAT_CASES:
        exact = fp.solve(bodies.flat(name, fem=fp.FemSettings(1e-6))).fem
        fem, seconds = solved(bodies.drawn_out(name))
        error, ratios = bodies.errors_against(fem, exact)
        report(name, fem, seconds, error, 1e-3, max(ratios.values()))


def arrays():
    for name in bodies.ARRAYS:
        case, exact = bodies.array(name)
        fem, seconds = solved(case, partial(fp.transport, method="solve"))
        error = abs(fem.diffusivity[0, 0] / exact - 1)
        report(name, fem, seconds, error, 1e-3, error / fem.error_estimate)


def ranks(unknowns=500_000):
    """The size and the degree are fixed, so that both runs make the same two solves."""
    size = 0.078 * (500_000 / unknowns) ** (1 / 3)
    changes = {"fem.mesh_size": size, "fem.degree": 4, "fem.max_unknowns": 3 * unknowns}
    changes["fem.tolerance"] = 2e-3
    tables, times = bodies.ball_with_a_cap().to_dict(), []
    for count in (1, 2):
        seconds, gigabytes, found = in_fresh_process("solve", changes, count, tables=tables)
        print(f"{count} ranks {found:,} unknowns {seconds:.1f} s, {gigabytes:.2f} GB on a rank")
        times.append(seconds)
    print(f"Two ranks are {times[0] / times[1]:.2f} times as fast.")


PARTS = {part.__name__: part for part in (closed, cap, drawn, arrays, ranks)}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    sizes = [int(each) for each in sys.argv[1:] if each.isdigit()]
    if not (names := {each for each in sys.argv[1:] if not each.isdigit()}) <= PARTS.keys():
        sys.exit(__doc__)
    for name in (each for each in PARTS if each in names or not names):
        PARTS[name](*sizes[: name == "ranks"])
