"""Precondition so that the iterations depend neither on the mesh's size nor much on its shape.

Linear elements, solved exactly, take the smooth part of an error. An incomplete factorisation
takes the rest, and follows the anisotropy of thin layers as a pointwise smoother cannot. The
layers of solids are needles, which it cannot follow either, so they are solved exactly.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.algebra.petsc_solver import MUMPS
from fpcloak.fem.discretisation.space import Space

# Added to a unit diagonal, in turn, until every pivot of the incomplete factorisation is positive.
_SHIFTS = (0.002, 0.02, 0.1, 0.5, 2.0, 10.0, 1000.0)


class TwoLevels:
    """This PETSc shell applies Q + (1 − QA) S (1 − AQ), with the smoother S and Q = P (PᵀAP)⁻¹ Pᵀ.

    AP is kept, and is far sparser than A, so that no product with A is needed. Collective.
    """

    def __init__(
        self, matrix: PETSc.Mat, spaces: list[Space], free: Array, smoother: "Smoother"
    ) -> None:
        self.smoother, symmetric = smoother, smoother.symmetric
        smoother.users += 1
        self._hats = _hat_functions(spaces, free)
        self._pushed = _detached(matrix.matMult(self._hats))
        self._pulled = self._pushed if symmetric else _detached(matrix.transposeMatMult(self._hats))
        linear = _detached(self._hats.transposeMatMult(self._pushed))
        diagonal = linear.getDiagonal()
        diagonal.array[diagonal.array == 0] = 1  # the vertices that absorb
        linear.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        linear.setDiagonal(diagonal)
        linear.setOption(PETSc.Mat.Option.SPD, symmetric)
        self.coarse = PETSc.KSP().create(matrix.comm)
        self.coarse.setOperators(linear)
        self._load, self._weights, self._left = diagonal, diagonal.copy(), matrix.createVecLeft()
        linear.destroy()

    def apply(self, _: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        self._cycle(right, result, transposed=False)

    def applyTranspose(self, _: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        self._cycle(right, result, transposed=True)

    def _cycle(self, right: PETSc.Vec, result: PETSc.Vec, transposed: bool) -> None:
        """Apply the coarse correction, the smoother, and the coarse correction again."""
        before, after = (self._pulled, self._pushed) if transposed else (self._pushed, self._pulled)
        solve = self.coarse.solveTranspose if transposed else self.coarse.solve
        load, weights, left = self._load, self._weights, self._left
        self._hats.multTranspose(right, load)
        solve(load, weights)
        before.mult(weights, left)
        left.aypx(-1, right)
        self.smoother.apply(left, result, transposed)
        after.multTranspose(result, weights)
        load.axpy(-1, weights)
        solve(load, weights)
        self._hats.multAdd(weights, result, result)

    def close(self) -> None:
        self.smoother.close()
        matrices = (self._hats, self._pushed, self._pulled)
        for handle in (self.coarse, *matrices, self._load, self._weights, self._left):
            handle.destroy()


def _detached(product: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix product by a copy, since PETSc's keeps its factors and workspace alive."""
    copy = product.copy()
    product.destroy()
    return copy


def _hat_functions(spaces: list[Space], free: Array) -> PETSc.Mat:
    """Return the prolongation P from linear elements to these spaces, without what absorbs."""
    linears, comm = [space.of_degree(1) for space in spaces], spaces[0].comm
    sizes = np.array(comm.allgather([linear.own_size for linear in linears]))
    # On each rank the unknowns of the spaces follow each other: [rank][space].
    shifts = (np.cumsum(sizes).reshape(sizes.shape) - np.cumsum(sizes, axis=0)).T
    frees, parts = np.split(free, np.cumsum([space.own_size for space in spaces])[:-1]), []
    for space, linear, own, size, shift in zip(
        spaces, linears, frees, sizes.T, shifts, strict=True
    ):
        values, rows, columns = _hat_entries(space, linear, own)
        columns = columns + shift[np.searchsorted(np.cumsum(size), columns, side="right")]
        parts.append(sparse.csr_array((values, (rows, columns)), (len(own), sizes.sum())))
    hats = sparse.csr_array(sparse.vstack(parts))
    shape = (len(free), None), (int(sizes[comm.rank].sum()), None)
    entries = hats.indptr.astype(PETSc.IntType), hats.indices.astype(PETSc.IntType), hats.data
    return PETSc.Mat().createAIJ(shape, csr=entries, comm=comm)


