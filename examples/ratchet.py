"""A flashing ratchet: a saw of potential that is switched on and off carries particles along."""

import numpy as np
from matplotlib import pyplot

import fpcloak as fp


def ratchet(period):
    return fp.Case(
        box=fp.Box(dimension=1, left="periodic", right="periodic"),
        medium=fp.Medium(potential="3*(sin(2*pi*x) + sin(4*pi*x)/4)"),
        stages=[fp.Stage(period / 2, {"medium.potential": 0})],
        period=period,
        particles=fp.ParticleSettings(count=40_000),
    )


result = fp.transport(ratchet(0.05))
answer = result.fem.velocity[0]
print(result)

periods = np.geomspace(0.002, 2, 13)
velocities = [fp.transport(ratchet(each), method="solve").fem.velocity[0] for each in periods]
particles = result.particles
figure, axes = pyplot.subplots(layout="constrained")
axes.semilogx(periods, velocities, ".-", label="finite elements")
axes.errorbar(0.05, particles.velocity[0], particles.velocity_stderr[0], fmt="o", label="particles")
axes.set(xlabel="period", ylabel="velocity")
axes.legend()
figure.savefig("ratchet.png", dpi=72)
