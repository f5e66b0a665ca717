"""The paper's Itô case by Crank–Nicolson. Each function returns A(t) at ``TIMES``."""

from itertools import pairwise

import numpy as np

import fpcloak as fp

TIMES = (0.1, 0.5, 2.0)


def march(dts, factorise, apply_mass, load, remaining):
    """Steps of ``dts[k]`` up to ``TIMES[k]``. Four half steps of backward Euler damp the start."""
    absorbed, u, solvers = [], None, {}
    for start, end, dt in zip((0, *TIMES), TIMES, dts, strict=False):
        if dt not in solvers:
            solvers[dt] = factorise(2 / dt)  # of K + 2M/dt
        steps = round((end - start) / dt)
        if u is None:
            u = 2 / dt * solvers[dt](load)
            for _ in range(3):
                u = 2 / dt * solvers[dt](apply_mass(u))
            steps -= 2
        for _ in range(steps):
            u = 4 / dt * solvers[dt](apply_mass(u)) - u
        absorbed.append(1 - remaining(u))
    return np.array(absorbed)


def with_dolfinx(degree, dts):
    """On fpcloak's own mesh and matrices, so that only the treatment of time differs."""
    from mpi4py import MPI

    from fpcloak.fem.coefficients import Coefficients
    from fpcloak.fem.ladder import first_sizing
    from fpcloak.fem.linear import Solver
    from fpcloak.fem.meshing import generate
    from fpcloak.fem.operators import Operators
    from fpcloak.fem.space import Domain, Space
    from fpcloak.model.scaled import ScaledCase

    scaled = ScaledCase.of(fp.Case(times=TIMES))
    coefficients = Coefficients(scaled)
    domain = Domain.distribute(generate(coefficients, first_sizing(scaled)), scaled, MPI.COMM_SELF)
    operators, solvers = Operators(Space(domain, degree), coefficients), []

    def factorise(shift):
        solvers.append(Solver(operators.shifted(shift), operators))
        return solvers[-1].solve

    absorbed = march(
        dts,
        factorise,
        lambda u: operators.apply(operators.mass, u) * operators.free,
        operators.load,
        lambda u: operators.capacities[0] @ u,
    )
    for each in (*solvers, operators):
        each.close()
    return absorbed


def ring_mesh(sectors, inner, outer):
    """Cubic triangles in rings, which suit the cloak far better than an unstructured mesh."""
    import ngsolve as ng
    from netgen import meshing

    angle, layers = 2 * np.pi / sectors, sectors // 4
    units = np.exp(1j * angle * np.arange(sectors))
    square = units / (2 * np.maximum(abs(units.real), abs(units.imag)))
    rings = [radius * units for radius in np.linspace(inner, outer, layers + 1)]
    rings += [rings[-1] + s * (square - rings[-1]) for s in np.linspace(0, 1, sectors // 8 + 1)[1:]]
    flat = meshing.Mesh(dim=2)
    nodes = [
        [flat.Add(meshing.MeshPoint(meshing.Pnt(z.real, z.imag, 0))) for z in r] for r in rings
    ]
    regions = [flat.AddRegion(name, dim=2) for name in ("outside", "cloak")]
    walls = [flat.AddRegion(name, dim=1) for name in ("right", "top", "left", "bottom")]
    for k in range(sectors):
        for level, (low, high) in enumerate(pairwise(nodes)):
            for corners in ([low[k - 1], high[k - 1], high[k]], [low[k - 1], high[k], low[k]]):
                flat.Add(meshing.Element2D(regions[level < layers], corners))
        wall = walls[round((k - 0.5) * 4 / sectors) % 4]
        flat.Add(meshing.Element1D([nodes[-1][k - 1], nodes[-1][k]], index=wall))
    mesh = ng.Mesh(flat)
    curved = ng.GridFunction(ng.H1(mesh, order=1))
    curved.vec.FV().NumPy()[: sectors * (layers + 1)] = 1
    turns = ng.atan2(ng.y, ng.x) / angle
    bulge = ng.cos((turns - ng.floor(turns) - 0.5) * angle) / np.cos(angle / 2) - 1
    deformation = ng.GridFunction(ng.VectorH1(mesh, order=3))
    deformation.Set(curved * bulge * ng.CF((ng.x, ng.y)), dual=True)
    mesh.SetDeformation(deformation)
    return mesh


def with_ngsolve(sectors, dts):
    """The cloak is centred, so reflecting sides stand for periodic ones."""
    import ngsolve as ng

    inner, outer = 0.25, 0.35
    mesh = ring_mesh(sectors, inner, outer)
    beta, squared, x = 1 - inner**2 / outer**2, ng.x**2 + ng.y**2, ng.CF((ng.x, ng.y))
    excess = ng.IfPos(squared - inner**2 - 1e-6, squared - inner**2, 1e-6)
    exponent = (
        ng.log(squared / excess * beta) - inner**2 / excess + inner**2 / (outer**2 - inner**2)
    ) / 2 - np.log(beta)
    weight = ng.CF([1, ng.exp(ng.IfPos(exponent + 25, exponent, -25)) / beta])
    radial, tangential = ng.CF([1, beta * excess / squared]), ng.CF([1, beta * squared / excess])
    tensor = tangential * ng.Id(2) + (radial - tangential) * ng.OuterProduct(x, x) / squared

    space = ng.H1(mesh, order=3, dirichlet="bottom")
    (u, v), dx = space.TnT(), ng.dx(bonus_intorder=3)
    stiffness = ng.BilinearForm(weight * (tensor * ng.grad(u)) * ng.grad(v) * dx).Assemble().mat
    mass = ng.BilinearForm(weight * u * v * dx).Assemble().mat
    load = ng.LinearForm(v * ng.ds("top")).Assemble().vec.FV().NumPy().copy()
    capacity = ng.LinearForm(weight * v * dx).Assemble().vec.FV().NumPy().copy()
    given, found = mass.CreateColVector(), mass.CreateColVector()
    given_array, found_array = given.FV().NumPy(), found.FV().NumPy()

    def applying(matrix):
        def apply(vector):
            given_array[:] = vector
            matrix.Mult(given, found)
            return found_array.copy()

        return apply

    def factorise(shift):
        matrix = mass.CreateMatrix()
        matrix.AsVector().data = stiffness.AsVector() + shift * mass.AsVector()
        return applying(matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky"))

    return march(dts, factorise, applying(mass), load, lambda u: capacity @ u)
