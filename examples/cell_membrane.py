"""A signal leaves a cell's membrane-bound nucleus, and decays in the cytoplasm on its way out."""

import fpcloak as fp

bath = fp.Rectangle([0, 0], 30, boundary="absorbing", name="bath")
cell = fp.Disc([0, 0], 10, diffusivity=20, decay="rate", name="cell")
nucleus = fp.Disc([0, 0], 4, diffusivity=10, potential=-0.7, membrane=2.0, name="nucleus")
case = fp.Case(
    box=fp.Box(size=24, diffusivity=20, bottom="reflecting"),  # in µm and s
    regions=[bath, cell, nucleus],
    source=fp.Source(region="nucleus"),
    parameters={"rate": 0.5},
    form="fick",
    times=[0.5, 2, 40],
    particles=fp.ParticleSettings(30_000),
)
result = fp.compare(case)

answer = result.fem.passage["bath"].share
print(f"The share that gets out: {answer:.5f}")
result.plot("steady", "time_spent", "passage").savefig("cell_membrane.png", dpi=72)
