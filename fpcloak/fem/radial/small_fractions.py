"""Give relative accuracy to the fractions of walls that take very little.

A sum of decaying modes gives 1e-20 as a difference of numbers near 1. The Laplace transform at a
large s gives it directly, so we invert that along a parabola through the saddle point of the
Bromwich integral, where nothing cancels.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.fem.algebra.linear_solvers import Solver
from fpcloak.fem.convergence import Estimated, LimitReached, refine
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.meshes.sizing import BULK_SIZE
from fpcloak.fem.radial.uniform_refinement import RadialRefinement
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import SMALL_FRACTION
from fpcloak.model.laplace import on_parabola
from fpcloak.model.scaled import ScaledCase

# Smaller fractions are reported as 0.
SMALLEST = 1e-30


def with_small_fractions(
    solution: FemSolution,
    uncertainty: Array,
    medium: MeshedMedium,
    scaled: ScaledCase,
    comm: MPI.Intracomm,
) -> FemSolution:
    """Recompute the walls' fractions whose ``uncertainty`` [wall][time] is too large for them."""
    case = scaled.case
    if not solution.absorbed_by_wall:
        return solution
    fractions = np.array(list(solution.absorbed_by_wall.values()))
    before, arrival = fractions.sum(axis=0), solution.arrival_map.copy()
    target, wanted = case.small_fraction_tolerance, case.has_small_fractions
    unsure = (uncertainty > target * fractions) & (fractions < SMALL_FRACTION) & wanted
    warnings = list(solution.warnings)
    inversion = _Inversion(medium, scaled, comm, target)
    estimate = solution.error_estimate
    # Late times first: they need the coarsest meshes.
    for moment, wall in np.argwhere(unsure.T)[::-1]:
        name, known = case.box.absorbing_walls[wall], fractions[wall, moment]
        subject = f"The {name} wall's fraction at t = {case.times[moment]:g}"
        known_error = uncertainty[wall, moment]
        found, error = inversion.fraction(wall, scaled.times[moment], at_least=known - known_error)
        if not error < 1 or error * found[wall] >= known_error:
            warnings.append(
                f"{subject} is known only to about ±{known_error:.0e}, within the limit set by "
                f"{inversion.limit}."
            )
        elif (gap := abs(found[wall] - known)) > 2 * estimate + error * found[wall]:
            estimate = gap + error * found[wall]
            warnings.append(
                f"{subject} is {known:.3g}, but {found[wall]:.3g} by its Laplace transform, so the "
                f"error may be {estimate:.0e}. Lower fem.tolerance."
            )
        else:
            fractions[wall, moment] = found[wall]
            if name == "bottom":
                arrival[moment] = found[len(fractions) :].reshape(arrival.shape[1:])
            if error > target:
                peak = arrival[moment].max() if name == "bottom" else found[wall]
                estimate = max(estimate, error * peak)
                warnings.append(
                    f"{subject} has a relative error of about {error:.0e}, within the limit set "
                    f"by {inversion.limit}."
                )
    # What is left below 0 is noise within the error estimate.
    if "bottom" in solution.absorbed_by_wall:
        arrival[fractions[case.box.absorbing_walls.index("bottom")] <= 0] = 0
    fractions = np.maximum(fractions, 0)
    return replace(
        solution,
        arrival_map=arrival,
        absorbed_by_wall=dict(zip(solution.absorbed_by_wall, fractions, strict=True)),
        # The corrections come out of the mass still in the box, which is known only absolutely.
        remaining=solution.remaining + before - fractions.sum(axis=0),
        error_estimate=float(estimate),
        arrival_map_error=max(solution.arrival_map_error or 0.0, float(estimate)),
        factorisations=solution.factorisations + inversion.factorisations,
        warnings=tuple(warnings),
    )


