"""The two bilinear forms, in 2D compiled once for each degree, with or without symmetry.

The medium and the curved geometry enter as values at quadrature points, so no change of case
compiles anything.
"""

import time
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import basix.ufl
import ufl
from dolfinx import fem
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.errors import InstallationError
from fpcloak.runtime.files import cache_directory, compilation_lock

CELLS = {2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class Quadrature:
    points: Array
    weights: Array


@dataclass(frozen=True)
class Forms(Quadrature):
    stiffness: Any
    mass: Any
    conductivity: Any
    capacity: Any
    transport: Any


class CompilationClock:
    """Seconds spent compiling, which the reported time of a solve leaves out."""

    seconds = 0.0


def coordinate_element(dimension: int) -> Any:
    return basix.ufl.element("Lagrange", CELLS[dimension], 1, shape=(dimension,))


def lagrange_element(dimension: int, degree: int, broken: bool = False) -> Any:
    """A ``broken`` one has the same functions in a cell, and shares none with its neighbours."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", CELLS[dimension], degree, variant, discontinuous=broken)


def _exactness(degree: int) -> int:
    return 2 * degree + 2


@cache
def quadrature(dimension: int, degree: int) -> Quadrature:
    cell = basix.CellType[CELLS[dimension]]
    return Quadrature(*basix.make_quadrature(cell, _exactness(degree)))


@cache
def forms(dimension: int, degree: int, self_adjoint: bool = True) -> Forms:
    """∫ (wD ∇u − wc u)·∇v and ∫ w u v. Unless they are ``self_adjoint``, u may jump.

    Not collective: ranks take turns, and all but the first find the cache filled.
    """
    start = time.perf_counter()
    domain = ufl.Mesh(coordinate_element(dimension))
    element = lagrange_element(dimension, degree)
    exactness = _exactness(degree)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": exactness})

    def coefficient(*shape: int) -> Any:
        values = basix.ufl.quadrature_element(CELLS[dimension], shape, degree=exactness)
        return ufl.Coefficient(ufl.FunctionSpace(domain, values))

    trial_element = lagrange_element(dimension, degree, broken=not self_adjoint)
    u = ufl.TrialFunction(ufl.FunctionSpace(domain, trial_element))
    v = ufl.TestFunction(ufl.FunctionSpace(domain, element))
    wD, w, wc = coefficient(dimension, dimension), coefficient(), coefficient(dimension)
    flux = wD * ufl.grad(u) if self_adjoint else wD * ufl.grad(u) - wc * u
    stiffness = _compiled(ufl.inner(flux, ufl.grad(v)) * dx)
    mass = _compiled(w * u * v * dx)
    rule = quadrature(dimension, degree)
    CompilationClock.seconds += time.perf_counter() - start
    return Forms(rule.points, rule.weights, stiffness, mass, wD, w, wc)


def _compiled(form: Any) -> Any:
    directory = cache_directory("forms")
    options = {"cache_dir": directory, "cffi_extra_compile_args": ["-O3", "-g0"]}
    with compilation_lock(directory):
        # FFCx waits for whoever left a source without its ready mark. We hold the lock, so that
        # process is dead.
        for source in directory.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        except Exception as error:  # cffi and setuptools raise many kinds
            raise InstallationError(
                f"FFCx could not compile a form in {directory}: {error}. It needs a C compiler "
                "and the Python headers ('apt install gcc python3-dev'), and room on that disk."
            ) from error
