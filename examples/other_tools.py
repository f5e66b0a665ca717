"""Take the density into DOLFINx for a form of your own, and into PyVista for its contours."""

import mpi4py.MPI  # noqa: F401 (the DOLFINx wheel finds MPI only once this has loaded it)
import ufl
from dolfinx import fem
from matplotlib import pyplot
from matplotlib.collections import LineCollection

import fpcloak as fp

gel = fp.Disc([0.1, 0], 0.2, diffusivity=0.1)
box, medium = fp.Box(bottom="reflecting"), fp.Medium(potential="4*y")
result = fp.solve(fp.Case(box=box, medium=medium, regions=[gel], form="fick", times=[0.1, 5]))

P = result.fem.to_dolfinx(5)
y = ufl.SpatialCoordinate(P.function_space.mesh)[1]
answer = fem.assemble_scalar(fem.form(y * P * ufl.dx))
print(f"Mean height: {answer:.5f}")

contours = result.fem.to_pyvista().contour(15, scalars="P(t=0.1)")
figure, axes = pyplot.subplots(figsize=(5, 4), layout="constrained")
ends = contours.lines.reshape(-1, 3)[:, 1:]
lines = LineCollection(contours.points[ends, :2], array=contours["P(t=0.1)"][ends[:, 0]])
axes.add_collection(lines)
axes.set(aspect="equal", xlabel="x", ylabel="y", xlim=(-0.5, 0.5), ylim=(-0.5, 0.5))
figure.colorbar(lines, label="P at t = 0.1")
figure.savefig("other_tools.png", dpi=72)
