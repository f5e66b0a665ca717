"""Smoluchowski's problem in 3D: capture by a periodic array of balls."""

import fpcloak as fp

case = fp.Case(
    box=fp.Box(dimension=3, bottom="periodic", top="periodic"),
    source=fp.Source("uniform"),
    regions=[fp.Disc([0, 0, 0], 0.05, boundary="absorbing", name="ball")],
    times=[1],
)
result = fp.solve(case)

answer = result.fem.passage["ball"].mean_time
print(f"Mean capture time: {answer:.4f}")
result.plot("exit_time", "passage").savefig("ball.png", dpi=72)
