"""The paper's Itô case by Crank–Nicolson. Each function returns A(t) at ``TIMES``."""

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


def with_ngsolve(size, dts):
    """Curved cubic triangles. The cloak is centred, so reflecting sides stand for periodic ones."""
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    inner, outer = 0.25, 0.35
    geometry = SplineGeometry()
    geometry.AddRectangle((-0.5, -0.5), (0.5, 0.5), bcs=("bottom", "right", "top", "left"))
    geometry.AddCircle((0, 0), outer, leftdomain=2, rightdomain=1)
    geometry.AddCircle((0, 0), inner, leftdomain=0, rightdomain=2)
    geometry.SetDomainMaxH(2, size)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.15))
    mesh.Curve(3)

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