def _hat_entries(space: Space, linear: Space, free: Array) -> tuple[Array, Counts, Counts]:
    """Return the values of one space's prolongation, with their own rows and global columns."""
    place = np.empty(space.index_map.size_local + space.index_map.num_ghosts, dtype=np.int64)
    place[space.cell_dofs.ravel()] = np.arange(space.cell_dofs.size)
    cell, function = np.divmod(place[: len(free)], space.element.dim)
    values = linear.basis(space.element.basix_element.points)[function] * free[:, None]
    values *= space.cell_values(free)[cell, : linear.element.dim]  # the vertices come first
    columns, kept = linear.global_numbers(linear.cell_dofs)[cell], values > 1e-9
    return values[kept], np.nonzero(kept)[0], columns[kept]


class Smoother:
    """The smoother is an incomplete factorisation, without fill, on each rank.

    A rank factorises its unknowns and their neighbours, and keeps its own part of the result. The
    unknowns inside cells are eliminated first, which is exact: it is static condensation. Faces,
    edges and vertices follow. That order halves the iterations.
    """

    def __init__(self, matrix: PETSc.Mat, spaces: list[Space], symmetric: bool) -> None:
        self.symmetric, self.users = symmetric, 0
        domain, (start, stop) = spaces[0].domain, matrix.getOwnershipRange()
        self._layers = _Layers(matrix, spaces, symmetric) if domain.share_in_layers else None
        numbers = _elimination_order(matrix, spaces)
        chosen = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
        (block,) = matrix.createSubMatrices([chosen])
        self._right, self._solution = block.createVecs()
        self._scale = block.getDiagonal()
        self._scale.array[:] = np.maximum(np.abs(self._scale.array), np.finfo(float).tiny) ** -0.5
        block.diagonalScale(self._scale, self._scale)
        self._factor = _incomplete_factor(block, symmetric) if len(numbers) else PETSc.Mat()
        whole = matrix.createVecLeft()
        self._gather = PETSc.Scatter().create(whole, chosen, self._right, None)
        self._own = np.flatnonzero((numbers >= start) & (numbers < stop))
        self._places = numbers[self._own] - start
        for handle in (chosen, block, whole):
            handle.destroy()

    def apply(self, right: PETSc.Vec, result: PETSc.Vec, transposed: bool) -> None:
        """Write the incomplete factors' solution for ``right`` into ``result``."""
        self._gather.scatter(right, self._right)
        self._right.pointwiseMult(self._right, self._scale)
        if self._factor:
            solve = self._factor.solveTranspose if transposed else self._factor.solve
            solve(self._right, self._solution)
        self._solution.pointwiseMult(self._solution, self._scale)
        if self._layers:
            self._layers.apply(right, result, transposed)
            result.array[self._places] += self._solution.array_r[self._own]
        else:
            result.array[self._places] = self._solution.array_r[self._own]

    def close(self) -> None:
        """Free the factors once the last solver that uses them has closed."""
        self.users -= 1
        if not self.users:
            for handle in (self._factor, self._gather, self._right, self._solution, self._scale):
                handle.destroy()
            if self._layers:
                self._layers.close()


