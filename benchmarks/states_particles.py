"""Measure the bias and the speed of particles that switch, are reset or see the medium change.

    python benchmarks/states_particles.py references [COUNT [TOLERANCE [CASE...]]]
    python benchmarks/states_particles.py closed [COUNT [TOLERANCE [CASE...]]]

``references`` runs six cases whose answers come from spectral elements. Of all their amounts it
prints the largest difference, and the largest and the root mean square in standard errors.
``closed`` runs cases with closed forms. A large tolerance shows the bias above the noise.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from changing_lines import CLOSED_FORMS, measured, particles_of
from protocols import REFERENCES, WITH_STATES, WITH_TIME, case_of


def work(particles, start):
    seconds = time.process_time() - start
    return f"{particles.steps / particles.count:6.0f} steps each, {seconds:6.1f} s of processor"


def references(count, tolerance, names):
    for name in names or (*WITH_STATES, *WITH_TIME):
        settings = {"particles.count": count, "particles.keep": 0, "particles.tolerance": tolerance}
        start, reference = time.process_time(), REFERENCES[name]
        particles = particles_of(case_of(name, settings))
        found = particles.absorbed_by_wall | particles.in_state
        known = reference["absorbed_by_wall"] | reference.get("in_state", {})
        exact = np.array([known[key] for key in found])
        differences = np.array(list(found.values())) - exact
        scores = (differences / np.sqrt(np.maximum(exact * (1 - exact), 1e-12) / count))[exact > 0]
        print(
            f"{name:12} {np.abs(differences).max():.1e}, at most {np.abs(scores).max():4.1f} σ, "
            f"rms {np.sqrt(np.mean(scores**2)):4.1f} σ, {work(particles, start)}",
            flush=True,
        )


def closed(count, tolerance, names):
    for name in names or CLOSED_FORMS:
        (case, value_of, exact), start = CLOSED_FORMS[name](), time.process_time()
        particles, mean, stderr = measured(case, value_of, count, tolerance)
        print(
            f"{name:24} {exact:.5f} {mean - exact:+.1e} ± {stderr:.1e}, {work(particles, start)}",
            flush=True,
        )


if __name__ == "__main__":
    count = int(float(sys.argv[2])) if sys.argv[2:] else 1_000_000
    tolerance = float(sys.argv[3]) if sys.argv[3:] else 5e-4
    {"references": references, "closed": closed}[sys.argv[1]](count, tolerance, sys.argv[4:])
