"""The fast assembly gives the matrices that DOLFINx assembles from forms that are written here.

DOLFINx gets each cell apart, in its true shape, and shares no integrand or coefficient with it.
"""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy import sparse

import fpcloak as fp
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.elements import CELLS
from fpcloak.fem.discretisation.integrands import Integrands
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.solver import refinement_for
from fpcloak.model.scaled import ScaledCase

DEGREE = 2


class CellsApart:
    def __init__(self, case, geometry_degree):
        from dolfinx import fem, mesh

        refinement = refinement_for(ScaledCase.of(case), MPI.COMM_SELF)
        domain, _ = next(refinement.levels(DEGREE))
        self.ours = Operators(Space(domain, DEGREE), refinement.medium)
        self.cells, self.medium, dimension = domain.cells, case.general, case.box.dimension
        shape, gll = CELLS[dimension], basix.LagrangeVariant.gll_warped
        geometry = basix.ufl.element("Lagrange", shape, geometry_degree, gll, shape=(dimension,))
        # From each cell's anchor, which keeps the digits of the tiny cells at corners.
        nodes = self.cells.mapped(geometry.basix_element.points)[0]
        numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
        points = nodes.reshape(-1, dimension)
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, numbers, ufl.Mesh(geometry), points)
        self.order = self.mesh.topology.original_cell_index
        element = basix.ufl.element("Lagrange", shape, DEGREE, gll, discontinuous=True)
        self.space = fem.functionspace(self.mesh, element)
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x = ufl.SpatialCoordinate(self.mesh) + self.by_cell(self.cells.anchor)
        self.dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": 2 * DEGREE + 2})

    def by_cell(self, values):
        from dolfinx import fem

        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, values.shape[1:])))
        function.x.array[:] = values[self.order].ravel()
        return function

    def inside(self, name):
        return np.array([getattr(zone, "name", None) == name for zone in self.medium.zones] + [0])

    def ds(self, chosen):
        """Over the facets that are ``chosen``, [cell][facet]."""
        entities = np.argwhere(chosen[self.order]).astype(np.int32).ravel()
        rule = {"quadrature_degree": 2 * DEGREE + 3}
        return ufl.Measure("ds", self.mesh, subdomain_data=[(1, entities)], metadata=rule)(1)

    def beside(self, name):
        return self.inside(name)[self.cells.beyond] > 0

    def level(self, weight):
        """w is fixed only up to a factor, which the mass of u = 1 gives."""
        from dolfinx import fem

        plain = self.ours.values.capacity @ self.ours.forms.weights
        return plain.sum() / fem.assemble_scalar(fem.form(weight * self.dx))

    def assembled(self, *forms):
        """Joined up as the solver's unknowns are."""
        from dolfinx import fem

        apart = sum(fem.assemble_matrix(fem.form(form)).to_scipy() for form in forms)
        dofs = self.ours.space.cell_dofs[self.order]
        places = self.space.dofmap.list.ravel(), dofs.ravel()
        scales = np.broadcast_to(self.ours.scales, dofs.shape)[self.order]
        test, trial = (sparse.coo_array((w.ravel(), places)) for w in (np.ones(dofs.shape), scales))
        return test.T @ apart @ trial


def mismatch(ours, theirs):
    """The largest difference in any entry, relative to the diagonal."""
    ours = sparse.csr_array(ours.getValuesCSR()[::-1])
    scaling = sparse.diags_array(np.abs(ours.diagonal()) ** -0.5)
    return abs(scaling @ (ours - theirs) @ scaling).max()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_field_with_a_drift_a_potential_a_decay_and_reactive_edges(dimension):
    case = fp.Case(
        box=fp.Box(dimension=dimension, top=0.7),
        source=fp.Source("uniform"),
        medium=fp.Medium("1+0.3*sin(2*pi*x)", ["y", "-2", 0][:dimension], "y^2", "2+x"),
        regions=[fp.Disc([0.1, 0, 0][:dimension], 0.2, boundary=3.0, name="target")],
        form=0.25,
        fem=fp.FemSettings(degree=DEGREE, mesh_size=0.25),
    )
    apart = CellsApart(case, geometry_degree=9 if dimension == 2 else 4)
    u, v, x, dx = apart.u, apart.v, apart.x, apart.dx
    D = 1 + 0.3 * ufl.sin(2 * np.pi * x[0])
    w = D ** (0.25 - 1) * ufl.exp(-(x[1] ** 2))
    w *= apart.level(w)
    c = ufl.as_vector([x[1], -2, 0][:dimension])
    flux = w * (c * u - D * ufl.grad(u))
    in_cells = (-ufl.dot(flux, ufl.grad(v)) + (2 + x[0]) * w * u * v) * dx
    on_top = 0.7 * w * u * v * apart.ds(apart.beside("top"))
    on_target = 3.0 * w * u * v * apart.ds(apart.beside("target"))

    # What is left is the error of polynomial geometry.
    close = 1e-6 if dimension == 2 else 1e-3
    assert mismatch(apart.ours.mass, apart.assembled(w * u * v * dx)) < close
    assert mismatch(apart.ours.stiffness, apart.assembled(in_cells, on_top, on_target)) < close
    assert mismatch(apart.ours.stiffness, apart.assembled(in_cells, on_top)) > 0.02


