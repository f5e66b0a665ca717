"""Particles settle through 100 µm of water onto a floor that binds them. Units are µm and s."""

import fpcloak as fp

case = fp.Case(
    box=fp.Box(size=100, diffusivity=2.0, bottom=0.05),  # the floor's reactivity, in µm/s
    medium=fp.Medium(drift=[0, -0.1]),
)
result = fp.solve(case)

answer = result.fem.passage["bottom"].mean_time
print(f"Mean time to bind: {answer:.2f} s")
result.plot("passage").savefig("sedimentation.png", dpi=72)
