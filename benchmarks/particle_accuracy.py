"""The adaptive scheme's bias on the reference cases, and its agreement with the elements."""

import argparse
from dataclasses import replace

import numpy as np

import fpcloak as fp
from fpcloak.model.cloaks.radial import CLOCKS
from fpcloak.validation.reference import references

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=["bias", "clocks", "agreement", "published"])
parser.add_argument("--count", type=float, default=1.5e7, help="particles for each bias")
flags = parser.parse_args()


def bias():
    print(f"{'case':24}largest |bias| of A(t)   standard error   χ²/bin of Π at t = 2")
    # A seed for each case, so that their errors are independent.
    for seed, (name, reference) in enumerate(references().items()):
        settings = fp.ParticleSettings(flags.count, seed=seed, keep=0)
        run = fp.simulate(replace(reference.case, particles=settings)).particles
        errors = run.absorbed - reference.absorbed
        worst = np.abs(errors).argmax()
        shape = np.mean(((run.arrival - reference.arrival)[-1] / run.arrival_stderr[-1]) ** 2)
        stderr = run.stderr(run.absorbed)[worst]
        print(f"{name:24}{errors[worst]:+22.1e}{stderr:17.1e}{shape:17.2f}", flush=True)


def clocks():
    print(f"{'case':36}largest |bias| of A(t)   standard error   verdict")
    cases = [{"cloak.clock": clock, "cloak.epsilon": e} for clock in CLOCKS[1:] for e in (0, 0.05)]
    cases += [cases[0] | change for change in ({"cloak.kind": "linear"}, {"box.dimension": 3})]
    for seed, changes in enumerate(cases):
        settings = fp.ParticleSettings(flags.count, seed=seed, keep=0)
        case = fp.Case(particles=settings).updated(changes)
        fem, run = fp.solve(case).fem, fp.simulate(case).particles
        errors, name = run.absorbed - fem.absorbed, ", ".join(map(str, changes.values()))
        worst, verdict = np.abs(errors).argmax(), fp.judge(case, fem, run).verdict
        stderr = run.stderr(run.absorbed)[worst]
        print(f"{name:36}{errors[worst]:+22.1e}{stderr:17.1e}   {verdict}", flush=True)


def agreement():
    for name, reference in references().items():
        result = fp.compare(reference.case.updated({"particles.count": 1e6}))
        print(f"{name:24}{result.verdict:10}p = {result.agreement.p_value:.2g}", flush=True)


def published():
    paper = fp.Case(times=[0.5], particles=fp.ParticleSettings(200_000, scheme="paper", keep=0))
    heavy = {"dynamics.mass": 1e-3}
    cases = [{"dynamics.form": a, "particles.dt": dt} for a in (0, 0.5, 1) for dt in (1e-4, 1e-5)]
    cases += [{"dynamics.form": a, "particles.dt": 1e-4, "cloak.epsilon": 0.2} for a in (0, 0.5, 1)]
    cases += [heavy | {"cloak.kind": "none", "particles.scheme": s} for s in ("paper", "adaptive")]
    cases += [heavy, heavy | {"dynamics.form": 1}]
    for changes in cases:
        run = fp.simulate(paper.updated(changes)).particles
        print(
            f"A(0.5) = {run.absorbed[0]:.4f} ± {run.stderr(run.absorbed)[0]:.4f}, "
            f"ever in the core {run.entered_core[0]:.5f}, {run.unstable_steps} unstable: {changes}",
            flush=True,
        )


parts = (bias, clocks, agreement, published)
{part.__name__: part for part in parts}[flags.part]()