def test_the_current_along_an_anisotropic_interface():
    """Under Itô, from D = 1 into a tensor, the current is −P D_τn/D_nn along the tangent τ."""
    tensor = np.array([[2.0, 0.6], [0.6, 0.5]])
    case = fp.Case(
        regions=[fp.Rectangle([0, 0], [0.4, 0.3], 0.3, diffusivity=[2.0, 0.6, 0.5], name="block")],
        fem=fp.FemSettings(degree=DEGREE, mesh_size=0.25),
    )
    apart = CellsApart(case, geometry_degree=1)
    u, v, dx, cells = apart.u, apart.v, apart.dx, apart.cells
    in_block = apart.inside("block")[cells.zone] > 0
    here = apart.by_cell(np.where(in_block[:, None, None], tensor, np.eye(2)))
    there = ufl.as_matrix(tensor + np.eye(2)) - here
    w = ufl.det(here) ** -0.5
    w *= apart.level(w)
    n = ufl.FacetNormal(apart.mesh)
    tangent = ufl.perp(n)
    across = [ufl.dot(n, D * n) for D in (here, there)]
    shear = [ufl.dot(tangent, D * n) for D in (here, there)]
    velocity = across[0] * (shear[0] / across[0] - shear[1] / across[1]) * tangent
    one_side = (apart.beside("block") | apart.beside("medium")) & (cells.side == 1)
    diffusion = w * ufl.dot(here * ufl.grad(u), ufl.grad(v)) * dx
    current = -w * u * ufl.dot(velocity, ufl.grad(v)) * apart.ds(one_side)

    assert mismatch(apart.ours.mass, apart.assembled(w * u * v * dx)) < 1e-10
    assert mismatch(apart.ours.stiffness, apart.assembled(diffusion, current)) < 1e-10
    assert mismatch(apart.ours.stiffness, apart.assembled(diffusion)) > 0.02


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_an_integrand_is_evaluated_as_it_is_written(dimension):
    """The tensor is not symmetric, and the velocity is on the other side from ``advection``'s."""

    def backward(u, v, velocity):
        return 3 * ufl.dot(velocity, ufl.grad(u)) * v

    random = np.random.default_rng(1)
    u, v = random.normal(size=(2, dimension + 1, 5, 4))
    tensor, velocity = (random.normal(size=(5, 4, *[dimension] * rank)) for rank in (2, 1))
    both = Integrands(dimension, [(weak_form.diffusion, tensor), (backward, velocity)])
    expected = np.einsum("icp,cpij,jcp->cp", v[1:], tensor, u[1:])
    expected += 3 * np.einsum("cpi,icp->cp", velocity, u[1:]) * v[0]
    assert both(u, v) == pytest.approx(expected, abs=1e-13)


def test_a_membrane_couples_its_two_sides():
    """On two squares that DOLFINx keeps joined, for a u and a v that are 0 on one side."""
    from dolfinx import fem, mesh

    block = fp.Rectangle([0.25, 0], [0.5, 1], diffusivity=0.25, potential=0.4, membrane=3.0)
    box = fp.Box(left="reflecting", right="reflecting")
    refinement = refinement_for(ScaledCase.of(fp.Case(box=box, regions=[block])), MPI.COMM_SELF)
    space = Space(next(refinement.levels(DEGREE))[0], DEGREE)
    ours, cells = Operators(space, refinement.medium), space.domain.cells
    height = cells.positions(space.element.basix_element.points)[..., 1]
    is_inside = cells.corners[..., 0].mean(axis=1, keepdims=True) > 0
    inside, outside = np.zeros((2, space.unknowns))
    inside[space.cell_dofs], outside[space.cell_dofs] = (
        is_inside * height**2,
        ~is_inside * (1 + height),
    )
    level = (ours.values.capacity @ ours.forms.weights)[~is_inside[:, 0]].sum() / 0.5

    squares = mesh.create_rectangle(MPI.COMM_SELF, [[-0.5, -0.5], [0.5, 0.5]], [2, 1])
    x, y = ufl.SpatialCoordinate(squares)
    marker = fem.Function(fem.functionspace(squares, ("DG", 0)))
    marker.interpolate(lambda points: 1.0 * (points[0] > 0))
    share = 1 + marker * (np.exp(-0.4) / 0.25 - 1)
    on_membrane = ufl.conditional(abs(x("+")) < 1e-9, 1, 0)
    resistance = (1 - marker) / 3.0 + marker * 1e-300
    trial, test = marker * y**2, (1 - marker) * (1 + y)
    # P/share falls by the flux times the resistance.
    in_series = (resistance / share)("+") + (resistance / share)("-")
    flux = ufl.jump(level * trial) / in_series
    expected = fem.assemble_scalar(fem.form(on_membrane * flux * ufl.jump(test) * ufl.dS))
    assert outside @ ours.apply(ours.stiffness, inside) == pytest.approx(expected, rel=1e-10)
