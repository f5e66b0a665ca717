"""Draw the pictures that open the two solvers' pages: ./run python docs/draw_methods.py"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.patches import Circle, Rectangle

import fpcloak as fp

HERE = Path(__file__).parent
CENTRE, RADIUS = np.array([0.2, -0.1]), 0.12
TRAP = fp.Disc(CENTRE, RADIUS, boundary="absorbing", name="trap")
WALLS = fp.Box(left="reflecting", right="reflecting")


def square(axes, title):
    axes.set(aspect="equal", xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), xticks=[], yticks=[], title=title)


def elements():
    block = fp.Rectangle([-0.2, 0.1], [0.3, 0.2], 0.4, diffusivity=0.1)
    case = fp.Case(box=WALLS, regions=[block, TRAP], form="fick", times=[0.1])
    fem = fp.solve(case).fem
    figure, (in_space, in_time) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")

    field = fem.field
    in_space.tripcolor(*field.points.T, field.density[0], triangles=field.cells, shading="gouraud")
    mesh = fem.to_dolfinx(0.1).function_space.mesh
    for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0]]:
        # A cell lists its corners, and then the nodes on the side opposite each.
        sides = nodes[3:15].reshape(3, 4, 3)
        for (first, last), side in zip([(1, 2), (0, 2), (0, 1)], sides, strict=True):
            in_space.plot(*np.vstack([nodes[first], side, nodes[last]]).T[:2], "w", lw=0.4)
    outline = Rectangle((-0.35, 0), 0.3, 0.2, angle=np.degrees(0.4), rotation_point="center")
    in_space.add_patch(outline).set(fill=False, color="k")
    square(in_space, "Space: curved cells, graded at corners")

    times = np.geomspace(0.01, 1.5, 200)
    for size in (4, 6, 8):
        few = fp.solve(case.updated({"fem.krylov_size": size, "fem.degree": 3})).fem
        in_time.plot(times, few.rate_at(times, "trap"), lw=1, label=f"{size} vectors")
    converged = f"{fem.krylov_size}, converged"
    in_time.plot(times, fem.rate_at(times, "trap"), "k--", label=converged)
    in_time.set(xscale="log", xlabel="t", ylim=(-0.5, 4.5), ylabel="rate of arrival at the trap")
    in_time.set_title("Time: a few vectors give all times")
    in_time.legend(frameon=False)
    figure.savefig(HERE / "elements.png", dpi=90)


def clearance(point):
    return min(np.linalg.norm(point - CENTRE) - RADIUS, *(0.5 - np.abs(point)))


def particles():
    """A sketch: one fine Brownian path, and the few of its points that exact exits would draw."""
    random = np.random.default_rng(11)
    path = np.array([-0.1, 0.15]) + random.normal(0, 0.002, (100_000, 2)).cumsum(axis=0)
    path = path[: next(k for k, point in enumerate(path) if clearance(point) < 0.002) + 1]
    exits = [path[0]]
    for point in path:
        if np.linalg.norm(point - exits[-1]) >= clearance(exits[-1]):
            exits.append(point)

    figure, (fine, coarse) = pyplot.subplots(1, 2, figsize=(8, 4.4), layout="constrained")
    fine.plot(*path.T, "C0", lw=0.3)
    coarse.plot(*path.T, "0.85", lw=0.3, zorder=0)
    for point in exits:
        coarse.add_patch(Circle(point, clearance(point), fill=False, color="C1", lw=0.7))
    coarse.plot(*np.transpose(exits), "C3.-", lw=1)
    square(fine, f"A fixed time step: {len(path):,} steps")
    square(coarse, f"Exits from balls: {len(exits) - 1} steps")
    for axes in (fine, coarse):
        axes.add_patch(Circle(CENTRE, RADIUS, color="0.3"))
    figure.savefig(HERE / "particles.png", dpi=90)


elements()
particles()
