"""Give the elements and quadrature rules, and compile the two forms of a radial 2D medium.

The medium and the curved geometry enter as values at quadrature points, so no change of case
compiles anything.
"""

import time
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InstallationError
from fpcloak.fem import weak_form
from fpcloak.fem.discretisation.dolfinx_internals import form_if_cached
from fpcloak.runtime.files import cache_directory, compilation_lock
from fpcloak.runtime.progress import compiling

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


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


class CompilationClock:
    """This clock counts the seconds spent compiling, which a solve's reported time omits."""

    seconds = 0.0


@cache
def coordinate_element(dimension: int) -> Any:
    return basix.ufl.element("Lagrange", CELLS[dimension], 1, shape=(dimension,))


@cache
def lagrange_element(dimension: int, degree: int) -> Any:
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", CELLS[dimension], degree, variant)


def _exactness(degree: int) -> int:
    return 2 * degree + 2


@cache
def quadrature(dimension: int, degree: int) -> Quadrature:
    """Return the rule on the reference cell that elements of this degree integrate with."""
    cell = basix.CellType[CELLS[dimension]]
    return Quadrature(*basix.make_quadrature(cell, _exactness(degree)))


def facet_quadrature(corners: Counts, degree: int) -> tuple[Array, Array]:
    """Return quadrature points and weights on the reference facet with these corners."""
    dimension = len(corners)
    first, *others = np.vstack([np.zeros(dimension), np.eye(dimension)])[corners]
    if not others:
        return first[None], np.ones(1)
    points, weights = basix.make_quadrature(basix.CellType[CELLS[dimension - 1]], 2 * degree + 3)
    return first + points @ (np.array(others) - first), weights


@cache
def forms(dimension: int, degree: int) -> Forms:
    """Compile and return the forms ∫ wD ∇u·∇v and ∫ w u v, once for each degree.

    Not collective: ranks take turns, and all but the first find the cache filled.
    """
    start = time.perf_counter()
    domain = ufl.Mesh(coordinate_element(dimension))
    space = ufl.FunctionSpace(domain, lagrange_element(dimension, degree))
    exactness = _exactness(degree)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": exactness})

    def coefficient(*shape: int) -> Any:
        values = basix.ufl.quadrature_element(CELLS[dimension], shape, degree=exactness)
        return ufl.Coefficient(ufl.FunctionSpace(domain, values))

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    wD, w = coefficient(dimension, dimension), coefficient()
    stiffness = _compiled(weak_form.diffusion(u, v, wD) * dx)
    mass = _compiled(weak_form.capacity(u, v, w) * dx)
    rule = quadrature(dimension, degree)
    CompilationClock.seconds += time.perf_counter() - start
    return Forms(rule.points, rule.weights, stiffness, mass, wD, w)


def _compiled(form: Any) -> Any:
    """Return a form from FFCx's cache, or else compile it under the cache's lock."""
    directory = cache_directory("forms")
    options = {"cache_dir": directory, "cffi_extra_compile_args": ["-O3", "-g0"]}
    if cached := form_if_cached(form, options):
        return cached
    with compiling(), compilation_lock(directory):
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
