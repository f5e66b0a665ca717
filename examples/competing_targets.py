"""A small trap, a large but weakly reactive target and the bottom wall compete for particles."""

import fpcloak as fp

case = fp.Case(
    regions=[
        fp.Disc([-0.25, 0.1], 0.05, boundary="absorbing", name="trap"),
        fp.Disc([0.25, -0.2], 0.1, boundary=3.0, name="sticky"),
        fp.Polygon([[0, 0.2], [0.35, 0.15], [0.2, 0.35]], boundary="reflecting"),
        fp.Disc([-0.15, -0.2], 0.15, diffusivity=0.2),
    ],
    form="stratonovich",
    particles=fp.ParticleSettings(count=20_000),
)
result = fp.compare(case)

answer = result.fem.absorbed_at(0.5, "trap")
print(f"The methods {result.verdict}. By t = 0.5 the trap has taken {answer:.5f}")
result.plot("medium", "passage").savefig("competing_targets.png", dpi=72)
