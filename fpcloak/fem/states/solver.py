"""Solve with the matrix of all states, by eliminating the immobile ones at each site.

What is left couples the mobile states as a decay and as switches do. With one mobile state it is
the matrix of a static medium with a decay, and costs no more to solve.
"""

import numpy as np
from petsc4py import PETSc

from fpcloak.arrays import Array
from fpcloak.fem import weak_form
from fpcloak.fem.algebra.linear_solvers import Solver
from fpcloak.fem.algebra.solver_choice import MeshUnknowns
from fpcloak.fem.algebra.system import LinearSolver, MatrixUnknowns
from fpcloak.fem.discretisation.assembly import add_integrals
from fpcloak.fem.discretisation.dolfinx_internals import empty_matrix
from fpcloak.fem.states.blocks import MobileBlock, StateBlock
from fpcloak.fem.states.switching import Switching


class MobileUnknowns(MeshUnknowns):
    """These are the unknowns of the mobile states, which on each rank follow each other."""

    def __init__(self, blocks: list[MobileBlock]) -> None:
        first = blocks[0].operators
        self.comm, self.space, self.medium = first.comm, first.space, first.medium
        self.spaces = [block.space for block in blocks]
        self.start = sum(space.start for space in self.spaces)
        self.free = np.concatenate([block.free for block in blocks])
        self.is_symmetric = len(blocks) == 1 and first.is_symmetric


class StateSolver(LinearSolver):
    """This solver inverts K + shift·M of all ``blocks``, with resets as a mere loss. Collective."""

    def __init__(
        self,
        system: MatrixUnknowns,
        blocks: list[StateBlock],
        slices: list[slice],
        switching: Switching,
        shift: float,
        held: Array | None,
        diagonal: Array | None,
        factorise: bool,
        like: "StateSolver | None",
    ) -> None:
        super().__init__(system)
        self._blocks, self._slices = blocks, slices
        self._mobile = {n: each for n, each in enumerate(blocks) if isinstance(each, MobileBlock)}
        self._kept = system.free if held is None else system.free * (1 - held)
        losses = dict(switching.losses)
        for state in (immobile := [n for n in range(len(blocks)) if n not in self._mobile]):
            added = 0.0 if diagonal is None else diagonal[slices[state]] / blocks[0].sites.volumes
            losses[state] = losses[state] + shift + added
        switching, self._eliminations = Switching(switching.rates, losses), []
        for state in immobile:
            switching, elimination = switching.without(state, 1 - self._kept[slices[state]])
            self._eliminations.append(elimination)
        unknowns = MobileUnknowns(list(self._mobile.values()))
        self._size, matrix = len(unknowns.free), coupled_matrix(self._mobile, switching, shift)
        fixed = np.flatnonzero(self._kept[: self._size] == 0) + unknowns.start
        matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
        if diagonal is not None:
            vector = matrix.createVecLeft()
            vector.array[:] = diagonal[: self._size]
            matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            vector.destroy()
        self.inner: Solver = Solver(matrix, unknowns, True, factorise, like.inner if like else None)
        if not self._eliminations:
            self.can_relax = self.inner.can_relax

    @property
    def is_direct(self) -> bool:  # type: ignore[override]
        return self.inner.is_direct

    def solve(self, right: Array, transposed: bool = False, allowed_error: float = 0.0) -> Array:
        if not self._eliminations:
            return self.inner.solve(right, transposed, allowed_error)
        return self._backward(right) if transposed else self._forward(right)

    def _forward(self, right: Array) -> Array:
        """Pass the load of immobile states on to the mobile ones, solve those, and go back."""
        volumes, slices = self._blocks[0].sites.volumes, self._slices
        loads = {state: np.zeros(len(volumes)) for state in self._mobile}
        loads |= {step.state: right[slices[step.state]] for step in self._eliminations}
        for step in self._eliminations:
            for state, share in step.shares.items():
                loads[state] = loads[state] + share * loads[step.state]
        passed = np.concatenate([block.tested(loads[n]) for n, block in self._mobile.items()])
        u = np.empty_like(right)
        u[: self._size] = self.inner.solve(
            (right[: self._size] + passed) * self._kept[: self._size]
        )
        masses = {state: block.masses(u[slices[state]]) for state, block in self._mobile.items()}
        for step in reversed(self._eliminations):
            inflow = sum(rate * masses[state] for state, rate in step.inward.items())
            masses[step.state] = (loads[step.state] + inflow) * step.stay
            u[slices[step.state]] = masses[step.state] / volumes
        return u

    def _backward(self, right: Array) -> Array:
        """Do the transpose of each step of ``_forward``, in the opposite order."""
        volumes, slices = self._blocks[0].sites.volumes, self._slices
        gains = {state: np.zeros(len(volumes)) for state in self._mobile}
        gains |= {step.state: right[slices[step.state]] / volumes for step in self._eliminations}
        for step in self._eliminations:
            for state, rate in step.inward.items():
                gains[state] = gains[state] + rate * step.stay * gains[step.state]
        passed = np.concatenate([block.row(gains[n]) for n, block in self._mobile.items()])
        z, source = np.empty_like(right), (right[: self._size] + passed) * self._kept[: self._size]
        z[: self._size] = self.inner.solve(source, transposed=True)
        values = {state: block.at_sites(z[slices[state]]) for state, block in self._mobile.items()}
        for step in reversed(self._eliminations):
            onward = sum(share * values[state] for state, share in step.shares.items())
            z[slices[step.state]] = values[step.state] = gains[step.state] * step.stay + onward
        return z

    def remember(self, vector: Array) -> None:
        self.inner.remember(vector[: self._size])

    def unused_options(self) -> frozenset[str]:
        return self.inner.unused_options()

    def forget_options(self) -> None:
        self.inner.forget_options()

    def close(self) -> None:
        self.inner.close()


def coupled_matrix(mobile: dict[int, MobileBlock], switching: Switching, shift: float) -> PETSc.Mat:
    """Assemble K + shift·M of the mobile states, with these rates among them. Collective."""

    def part(to: int, start: int) -> PETSc.Mat | None:
        operators, rows = mobile[start].operators, mobile[to].space
        if to == start:
            matrix, rate = operators.stiffness.copy(), switching.leaving(start)
            matrix.axpy(shift, operators.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        elif (start, to) in switching.rates:
            columns, rate = operators.space, -switching.rates[start, to]
            spaces = [(space.index_map, space.cell_dofs) for space in (rows, columns)]
            matrix = empty_matrix(rows.comm, *spaces[0], spaces[1])
        else:
            return None
        if to != start or rows.total(np.count_nonzero(rate)):
            coefficient = operators.values.capacity * mobile[start].sites.split(rate)[0]
            terms, scales = [(weak_form.switch, coefficient)], operators.edges.scales
            add_integrals(matrix, (rows, operators.space), operators.forms, terms, scales)
        return matrix

    parts = [[part(to, start) for start in mobile] for to in mobile]
    if len(parts) == 1:
        return parts[0][0]
    nest = PETSc.Mat().createNest(parts, comm=next(iter(mobile.values())).space.comm)
    whole = nest.convert("aij", PETSc.Mat())
    for matrix in (nest, *(each for row in parts for each in row if each is not None)):
        matrix.destroy()
    return whole
