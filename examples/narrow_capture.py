"""How long does it take to find a small target in a closed square?"""

import fpcloak as fp

case = fp.Case(
    box=fp.Box(left="reflecting", right="reflecting", bottom="reflecting"),
    source=fp.Source("uniform"),
    regions=[fp.Disc([0, 0], 0.005, boundary="absorbing", name="target")],
)
result = fp.solve(case)

answer = result.fem.passage["target"].mean_time
print(f"Mean search time: {answer:.5f}")
result.plot("exit_time", "passage").savefig("narrow_capture.png", dpi=72)
