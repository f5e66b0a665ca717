"""Eight homogeneous triangles hide a diamond exactly, if diffusion is that of the mapped space."""

import fpcloak as fp

case = fp.Case(cloak=fp.DiamondCloak(0.2, 0.4, epsilon=0.1), form="transformed", times=[0.1])
result = fp.solve(case)

answer = result.fem.mean_arrival_time
print(f"Mean arrival time: {answer:.6f}, against 0.5 with no cloak")
result.plot("medium", "density").savefig("diamond_cloak.png", dpi=72)
