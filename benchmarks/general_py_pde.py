"""A scalar diffusivity under Itô in py-pde, in the unit box with a line source.

Φ = ∫ D P dt solves ∂Φ/∂t = D ∇²Φ with a slope of 1 at the top, and Π is its slope at the bottom.
That spares py-pde the delta function and a second field.
"""

import numpy as np
import pde
from scipy import sparse

WALLS = {"x": "periodic", "y-": {"value": 0}, "y+": {"derivative": 1}}


def jacobian(diffusivity):
    """Exact and constant, which is what an implicit solver likes best."""
    across, up = (
        sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
        for n in diffusivity.shape
    )
    across[0, -1] = across[-1, 0] = 1
    up[0, 0], up[-1, -1] = -3, -1
    laplacian = sparse.kronsum(up * up.shape[0] ** 2, across * across.shape[0] ** 2)
    return (sparse.diags_array(diffusivity.ravel()) @ laplacian).tocsc()


def bin_means(values, bins):
    """Of the trigonometric polynomial through values at the cells' centres, so any grid will do."""
    waves = np.fft.fftfreq(len(values), 1 / len(values))
    places = (np.arange(bins) + 0.5) / bins - 0.5 / len(values)
    modes = np.exp(2j * np.pi * np.outer(places, waves)) * np.sinc(waves / bins)
    return (modes @ np.fft.fft(values)).real / len(values)


class Uncompiled(pde.PDEBase):
    """The same equation for a search, since compiling takes ten seconds for each grid."""

    def __init__(self, diffusivity):
        super().__init__()
        self._diffusivity = diffusivity
        self._walls = diffusivity.grid.get_boundary_conditions(WALLS)

    def evolution_rate(self, state, t=0):
        return self._diffusivity * state.laplace(self._walls, backend="scipy")


def prepared(tables, shape, method, tolerance=None, compiled=True):
    """A function that returns Π. Its grid and its compiled stepper are made beforehand.

    ``method`` is one of SciPy's implicit ones, or "euler" at the longest stable step.
    """
    grid = pde.CartesianGrid([[-0.5, 0.5]] * 2, shape, periodic=[True, False])
    diffusivity = pde.ScalarField.from_expression(grid, tables["medium"]["diffusivity"])
    equation = pde.PDE({"f": "D * laplace(f)"}, bc=WALLS, consts={"D": diffusivity})
    equation = equation if compiled else Uncompiled(diffusivity)
    state, dt = pde.ScalarField(grid), None
    if method == "euler":
        longest = 0.5 / (diffusivity.data.max() * np.sum(np.square(shape)))
        first = tables["output"]["times"][0]
        solver, dt = pde.EulerSolver(equation, adaptive=False), first / np.ceil(first / longest)
    else:
        options = {"jac": jacobian(diffusivity.data), "rtol": tolerance, "atol": tolerance / 10}
        solver = pde.ScipySolver(equation, method=method, **options)
    stepper = solver.make_stepper(state, dt)

    def arrival():
        state.data, now, profiles = 0, 0.0, []
        for time in tables["output"]["times"]:
            now = stepper(state, now, time)
            profiles.append(bin_means(2 * shape[1] * state.data[:, 0], tables["output"]["bins"]))
        return np.array(profiles)

    return arrival
