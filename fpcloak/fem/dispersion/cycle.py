"""Solve for what repeats with the period, at all its times at once.

Collocation turns  d(M u)/dt + K u  over one period into a matrix A on vectors [node][unknown]. Its
rows are weighted so that they sum to the mean over the period. Its columns then sum to 0, as those
of K do, and time is one more periodic axis of a static problem. A medium that does not change has
one node, and A = K.

GMRES solves with A and with Aᵀ. Its preconditioner marches once through the period, which settles
what relaxes within one. The medium's mean over the period then settles what is slower.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.fem.dispersion.inverses import Inverse, Inverses
from fpcloak.fem.dispersion.time_steps import NODES_OF_A_STEP, Instant, TimeStep, collocation
from fpcloak.fem.dispersion.unknowns import Channels

RESTART, _MOST_ITERATIONS = 60, 600
# Relative errors: GMRES stops at the first, and its answer is refused above the second.
_WANTED, _TOLERATED = 1e-10, 1e-4
# The mean's matrix is singular. A loss of this share at each jump makes its factors regular.
_LOSS_IN_A_JUMP = 1e-13
_HARMLESS_JUMPS = 1e9
_REMEDY = "Lower the barriers between wells, or bring the rates and membranes closer together."


class Cycle:
    """A cycle is the matrix A of one period, or of a medium that does not change.

    A is ``weights`` times K, plus ``derivative`` [node][node] times M. It works within the
    channels, and its vectors are 0 elsewhere. Every method is collective.
    """

    def __init__(
        self, steps: Sequence[TimeStep] | Instant, channels: Channels, inverses: Inverses
    ) -> None:
        self.channels, self.unknowns = channels, channels.unknowns
        self.error = 0.0  # the largest relative one that a solve has left
        if isinstance(steps, Instant):
            self.instants, self._steps = [steps], []
            self.weights, self.derivative = np.ones(1), sparse.csr_array((1, 1))
        else:
            self.instants = [instant for step in steps for instant in step.instants]
            self._steps = list(steps)
            self.weights, self.derivative = _time_derivative([step.length for step in steps])
        ones = np.ones((len(self.instants), self.unknowns.own_size))
        # Its product with a vector is the mean mass over the period.
        self.capacities = self.weights[:, None] * self._products("mass", ones, True)
        self._sizes = np.array([self.unknowns.diagonal(each.mass) for each in self.instants])
        self._mean = _MeanMedium(self, self._sizes, inverses)

        @cache  # the steps of a constant span share their factors
        def stepped(instant: Instant, length: float) -> Inverse:
            return inverses.of(instant.mass + length * instant.stiffness)

        shares = np.diag(collocation().triangular)
        self._stepped = [
            list(map(stepped, step.instants, step.length * shares)) for step in self._steps
        ]

    @cached_property
    def periodic_state(self) -> Array:
        """The u for which A u = 0, and whose mean mass in each channel is 1."""
        guess = self._with_unit_mass(self._mean.stationary)

        def without_mass(u: Array) -> Array:
            return u - guess * self.channels.spread(self.channels.sums(self.capacities * u))

        def correction(u: Array) -> Array:
            return without_mass(self._approximate_inverse(self._times(u, False), False))

        sizes = self._sizes
        size = np.sqrt(self.unknowns.total(np.square(sizes * guess).sum()))
        masses = self._gmres(
            lambda m: sizes * correction(m / sizes), sizes * correction(guess), size
        )
        return guess - masses / sizes

    def corrector(self, source: Array) -> Array:
        """Solve Aᵀχ = source, less the mean of that source in the periodic state."""
        channels, state = self.channels, self.periodic_state

        def inverse(right: Array) -> Array:
            right = right - self.capacities * channels.spread(channels.sums(state * right))
            chi = self._approximate_inverse(right * channels.inside, True)
            return chi - channels.spread(channels.sums(self.capacities * state * chi))

        size = np.sqrt(len(self.instants) * self.unknowns.count)  # a corrector is about L
        return self._gmres(lambda chi: inverse(self._times(chi, True)), inverse(source), size)

    def rounding(self) -> float:
        """Estimate the relative error from rounding, which loses a little mass at every jump.

        It counts the jumps in which the slowest pattern relaxes, as between two deep wells.
        """
        unknowns, inside = self.unknowns, self.channels.inside
        diagonals = [unknowns.diagonal(each.stiffness) for each in self.instants]
        rates = self.weights[:, None] * np.abs(diagonals) * inside

        def largest(vector: Array) -> float:
            return max(unknowns.comm.allgather(float(np.abs(vector).max(initial=1e-300))))

        signs = np.random.default_rng(0).standard_normal((unknowns.count,))[unknowns.own]
        pattern = self._mean.solve(rates * signs, True)
        source = rates * pattern / largest(pattern)
        jumps = largest(self._mean.solve(source, True))
        if self._steps and jumps > _HARMLESS_JUMPS:  # the period may mix what its mean does not
            jumps = largest(self.corrector(source))
        if jumps * _LOSS_IN_A_JUMP > 0.9:
            raise ComputationError(f"Rounding has swamped the slowest exchange. {_REMEDY}")
        return float(np.finfo(float).eps * jumps / (1 - jumps * _LOSS_IN_A_JUMP))

    def _with_unit_mass(self, u: Array) -> Array:
        return u * self.channels.spread(1 / self.channels.sums(self.capacities * u))

    def _products(self, name: str, vectors: Array, transposed: bool) -> Array:
        """Return at each node the product of its ``"mass"`` or ``"stiffness"`` with the vector."""
        times = self.unknowns.transposed_times if transposed else self.unknowns.times
        matrices = map(attrgetter(f"transposed_{name}" if transposed else name), self.instants)
        return np.array(list(map(times, matrices, vectors)))

    def _times(self, vectors: Array, transposed: bool) -> Array:
        """Return the product of A, or of Aᵀ, with a vector."""
        product = self.weights[:, None] * self._products("stiffness", vectors, transposed)
        if self._steps and transposed:
            product += self._products("mass", self.derivative.T @ vectors, True)
        elif self._steps:
            product += self.derivative @ self._products("mass", vectors, False)
        return product * self.channels.inside

    def _approximate_inverse(self, right: Array, transposed: bool) -> Array:
        if not self._steps:
            return self._mean.solve(right, transposed)
        marched = (self._march_back if transposed else self._march)(right) * self.channels.inside
        return marched + self._mean.solve(right - self._times(marched, transposed), transposed)

    def _march(self, right: Array) -> Array:
        """Solve with A roughly, from an empty start and one node after another."""
        _, integrals, triangular = collocation()
        sources = (right / self.weights[:, None]).reshape(len(self._steps), NODES_OF_A_STEP, -1)
        u, load = np.empty(sources.shape), np.zeros(sources.shape[2])
        for n, (length, instants, _) in enumerate(self._steps):
            loads = load + length * integrals @ sources[n]
            for node, instant in enumerate(instants):
                u[n, node] = self._stepped[n][node](loads[node], False)
                outflow = self.unknowns.times(instant.stiffness, u[n, node])
                loads[node + 1 :] -= length * np.outer(triangular[node + 1 :, node], outflow)
            load = self.unknowns.times(instants[-1].mass, u[n, -1])
        return u.reshape(right.shape)

    def _march_back(self, right: Array) -> Array:
        """Apply the transpose of ``_march``."""
        _, integrals, triangular = collocation()
        times = self.unknowns.transposed_times
        sources = right.reshape(len(self._steps), NODES_OF_A_STEP, -1).copy()
        chi, later = np.empty(sources.shape), np.zeros(sources.shape[2])
        for n, (length, instants, _) in reversed(list(enumerate(self._steps))):
            sources[n, -1] += times(instants[-1].transposed_mass, later)
            solved = np.zeros(sources.shape[1:])
            for node, instant in reversed(list(enumerate(instants))):
                coupled = length * triangular[:, node] @ solved
                source = sources[n, node] - times(instant.transposed_stiffness, coupled)
                solved[node] = self._stepped[n][node](source, True)
            chi[n], later = length * integrals.T @ solved, solved.sum(axis=0)
        return chi.reshape(right.shape) / self.weights[:, None]

    def _gmres(self, operator: Callable[[Array], Array], right: Array, size: float) -> Array:
        """Solve with a preconditioned operator, to a small part of the solution's usual size."""
        if not len(self.channels.winds):
            return np.zeros(right.shape)

        def multiply(_: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
            product.array[:] = operator(vector.array_r.reshape(right.shape)).ravel()

        comm, sizes = self.unknowns.comm, ((right.size, None),) * 2
        matrix = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=multiply), comm)
        solution, source = matrix.createVecs()
        source.array[:] = right.ravel()
        size = max(size, source.norm())
        method = PETSc.KSP().create(comm)
        method.setOperators(matrix)
        method.setType("gmres")
        method.setGMRESRestart(RESTART)
        method.getPC().setType("none")
        method.setTolerances(rtol=0.0, atol=_WANTED * size, max_it=_MOST_ITERATIONS)
        method.solve(source, solution)
        found = solution.array.reshape(right.shape).copy()
        for handle in (method, matrix, solution, source):
            handle.destroy()
        left = np.sqrt(self.unknowns.total(np.square(right - operator(found)).sum())) / size
        if not left <= _TOLERATED:
            raise ComputationError(
                f"The long-time state was not found: a relative error of {left:.0e} is left. "
                f"{_REMEDY}"
            )
        self.error = max(self.error, float(left))
        return found


