"""Measure the particles among solids in 3D, on one core.

    python benchmarks/solids_particles.py exact [SECONDS]
    python benchmarks/solids_particles.py bias [SECONDS [TOLERANCE [CASE...]]]
    python benchmarks/solids_particles.py even [COUNT]
    python benchmarks/solids_particles.py steps [COUNT]
    python benchmarks/solids_particles.py smoldyn [PYTHON [COUNT [MORE]]]

``exact`` sets mean times beside closed forms, and ``bias`` sets bodies beside the elements' answer
for their section. Each case runs for the given processor time. ``even`` counts the particles that
leave a closed body of 20,000 uneven triangles, and tests their density up to its wall. ``steps``
times a step from 2,000 to 200,000 triangles. ``smoldyn`` runs Smoldyn's two cases in both
programs. PYTHON is one that has Smoldyn, whose wheel of version 2.76 needs Python 3.10. MORE
multiplies our own count, to resolve our bias.
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import timed

import fpcloak as fp
from fpcloak.model.answers.solutions import fates_of
from fpcloak.particles.scheme_choice import scheme_for

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import solid_bodies as bodies
from bodies import ball
from walked_bodies import PAIRS, LumpyBody, cell, even_ball

GO_ON = np.zeros(1, dtype=np.uint8)
UNIFORM, CENTRE = fp.Source("uniform"), bodies.point(0, 0, 0)


def prepared(case):
    scheme = scheme_for(case)
    scheme.compile()
    return scheme


def run_for(case, seconds):
    """Each particle's fate and exit time, the steps of one, and the processor time of one."""
    scheme, logs, count, start = prepared(case), [], 0, time.process_time()
    while (spent := time.process_time() - start) < float(seconds):
        logs.append(scheme.run(count, size := min(max(count, 250), 50_000), 0, GO_ON))
        count += size
    fates, times = (
        np.concatenate([getattr(log, k) for log in logs]) for k in ("fate", "exit_time")
    )
    steps = sum(log.steps[0] for log in logs) / count
    return fates, times.astype(float) * case.box.time_scale, steps, spent / count


def in_time(times, expected):
    return f"{times.mean() / expected - 1:+.4f} ± {times.std() / len(times) ** 0.5 / expected:.4f}"


def exact(seconds=2):
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            f"cube as {kind}, {start}": (bodies.cube(kind, Path(folder), source=source), expected)
            for kind in ("Cuboid", "STL", ".msh")
            for start, source, expected in [
                ("centre", CENTRE, bodies.CUBE_FROM_CENTRE),
                ("uniform", UNIFORM, bodies.CUBE_FROM_UNIFORM),
            ]
        }
        cases["ellipsoid"] = bodies.ellipsoid()
        cases["cap of 0.2"] = bodies.ball_with_a_cap(), bodies.THROUGH_THE_CAP
        for name, (case, expected) in cases.items():
            share = 8 if name.startswith("cap") else 1
            _, times, steps, each = run_for(replace(case, times=[200]), share * float(seconds))
            print(
                f"{name:26} T = {times.mean():.6f}, off by {in_time(times, expected)}. "
                f"{steps:.0f} steps and {each * 1e6:.1f} µs each",
                flush=True,
            )


def bias(seconds=3, tolerance=5e-3, *names):
    for name in names or PAIRS:
        body, section = PAIRS[name]()
        fem = fp.solve(section.updated({"fem.tolerance": float(tolerance) / 5})).fem
        body = body.updated({"particles.tolerance": float(tolerance)})
        fates, times, steps, each = run_for(body, seconds)
        numbers, worst = fates_of(body.sinks), (0, 0, 0)
        for sink, taken in fem.absorbed_by_wall.items():
            found = ((fates == numbers[sink]) & (times <= np.c_[list(body.times)])).mean(axis=1)
            stderrs = np.sqrt(np.maximum(taken * (1 - taken), 1e-3) / len(times))
            errors = found - taken
            worst = max(worst, *zip(np.abs(errors) / stderrs, errors, stderrs, strict=True))
        print(
            f"{name:18} T off by {in_time(times, fem.mean_arrival_time)}, the worst fraction by "
            f"{worst[1]:+.4f} ± {worst[2]:.4f}. {steps:.0f} steps of {each / steps * 1e9:.0f} ns",
            flush=True,
        )


