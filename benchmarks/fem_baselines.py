"""The paper's Itô case by Crank–Nicolson. Each function returns A(t) at ``TIMES``."""

from itertools import pairwise, product

import numpy as np

import fpcloak as fp

TIMES = (0.1, 0.5, 2.0)
R1, R2 = 0.25, 0.35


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


def on_our_mesh(degree, dts):
    """On fpcloak's own mesh and matrices, so that only the treatment of time differs."""
    from mpi4py import MPI

    from fpcloak.fem.algebra.linear_solvers import Solver
    from fpcloak.fem.discretisation.operators import Operators
    from fpcloak.fem.discretisation.space import MeshDomain, Space
    from fpcloak.fem.meshes.refinement import first_sizing
    from fpcloak.fem.radial.layered_mesh import generate
    from fpcloak.fem.radial.radial_medium import MeshedRadialMedium
    from fpcloak.model.scaled import ScaledCase

    scaled = ScaledCase.of(fp.Case(times=TIMES))
    medium = MeshedRadialMedium(scaled)
    domain = MeshDomain.distribute(
        generate(medium.cloak, first_sizing(scaled)), scaled, MPI.COMM_SELF
    )
    operators, solvers = Operators(Space(domain, degree), medium), []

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


def rings(sectors, parts=1):
    """Points as complex numbers, [ring][angle], with each cell's sides cut into ``parts``.

    A mesh in rings suits the cloak far better than an unstructured one.
    """
    units = np.exp(2j * np.pi * np.arange(parts * sectors) / (parts * sectors))
    square = units / (2 * np.maximum(abs(units.real), abs(units.imag)))
    cloak = np.outer(np.linspace(R1, R2, parts * sectors // 4 + 1), units)
    blend = np.linspace(0, 1, parts * sectors // 8 + 1)[1:, None]
    return np.vstack([cloak, cloak[-1] + blend * (square - cloak[-1])])


def ito_coefficients(squared, ln, larger):
    """ln w, D_r and D_φ in the cloak, as expressions in r² of either library."""
    beta, excess = 1 - R1**2 / R2**2, larger(squared - R1**2, 1e-6)
    exponent = (ln(squared / excess * beta) - R1**2 / excess + R1**2 / (R2**2 - R1**2)) / 2
    return (
        larger(exponent - 2 * np.log(beta), -25),
        beta * excess / squared,
        beta * squared / excess,
    )


def with_dolfinx(sectors, dts):
    """Curved cubic triangles. The cloak is centred, so reflecting sides stand for periodic ones."""
    from mpi4py import MPI  # isort: skip
    import basix.ufl
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    equispaced = basix.LagrangeVariant.equispaced
    z, element = (
        rings(sectors, 3),
        basix.ufl.element("Lagrange", "triangle", 3, equispaced, shape=(2,)),
    )
    i, j = np.rint(3 * element.basix_element.points).astype(int).T
    cells = [
        (ring + up) * z.shape[1] + (angle + along) % z.shape[1]
        for ring, angle in product(range(0, len(z) - 1, 3), range(0, z.shape[1], 3))
        for up, along in ((i + j, j), (i, i + j))
    ]
    points = np.column_stack([z.real.ravel(), z.imag.ravel()])
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array(cells), ufl.Mesh(element), points)

    x = ufl.SpatialCoordinate(domain)
    squared = ufl.dot(x, x)
    log_weight, radial, tangential = (
        ufl.conditional(squared < R2**2, inside, outside)
        for inside, outside in zip(
            ito_coefficients(squared, ufl.ln, ufl.max_value), (0, 1, 1), strict=True
        )
    )
    tensor = tangential * ufl.Identity(2) + (radial - tangential) * ufl.outer(x, x) / squared
    space = fem.functionspace(domain, ("Lagrange", 3))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=9)
    weight, on_top = ufl.exp(log_weight), ufl.conditional(x[1] > 0.5 - 1e-9, 1, 0)
    stiffness, mass = (
        petsc.assemble_matrix(fem.form(weight * integrand * dx))
        for integrand in (ufl.dot(tensor * ufl.grad(u), ufl.grad(v)), u * v)
    )
    stiffness.assemble(), mass.assemble()
    load, capacity = (
        fem.assemble_vector(fem.form(form)).array
        for form in (on_top * v * ufl.ds(degree=9), weight * v * dx)
    )
    bottom = fem.locate_dofs_geometrical(space, lambda x: x[1] < -0.5 + 1e-9)
    given, found = mass.createVecs()

    def applying(action):
        def apply(vector):
            given.array[:] = vector
            given.array[bottom] = 0
            action(given, found)
            return found.array.copy()

        return apply

    def factorise(shift):
        matrix, solver = stiffness + shift * mass, PETSc.KSP().create(MPI.COMM_SELF)
        matrix.zeroRowsColumns(bottom)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorOrdering("qmd")
        solver.pc.setFactorPivot(0)
        return applying(solver.solve)

    return march(dts, factorise, applying(mass.mult), load, lambda u: capacity @ u)


def netgen_mesh(sectors):
    import ngsolve as ng
    from netgen import meshing

    angle, layers = 2 * np.pi / sectors, sectors // 4
    flat = meshing.Mesh(dim=2)
    nodes = [
        [flat.Add(meshing.MeshPoint(meshing.Pnt(z.real, z.imag, 0))) for z in r]
        for r in rings(sectors)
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
    """The same elements as ``with_dolfinx``."""
    import ngsolve as ng

    mesh = netgen_mesh(sectors)
    squared, x = ng.x**2 + ng.y**2, ng.CF((ng.x, ng.y))
    inside = ito_coefficients(squared, ng.log, lambda a, b: ng.IfPos(a - b, a, b))
    log_weight, radial, tangential = (
        ng.CF(list(pair)) for pair in zip((0, 1, 1), inside, strict=True)
    )
    weight = ng.exp(log_weight)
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
