"""A claim may be about either of two subjects: the equation, or the published scheme."""

import math

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import ParticleSolution
from fpcloak.runtime.mpi import on_root
from fpcloak.user_result import Result
from fpcloak.validation.evidence import Measured
from fpcloak.validation.runner import Changes, Runner

TIMES: Changes = {"output.times": [0.01, 0.1, 0.5]}
# The halo is compared with a ring this wide [L] just outside the cloak.
_SURROUNDINGS = 0.1
# Both solvers leave a singular core out, so its leak is 0 by construction. They include this one.
_NEARLY_SINGULAR: Changes = {"cloak.epsilon": 0.05}


def counted(particles: ParticleSolution, fraction: float) -> Measured:
    """Return a fraction of the particles with its standard error, which is at least 1/N.

    Seeing none of N particles still leaves an error of about that much.
    """
    error = float(particles.stderr(np.array(fraction)))
    return Measured(float(fraction), max(error, 1 / particles.count))


def _halves(arrival: Array) -> Array:
    """Return the mean of Π behind the cloak and beside it, as [time][half]."""
    quarter = arrival.shape[1] // 4
    behind = arrival[:, quarter:-quarter].mean(axis=1)
    return np.column_stack([behind, 2 * arrival.mean(axis=1) - behind])


def _largest(differences: Array, errors: Array) -> Measured:
    """Return the largest of the absolute differences, with the error at that place."""
    where = np.abs(differences).argmax()
    return Measured(abs(float(differences.flat[where])), float(errors.flat[where]))


class Published:
    """The published scheme, as a subject of claims.

    Its particles follow the paper's pseudocode, and are set against free particles run the same
    way.
    """

    name = "published scheme"
    settings: tuple[tuple[str, object], ...] = (
        ("particles.scheme", "paper"),
        ("particles.bridge", False),
    )

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def result(self, changes: Changes) -> Result:
        return self.runner.run("simulate", TIMES | dict(self.settings) | changes)

    def particles(self, changes: Changes) -> ParticleSolution:
        particles = self.result(changes).particles
        assert particles is not None
        return particles

    def _free(self, changes: Changes) -> ParticleSolution:
        """Return particles in the empty box, with the same mass and dimension and a new seed."""
        kept = {key: changes[key] for key in changes.keys() & {"dynamics.mass", "box.dimension"}}
        return self.particles(kept | {"cloak.kind": "none", "particles.seed": 1})

    def mismatch(self, changes: Changes) -> Measured:
        """Return the largest |Π − Π_free| over the times and the two halves of the wall."""
        runs = [self.particles(changes), self._free(changes)]
        cloaked, free = (_halves(run.arrival) for run in runs)
        errors = 2 * np.hypot(runs[0].stderr(cloaked / 2), runs[1].stderr(free / 2))
        return _largest(cloaked - free, errors)

    def shortfall(self, changes: Changes) -> Measured:
        """Return A_free − A, the shortfall of the absorbed fraction, at the last time."""
        runs = (self._free(changes), self.particles(changes))
        free, cloaked = (counted(run, run.absorbed[-1]) for run in runs)
        return free - cloaked

    def leak(self, changes: Changes) -> Measured:
        """Return the fraction that has entered the core or ended on its ring."""
        particles = self.particles(changes)
        return counted(particles, particles.entered_core[-1] + particles.trapped[-1])

    def cloak_leak(self, changes: Changes) -> tuple[str, Measured]:
        """Return a label, and the leak by which any form of the paper's cloak is judged."""
        return "leak", self.leak(changes)

    def sealing(self) -> dict[str, Measured]:
        return {"ever in the core": self.cloak_leak({})[1]}

    def halo(self) -> Measured:
        """Return the mean density in the cloak over that just outside, at the last time."""
        result = self.result({})
        inner, outer = result.case.cloak.inner_radius, result.case.cloak.outer_radius
        edges = np.array([inner, outer, outer + _SURROUNDINGS])

        def count() -> Array:
            assert result.particles and result.particles.tracks
            radii = np.linalg.norm(result.particles.tracks.snapshots[-1], axis=1)
            return np.histogram(radii, edges)[0].astype(float) + 0.5

        counts = on_root(self.runner.comm, count)
        ratio = float(np.divide(*(counts / np.diff(edges**2))))
        return Measured(ratio, ratio * math.sqrt((1 / counts).sum()))


class Equation(Published):
    """The equation, as a subject of claims.

    It is solved by finite elements where they apply, and otherwise by the schemes that converge.
    """

    name = "equation"
    settings = ()

    def mismatch(self, changes: Changes) -> Measured:
        if "dynamics.mass" in changes:
            return super().mismatch(changes)
        fem, free = self.runner.fem(TIMES | changes), self.runner.run("solve", TIMES | changes).free
        differences = _halves(fem.arrival) - _halves(free.arrival)
        return _largest(differences, np.full_like(differences, fem.error_estimate))

    def shortfall(self, changes: Changes) -> Measured:
        fem, free = self.runner.fem(TIMES | changes), self.runner.run("solve", TIMES | changes).free
        return Measured(float(free.absorbed[-1] - fem.absorbed[-1]), fem.error_estimate)

    def cloak_leak(self, changes: Changes) -> tuple[str, Measured]:
        return "leak at ε = 0.05", self.leak(changes | _NEARLY_SINGULAR)

    def sealing(self) -> dict[str, Measured]:
        fem = self.runner.fem(TIMES | _NEARLY_SINGULAR)
        return {
            "in the core at ε = 0.05": Measured(float(fem.in_core.max()), fem.error_estimate),
            "ever in it at ε = 0.05": self.cloak_leak({})[1],
        }

    def halo(self) -> Measured:
        fem, case = self.runner.fem(TIMES), self.runner.case(TIMES)
        inner, outer = case.cloak.inner_radius, case.cloak.outer_radius

        def mean_density(low: float, high: float, order: int) -> float:
            nodes, weights = np.polynomial.legendre.leggauss(order)
            radii = low + (high - low) * (nodes + 1) / 2
            angles = np.linspace(0, 2 * np.pi, 2 * order, endpoint=False)
            points = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
            around = fem.density_at(points, case.times[-1]).mean(axis=1)
            return float(np.average(around, weights=weights * radii))

        rough, fine = (
            mean_density(inner, outer, order) / mean_density(outer, outer + _SURROUNDINGS, order)
            for order in (16, 32)
        )
        return Measured(fine, abs(fine - rough) + fine * fem.error_estimate)