def even(count=1e6):
    body, count = LumpyBody(20_000), int(float(count))
    for name, boundary, number in [
        ("reflects", "reflecting", count),
        ("κ = 0.5", 0.5, count // 4),
    ]:
        log, seconds = timed(prepared(body.case([0.02], boundary)).run, 0, number, number, GO_ON)
        seen = 2.6 * log.snapshots[0, log.fate < 0].astype(float)
        errors, stderrs = body.unevenness(seen)
        outside = (body.shares_within(seen)[0] > 1 + 1e-5).sum()
        print(
            f"{name}: {outside} of {len(seen):,} outside, {log.steps[0]:,} steps in {seconds:.0f} s"
        )
        print("  density in layers towards the wall, less 1:", errors[:8].round(4))
        print("  in standard errors:", (errors / stderrs)[:8].round(1))
        print("  in sectors at the wall:", (errors / stderrs)[8:].round(1), flush=True)


def ball_of(vertices, faces, has_cap):
    """A polyhedron that absorbs, or only at the triangles within 0.5 radians of its pole."""
    keys = cell("reflecting" if has_cap else "absorbing")[1]
    regions = [fp.Surface(vertices=vertices, faces=faces, **keys)]
    if has_cap:
        # A cone over the cap's triangles, which reaches beyond them.
        cap = faces[is_in_cap(vertices, faces)]
        sides = np.column_stack([cap.ravel(), np.roll(cap, -1, axis=1).ravel()])
        rim = sides[~np.isin(sides @ [len(vertices), 1], sides @ [1, len(vertices)])]
        cone = np.vstack([cap, np.column_stack([rim[:, ::-1], np.full(len(rim), len(vertices))])])
        used, cone = np.unique(cone, return_inverse=True)
        corners = np.vstack([1.1 * vertices, [0, 0, 0]])[used]
        keys = {"within": "cell", "boundary": "absorbing", "name": "cap"}
        regions.append(fp.Surface(vertices=corners, faces=cone.reshape(-1, 3), **keys))
    return fp.Case(box=bodies.closed_box(2.3), regions=regions, source=CENTRE, times=[0.1, 2])


def is_in_cap(vertices, faces):
    centres = vertices[faces].mean(axis=1)
    return centres[:, 2] > np.cos(0.5) * np.linalg.norm(centres, axis=1)


def steps(count=2000):
    window = fp.Disc([0, 0, 1], 2 * np.sin(0.25), within="cell", boundary="absorbing")
    for triangles in (2000, 20_000, 200_000):
        absorbing = ball_of(*ball(triangles // 2 + 2), False)
        skin = replace(absorbing.regions[0], boundary="reflecting")
        cases = {"absorbs": absorbing, "cap": replace(absorbing, regions=[skin, window])}
        for name, case in cases.items():
            case.general.faces  # noqa: B018, since the model's time is not the tables'
            (scheme, building), number = (
                timed(scheme_for, case),
                int(count) * (1 if name == "cap" else 20),
            )
            scheme.compile()
            log, seconds = timed(scheme.run, 0, number, 0, GO_ON)
            print(
                f"{triangles:7,} triangles, {name:8} {seconds / log.steps[0] * 1e9:5.0f} ns a step,"
                f" {log.steps[0] / number:4.0f} steps each, tables in {building:.1f} s",
                flush=True,
            )


RUN_SMOLDYN = """
import json, sys, time
import smoldyn
simulation = smoldyn.Simulation.fromFile(sys.argv[1], "qt")
simulation.updateSim()
start, left = time.process_time(), []
for end in (0.1, 2.0):
    simulation.runUntil(end, 1e-4, display=False, overwrite=True)
    left.append(simulation.getMoleculeCount("walker", smoldyn._smoldyn.MolecState.all))
print("RESULT", json.dumps([time.process_time() - start, left]))
"""


def by_smoldyn(python, vertices, faces, has_cap, count):
    """Smoldyn's processor time for one particle, and the fractions absorbed by t = 0.1 and 2."""
    absorbs = is_in_cap(vertices, faces) | (not has_cap)
    lines = ["dim 3", "random_seed 1", *(f"boundaries {axis} -1.05 1.05" for axis in "xyz")]
    lines += ["species walker", "difc walker 1", "boxsize 0.07", f"mol {count} walker 0 0 0"]
    lines += ["time_start 0", "time_stop 2", "time_step 1e-4"]
    for action, chosen in [("absorb", absorbs), ("reflect", ~absorbs)][: 1 + has_cap]:
        lines += [f"start_surface {action}s", f"action all both {action}"]
        lines += [
            f"panel tri {' '.join(map(repr, each))}"
            for each in vertices[faces[chosen]].reshape(-1, 9).tolist()
        ]
        lines += ["end_surface"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ball.txt").write_text("\n".join([*lines, "end_file\n"]))
        done = subprocess.run([python, "-c", RUN_SMOLDYN, path], capture_output=True, text=True)
    if "RESULT" not in done.stdout:
        sys.exit(f"{python} could not run Smoldyn:\n{done.stderr}")
    seconds, left = json.loads(done.stdout.split("RESULT")[1].splitlines()[0])
    return seconds / count, 1 - np.array(left) / count


def smoldyn(python=sys.executable, count=4000, more=1):
    vertices, faces, count = *even_ball(2000), int(count)
    for name, has_cap, theirs, ours in [("all absorbs", False, 2, 150), ("cap", True, 1, 8)]:
        case, ours = ball_of(vertices, faces, has_cap), ours * int(more)
        their_seconds, their_taken = by_smoldyn(python, vertices, faces, has_cap, theirs * count)
        prepared(case.updated({"particles.tolerance": 0.1}))
        scheme, building = timed(scheme_for, case)
        log, seconds = timed(scheme.run, 0, ours * count, 0, GO_ON)
        taken = np.array([((log.fate >= 0) & (log.exit_stage <= k)).mean() for k in range(2)])
        each = seconds / (ours * count) + building / (theirs * count)
        print(f"{name}: {their_seconds / each:.1f} times as fast, with our tables for their count")
        for who, spent, found, number in [
            ("Smoldyn", their_seconds, their_taken, theirs * count),
            ("fpcloak", each, taken, ours * count),
        ]:
            stderrs = np.sqrt(found * (1 - found) / number)
            shown = (
                f"A({t}) = {a:.4f} ± {e:.4f}"
                for t, a, e in zip((0.1, 2), found, stderrs, strict=True)
            )
            print(f"  {who}: {spent * 1e3:.3f} ms a particle,", ", ".join(shown))
        fem = fp.solve(case.updated({"fem.tolerance": 1e-3})).fem
        print(f"  the elements: {fem.absorbed.round(4)} ± {fem.error_estimate:.0e}", flush=True)


if __name__ == "__main__":
    commands = {each.__name__: each for each in (exact, bias, even, steps, smoldyn)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
