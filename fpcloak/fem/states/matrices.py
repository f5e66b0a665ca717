"""Assemble the whole matrices of a system with states, which the evolution itself never needs."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fpcloak.arrays import Counts
from fpcloak.fem.states.blocks import MobileBlock, StateBlock
from fpcloak.fem.states.system import StateSystem


def whole_matrices(system: StateSystem) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return K and M in the order of the system's vectors, with resets as a mere loss.

    The caller must destroy them. Collective.
    """
    comm, own_size, states = system.comm, len(system.free), range(len(system.blocks))
    numbers = system.start + np.arange(own_size)
    places = [np.concatenate(comm.allgather(numbers[own])) for own in system.slices]
    size, switching = sum(map(len, places)), system.switching

    def distributed(rows: list[sparse.csr_array]) -> PETSc.Mat:
        whole = sparse.csr_array(sparse.vstack(rows))
        whole.sum_duplicates()
        entries = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType)
        sizes = (whole.shape[0], None), (own_size, None)
        return PETSc.Mat().createAIJ(sizes, csr=(*entries, whole.data), comm=comm)

    tests, masses = zip(*map(_at_sites, system.blocks, places, [size] * len(places)), strict=True)
    flows = [sparse.diags_array(switching.leaving(state)) @ masses[state] for state in states]
    for (start, end), rate in switching.rates.items():
        flows[end] = flows[end] - sparse.diags_array(rate) @ masses[start]
    own_stiffness, own_mass = [], []
    for state in sorted(states, key=lambda state: system.slices[state].start):
        if operators := system.blocks[state].operators:
            own_stiffness.append(_renumbered(operators.stiffness, places[state], size))
            own_mass.append(_renumbered(operators.mass, places[state], size))
        else:
            own_stiffness.append(0 * masses[state])
            own_mass.append(masses[state])
    stiffness, tested, flowing = map(distributed, (own_stiffness, list(tests), flows))
    switched = tested.transposeMatMult(flowing)
    stiffness.axpy(1, switched, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    for matrix in (switched, tested, flowing):
        matrix.destroy()
    return stiffness, distributed(own_mass)


def _renumbered(matrix: PETSc.Mat, places: Counts, size: int) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, places[columns], starts), (len(starts) - 1, size))


def _at_sites(
    block: StateBlock, places: Counts, size: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return a block's ``at_sites`` and ``masses`` as matrices [site][unknown of the system]."""
    sites, rows = block.sites, np.arange(len(block.sites))
    if isinstance(block, MobileBlock):
        space, operators = block.space, block.operators
        columns = places[space.global_numbers(space.cell_dofs)][sites.cells]
        tests = np.vstack([np.tile(sites.basis, (len(space.cell_dofs), 1)), sites.basis_on_source])
        scales = np.broadcast_to(operators.scales, space.cell_dofs.shape)[sites.cells]
        capacities = sites.joined(operators.values.capacity * sites.rule.weights)
        masses = capacities[:, None] * tests * scales
    else:
        first = sum(sites.space.comm.allgather(len(sites))[: sites.space.comm.rank])
        columns, tests = places[first + rows, None], np.ones((len(rows), 1))
        masses = sites.volumes[:, None]
    entries = np.repeat(rows, columns.shape[1]), columns.ravel()
    return (
        sparse.csr_array((tests.ravel(), entries), (len(rows), size)),
        sparse.csr_array((masses.ravel(), entries), (len(rows), size)),
    )
