"""Kramers' problem: escape from a well over a barrier of 6 kT."""

import fpcloak as fp

result = fp.solve(fp.Case(medium=fp.Medium(potential="-3*cos(4*pi*(y - 0.5)/3)")))

answer = result.fem.mean_arrival_time
print(f"Mean escape time: {answer:.5f}")
result.plot("medium", "exit_time").savefig("barrier.png", dpi=72)