class _Inversion:
    """This inverts the flux's Laplace transform, for one wall and time after another.

    Its vectors hold each wall's fraction, followed by the bin means of Π.
    """

    def __init__(
        self, medium: MeshedMedium, scaled: ScaledCase, comm: MPI.Intracomm, target: float
    ) -> None:
        self.medium, self.scaled, self.comm, self.target = medium, scaled, comm, target
        self.factorisations = 0
        self.limit = ""
        self._empty_until: dict[int, float] = {}

    def fraction(self, wall: int, time: float, at_least: float) -> tuple[Array, float]:
        """Return all fractions and Π at ``time``, accurate for this wall, with its relative error.

        The error is infinite if no mesh gave a value. Collective.
        """
        case = self.scaled.case
        nothing = np.zeros(len(case.box.absorbing_walls) + case.bins ** (case.box.dimension - 1))
        distance, free_distance = self._distances(wall)
        out_of_reach = free_distance**2 / (4 * time) > -4 * math.log(SMALLEST)
        if out_of_reach or time <= self._empty_until.get(wall, 0):
            return nothing, 0.0
        # A fraction is about e^(−st) at its saddle point, and √s = distance/2t in an empty box.
        exponent = min(distance**2 / (4 * time), -1.2 * math.log(max(at_least, SMALLEST)))
        root = math.sqrt(max(exponent, 4) / time)
        sizing = first_sizing(self.scaled)
        # A fraction that the first mesh could tell from 0 needs little more than that mesh.
        if case.fem.mesh_size is None and at_least <= 0:
            sizing = replace(sizing, scale=min(1.0, 7 / (root * BULK_SIZE)))
        refinement = RadialRefinement(self.medium, sizing, self.comm, strict=False)
        try:
            (operators, root, error), limit = refine(
                self._trials(refinement, wall, time, root), most_stalls=math.inf
            )
        except LimitReached as reached:  # even the first mesh is too much
            self.limit = str(reached)
            return nothing, math.inf
        self.limit = limit or "fem.max_unknowns"
        if time <= self._empty_until.get(wall, 0):
            operators.close()
            return nothing, 0.0
        found, quadrature_error = on_parabola(
            lambda s: self._transform(operators, s) / s, time, root**2, wall, self.target
        )
        operators.close()
        error += quadrature_error
        if abs(found[wall]) * (1 + error) <= SMALLEST:
            return nothing, 0.0
        return found, error if found[wall] > 0 else math.inf

    def _trials(
        self, refinement: RadialRefinement, wall: int, time: float, root: float
    ) -> Iterator[Estimated[tuple[Operators, float, float]]]:
        """Yield each level's operators, its saddle point's √s, and the relative error there."""
        trial = None
        for domain, degree in refinement.levels(7 if self.scaled.dimension == 2 else 4):
            if trial:
                trial.answer[0].close()
                trial.discard()
            operators, error = Operators(Space(domain, degree), self.medium), 0.0
            root, value = self._saddle(operators, wall, time, root)
            # Chernoff: the fraction is at most e^(st) times the transform of the flux.
            if abs(value) * math.exp(root**2 * time) < SMALLEST:
                self._empty_until[wall] = time
            else:
                coarser = Operators(Space(domain, degree - 1 or 2), self.medium)
                error = abs(self._real_transform(coarser, wall, root**2)[0] / value - 1)
                coarser.close()
            yield (trial := Estimated((operators, root, error), error / self.target))

    def _distances(self, wall: int) -> tuple[float, float]:
        """Return the distance from the source to a wall, and its part not level with the cloak.

        The cloak may be as fast as it likes, so only the second is sure to delay a particle.
        """
        scaled = self.scaled
        axis, level = scaled.plane(scaled.case.box.absorbing_walls[wall])
        start = level
        if scaled.source_position is not None:
            start = scaled.source_position[axis]
        elif (source := scaled.case.source_wall) and scaled.plane(source)[0] == axis:
            start = scaled.plane(source)[1]
        low, high = sorted((start, level))
        middle, radius = scaled.centre[axis], scaled.radial.outer_radius
        beside_cloak = max(0.0, min(high, middle + radius) - max(low, middle - radius))
        return high - low, high - low - beside_cloak

    def _saddle(
        self, operators: Operators, wall: int, time: float, root: float
    ) -> tuple[float, float]:
        """Return the saddle point's √s, and the transform of the wall's flux there.

        At that s the arrivals, weighted by e^(−st), have the mean ``time``.
        """
        for _ in range(5):
            value, mean_time = self._real_transform(operators, wall, root**2)
            better = root * float(np.clip(mean_time / time, 0.5, 2))
            better = float(np.clip(better * math.sqrt(time), 2, 10)) / math.sqrt(time)
            if abs(better - root) * math.sqrt(time) < 0.3:
                break
            root = better
        else:
            value, _ = self._real_transform(operators, wall, root**2)
        return root, value

    def _real_transform(self, operators: Operators, wall: int, s: float) -> tuple[float, float]:
        """Return the Laplace transform of a wall's flux at a real s, and −d/ds of its logarithm."""
        self.factorisations += 1
        values, load = [], operators.load
        with operators.solver(s, factorise=True).closing() as solver:
            for _ in range(2):
                weighted = operators.mass_times(u := solver.solve(load * operators.free))
                outflow = operators.steady_outflow(load - s * weighted, u)
                values.append(operators.totals(outflow)[wall])
                load = weighted
        return values[0], values[1] / values[0] if values[0] else 0.0

    def _transform(self, operators: Operators, s: complex) -> NDArray[np.complex128]:
        """Return the Laplace transforms of each wall's flux and of Π's bins, at a complex s.

        PETSc's scalars are real, so the real and imaginary parts form a block system.
        """
        self.factorisations += 1
        real, coupling = operators.shifted(s.real), operators.mass.copy()
        coupling.zeroRowsColumns(operators.own_fixed, diag=0.0)
        coupling.scale(-s.imag)
        negated = -real
        nest = PETSc.Mat().createNest([[real, coupling], [coupling, negated]], comm=real.comm)
        solver = Solver(nest.convert("aij", PETSc.Mat()), operators, definite=False)
        for matrix in (nest, real, coupling, negated):
            matrix.destroy()
        load = operators.load * operators.free
        parts = np.split(solver.solve(np.r_[load, 0 * load]), 2)
        solver.close()
        stiff, weighted = (
            operators.apply(matrix, parts[0]) + 1j * operators.apply(matrix, parts[1])
            for matrix in (operators.stiffness, operators.mass)
        )
        residual = operators.load - stiff - s * weighted
        pairs = zip((residual.real, residual.imag), parts, strict=True)
        flux = np.array([operators.outflow(*pair)[:-1] for pair in pairs])
        both = np.hstack([operators.sinks.totals(flux), operators.sinks.arrival(flux)])
        return both[0] + 1j * both[1]