class _Layers:
    """This solves exactly for the unknowns of the cells in layers, on all ranks together.

    Those form tubes and sheets, whose factors are sparse.
    """

    def __init__(self, matrix: PETSc.Mat, spaces: list[Space], symmetric: bool) -> None:
        self._places = np.flatnonzero(_in_cells(spaces, spaces[0].domain.in_layers))
        numbers = (self._places + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, comm=matrix.comm)
        block = matrix.createSubMatrix(chosen, chosen)
        block.setOption(PETSc.Mat.Option.SPD, symmetric)
        self._right, self._solution = block.createVecs()
        self._exact = PETSc.PC().create(matrix.comm)
        self._exact.setOperators(block)
        self._exact.setType("cholesky" if symmetric else "lu")
        self._exact.setFactorSolverType("mumps")
        self._exact.setFactorSetUpSolverType()
        for key in (14, 20):
            self._exact.getFactorMatrix().setMumpsIcntl(key, MUMPS[f"mat_mumps_icntl_{key}"])
        self._exact.setUp()
        for handle in (chosen, block):
            handle.destroy()

    def apply(self, right: PETSc.Vec, result: PETSc.Vec, transposed: bool) -> None:
        self._right.array[:] = right.array_r[self._places]
        solve = self._exact.applyTranspose if transposed else self._exact.apply
        solve(self._right, self._solution)
        result.zeroEntries()
        result.array[self._places] = self._solution.array_r

    def close(self) -> None:
        for handle in (self._exact, self._right, self._solution):
            handle.destroy()


def _in_cells(spaces: list[Space], chosen: Flags) -> Flags:
    """Return which own unknowns belong to any of the chosen cells of any rank. Collective."""
    parts = ((space, space.cell_dofs[chosen]) for space in spaces)
    return np.concatenate([space.accumulate(at, np.ones(at.shape)) for space, at in parts]) > 0


def _elimination_order(matrix: PETSc.Mat, spaces: list[Space]) -> Counts:
    """Return the global numbers of this rank's unknowns and their neighbours, in pivot order.

    Those inside cells come first, and those at vertices last. Those within layers are left out.
    """
    start, stop = matrix.getOwnershipRange()
    near = PETSc.IS().createStride(stop - start, start, 1, comm=PETSc.COMM_SELF)
    if spaces[0].comm.size > 1:
        matrix.increaseOverlap(near)
    numbers, whole = np.sort(near.getIndices()), matrix.createVecLeft()
    whole.array[:] = np.concatenate([_entity_dimensions(space) for space in spaces])
    if spaces[0].domain.share_in_layers:
        whole.array[~_in_cells(spaces, ~spaces[0].domain.in_layers)] = -1
    chosen = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
    part = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    gather = PETSc.Scatter().create(whole, chosen, part, None)
    gather.scatter(whole, part)
    order = np.argsort(-part.array_r, kind="stable")[: np.count_nonzero(part.array_r >= 0)]
    for handle in (near, whole, chosen, part, gather):
        handle.destroy()
    return numbers[order]


def _entity_dimensions(space: Space) -> Array:
    """Return for each own unknown the dimension of its vertex, edge, face or cell."""
    dimensions = np.zeros(space.index_map.size_local + space.index_map.num_ghosts)
    for dimension, entities in enumerate(space.element.entity_dofs):
        dimensions[space.cell_dofs[:, np.array(entities, dtype=int).ravel()]] = dimension
    return dimensions[: space.own_size]


def _incomplete_factor(block: PETSc.Mat, symmetric: bool) -> PETSc.Mat:
    """Return the ICC or ILU factor of a matrix with a unit diagonal.

    The matrix is shifted in place until the factorisation succeeds.
    """
    block.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    for step in np.diff(_SHIFTS, prepend=0):
        block.shift(step)
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setType("icc" if symmetric else "ilu")
        pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
        pc.setOperators(block)
        pc.setUp()
        factor, failed = pc.getFactorMatrix(), pc.getFailedReason()
        pc.destroy()
        if not (failed or (symmetric and factor.getInertia()[0])):
            break
    return factor
