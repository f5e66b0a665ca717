"""The paper's Itô cloak keeps particles out of its core and casts little shadow, but it is late."""

import fpcloak as fp

result = fp.compare(fp.Case(cloak=fp.NonlinearCloak(0.25, 0.35), form="ito", times=[0.1, 2]))

answer = result.fem.mean_arrival_time
print(f"The methods {result.verdict}. Mean arrival time: {answer:.6f}, against 0.5 with no cloak")
result.plot("medium", "arrival").savefig("paper_cloak.png", dpi=72)
