"""How often the verdict is ``disagree`` when only the seed changes, and with the wrong form."""

import argparse
from dataclasses import replace

import numpy as np

import fpcloak as fp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=200)
flags = parser.parse_args()

REGIONS = [
    fp.Rectangle([-0.2, 0.1], [0.3, 0.2], 0.4, diffusivity=[0.4, 0.1, 0.2]),
    fp.Disc([0.2, 0], 0.1, boundary="reflecting"),
    fp.Disc([0, -0.25], 0.03, boundary=0.5, name="rare"),
]
CLOSED = {"box": fp.Box(bottom="reflecting"), "medium": fp.Medium("1+0.5*sin(2*pi*x)")}
# Averages over few arrivals are skewed, so small counts are the harder test.
CASES = {
    "the paper's cloak": (fp.Case(), (40, 20_000)),
    "regions and a rare sink": (fp.Case(regions=REGIONS), (300, 5000)),
    "a closed box": (fp.Case(**CLOSED, times=[0.02, 0.1]), (5000,)),
}

print(f"{'':26}particles   alarms at 0.1%   at 5%   at 50%   under anti-Itô")
for name, (case, counts) in CASES.items():
    right, wrong = (fp.solve(replace(case, form=form)).fem for form in ("ito", "anti-ito"))
    for count in counts:
        p_values, caught = [], 0
        for seed in range(flags.seeds):
            seeded = replace(case, particles=fp.ParticleSettings(count, seed=seed))
            particles = fp.simulate(seeded).particles
            p_values.append(fp.judge(seeded, right, particles).p_value)
            caught += fp.judge(seeded, wrong, particles).verdict == "disagree"
        alarms = [(np.array(p_values) < rate).sum() for rate in (0.001, 0.05, 0.5)]
        print(f"{name:26}{count:9}{alarms[0]:17}{alarms[1]:8}{alarms[2]:9}{caught:17}", flush=True)
