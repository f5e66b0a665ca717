"""Errors against the mesh-free values, and the error estimate against much finer solves."""

import numpy as np

import fpcloak as fp
from fpcloak.validation.reference import references

for tolerance in (1e-4, 1e-7):
    errors, imbalances = [], []
    for reference in references().values():
        fem = fp.solve(reference.case.updated({"fem.tolerance": tolerance})).fem
        errors.append(abs(fem.arrival - reference.arrival).max())
        imbalances.append(abs(fem.absorbed + fem.trapped + fem.remaining - 1).max())
    print(
        f"tolerance {tolerance:g}: largest error {max(errors):.1e}, "
        f"largest imbalance {max(imbalances):.1e}"
    )


def random_case(rng):
    """Thin cloaks, cloaks by a wall, tiny ε, α about ½, and times from 1e-4 to 100, any units."""

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    length, diffusivity = log_uniform(1e-5, 10), log_uniform(1e-13, 10)
    outer = rng.uniform(0.1, 0.45)
    inner = outer * (1 - log_uniform(0.005, 0.8))
    room = (0.5 - outer) * (1 - log_uniform(0.01, 1))
    near_half = 0.5 + rng.choice([-1, 1]) * log_uniform(1e-4, 0.03)
    forms = [0.0, 0.5, 1.0, rng.uniform(), near_half, "fick", "transformed"]
    kind = rng.choice([fp.NonlinearCloak, fp.LinearCloak])
    return fp.Case(
        box=fp.Box(length, diffusivity),
        cloak=kind(
            inner * length,
            outer * length,
            rng.choice([0, log_uniform(1e-5, 1) * inner]) * length,
            centre=rng.permutation([rng.choice([-1, 1]), rng.uniform(-1, 1)]) * room * length,
        ),
        form=forms[rng.integers(len(forms))],
        times=[log_uniform(1e-4, 100) * length**2 / diffusivity for _ in range(5)],
        fem=fp.FemSettings(log_uniform(1e-6, 1e-3)),
    )


rng, ratios, unmet, margins = np.random.default_rng(0), [], 0, []
for _ in range(60):
    case = random_case(rng)
    fem = fp.solve(case).fem
    size = 0.15 * case.box.length_scale
    finer = {"fem.tolerance": 1e-8, "fem.degree": 8, "fem.mesh_size": size}
    fine = fp.solve(case.updated(finer)).fem
    ratios.append(abs(fem.arrival - fine.arrival).max() / fem.error_estimate)
    margins.append(fine.error_estimate / fem.error_estimate)
    unmet += fem.error_estimate > case.fem.tolerance
print(
    f"{len(ratios)} random cases: error / estimate has median {np.median(ratios):.2f} and maximum "
    f"{max(ratios):.2f}; {unmet} missed their tolerance. The finer solves' estimates were smaller "
    f"by a median factor of {1 / np.median(margins):.0f}."
)
