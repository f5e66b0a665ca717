"""Narrow escape from a dendritic spine, whose membrane is an STL file."""

import numpy as np
import pyvista as pv

import fpcloak as fp

# Half of the outline [µm], from the foot of the neck to the top of the head, is swept round z.
angles = np.linspace(0.45, np.pi, 10)
head = np.column_stack([0.3 * np.sin(angles), 0 * angles, 0.9 - 0.3 * np.cos(angles)])
outline = pv.lines_from_points(np.vstack([[[0, 0, -0.1], [0.08, 0, -0.1], [0.08, 0, 0.55]], head]))
body = outline.extrude_rotate(resolution=16, capping=False).triangulate().clean(tolerance=1e-6)
body.compute_normals(auto_orient_normals=True).save("spine.stl")

membrane = fp.Surface("spine.stl", outside=True, boundary="reflecting", name="membrane")
dendrite = fp.Cuboid([0, 0, -0.1], [0.8, 0.8, 0.2], boundary="absorbing", name="dendrite")
case = fp.Case(
    box=fp.Box(bounds=[[-0.4, 0.4], [-0.4, 0.4], [-0.2, 1.3]], diffusivity=0.4),  # µm²/ms
    regions=[membrane, dendrite],
    source=fp.Source("point", position=[0, 0, 0.9]),
    times=[2, 10, 100],
    fem=fp.FemSettings(tolerance=5e-3),
    particles=fp.ParticleSettings(1000),
)
result = fp.compare(case)

answer = result.fem.passage["dendrite"].mean_time
print(f"Mean escape time: {answer:.2f} ms")
result.plot("medium", "passage").savefig("spine.png", dpi=72)