def _time_derivative(lengths: Sequence[float]) -> tuple[Array, sparse.csr_array]:
    """Return each node's share of the period, and those shares times the matrix of d/dt."""
    integrals, count, period = collocation().integrals, len(lengths), sum(lengths)
    within = integrals[-1][:, None] * np.linalg.inv(integrals)
    from_before = np.outer(within.sum(axis=1), np.eye(NODES_OF_A_STEP)[-1])
    step_before = sparse.eye_array(count, k=-1) + sparse.eye_array(count, k=count - 1)
    derivative = sparse.kron(sparse.eye_array(count), within)
    derivative = sparse.csr_array(derivative - sparse.kron(step_before, from_before)) / period
    derivative.eliminate_zeros()
    return np.outer(lengths, integrals[-1]).ravel() / period, derivative


class _MeanMedium:
    """This solves with A among the vectors whose P is about the same at all times.

    The diagonals of M, in ``sizes``, show how the weight w changes over the period.
    """

    def __init__(self, cycle: Cycle, sizes: Array, inverses: Inverses) -> None:
        self._channels, unknowns = cycle.channels, cycle.unknowns
        self._ratios = cycle.weights @ sizes / sizes
        self._capacities = (cycle.capacities * self._ratios).sum(axis=0)
        mean = sparse.csr_array((unknowns.own_size, unknowns.count))
        for instant in dict.fromkeys(cycle.instants):
            nodes = [n for n, each in enumerate(cycle.instants) if each is instant]
            scales = cycle.weights[nodes].sum() * unknowns.gathered(self._ratios[nodes[0]])
            mean += instant.stiffness @ sparse.diags_array(scales)
        masses, jumps = cycle.weights @ sizes, np.abs(unknowns.diagonal(mean))
        losses = np.where(self._channels.inside, _LOSS_IN_A_JUMP * jumps, jumps + masses)
        if not inverses.factorise:  # multigrid would magnify its own errors in the slowest mode
            losses += masses * min(1.0, unknowns.total(jumps.sum()) / unknowns.total(masses.sum()))
        diagonal = sparse.diags_array(losses, offsets=unknowns.start, shape=mean.shape)
        self._inverse = inverses.of(sparse.csr_array(mean + diagonal))
        u = self._inverse(unknowns.volumes * self._channels.inside, False)
        self._state = u * self._channels.spread(1 / self._channels.sums(self._capacities * u))

    @property
    def stationary(self) -> Array:
        """The stationary state of the mean medium, as a vector of the cycle."""
        return self._state * self._ratios

    def solve(self, right: Array, transposed: bool) -> Array:
        """Solve with the mean matrix or its transpose, leaving out the mode that never decays."""
        channels, state, capacities = self._channels, self._state, self._capacities
        ones = channels.inside
        mode, adjoint = (ones, state) if transposed else (state, ones)
        right = (right * self._ratios if transposed else right).sum(axis=0)
        right = right - capacities * mode * channels.spread(channels.sums(adjoint * right))
        found = self._inverse(right, transposed) * ones
        found -= mode * channels.spread(channels.sums(capacities * adjoint * found))
        return np.broadcast_to(found, self._ratios.shape) if transposed else found * self._ratios
