"""A searcher that is sent back to its start now and then finds a target sooner. How often?"""

import numpy as np
from matplotlib import pyplot

import fpcloak as fp

# The target is the right end, at a distance of 1. The other end is too far away to matter.
case = fp.Case(box=fp.Box(bounds=[[-8, 1]]), source=fp.Source("point", position=[0], reset=1))
result = fp.optimise(case, {"source.reset": (0.1, 30)}, "mean_time.right", method="solve")

answer = result.values["source.reset"]
print(f"The best rate is {answer:.4f}, and the mean time is then {result.objective:.4f}")

rates = np.geomspace(0.3, 20, 100)
figure, axes = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
axes.semilogx(rates, np.expm1(np.sqrt(rates)) / rates, label="closed form, on an endless line")
axes.plot(1, result.first, "s", label="first guess")
axes.plot(answer, result.objective, "o", label="optimum")
axes.set(xlabel="rate of resetting", ylabel="mean time to the target")
axes.legend()
figure.savefig("resetting.png", dpi=72)
