"""Turn a case's probes into rows, whose products with u are their signals."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.system import ProbeRows
from fpcloak.fem.discretisation.elements import Quadrature
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.probe_weights import ProbeWeights, probe_weights
from fpcloak.fem.discretisation.space import Space
from fpcloak.model.probes import Probe
from fpcloak.runtime.mpi import together


def probe_rows(
    space: Space, medium: MeshedMedium, rule: Quadrature, capacity: Array, scales: Array | float
) -> ProbeRows | None:
    """Return the rows of all probes, or None if there are none. Collective.

    ``capacity`` is w |det J| at the rule's points, and ``scales`` turn unknowns into each cell's u.
    """
    basis = space.basis(rule.points)

    def row(_: Probe, cells: Counts, weights: Array) -> Array:
        by_cell = (capacity[cells] * weights * rule.weights) @ basis
        by_cell *= scales if isinstance(scales, float) else scales[cells]
        return space.accumulate(space.cell_dofs[cells], by_cell)

    return probe_rows_by(row, space, medium, rule, capacity)


def probe_rows_by(
    row: Callable[[Probe, Counts, Array], Array],
    space: Space,
    medium: MeshedMedium,
    rule: Quadrature,
    capacity: Array,
) -> ProbeRows | None:
    """Return the probes' rows, each made from its weights [cell][point] in some cells."""
    domain, scaled = space.domain, medium.scaled
    if not scaled.case.probe_names:
        return None
    with together(domain.comm):
        volumes = domain.cells.volume_factors(rule.points) * rule.weights
        if scaled.case.box.symmetry:
            places = domain.cells.positions(rule.points) + scaled.centre
            volumes = volumes * scaled.case.box.volume_factor(places)
        found = list(_weights_of_all(space, rule, volumes.sum(axis=1)))
    # Densities by point: an even one, that of a source that fills an area, and a temporary trap's.
    densities = np.array([volumes, 0 * volumes, 0 * volumes])
    if scaled.source_points is None:
        densities[1] = medium.start_density(domain.cells, rule.points, capacity) * rule.weights
    if medium.trap.is_temporary:
        densities[2] = volumes * medium.weights(domain.cells, rule.points)[1]
    rows, sums, probes = [], [], list(scaled.probes.values())
    for probe, (cells, values, error) in zip(probes, found, strict=True):
        rows.append(sparse.csr_array(row(probe, cells, values)[None]))
        even, *others = (densities[:, cells] * values).sum(axis=2)
        sums.append([error, np.abs(even).sum(), *np.sum(others, axis=1)])
    errors, sizes, in_source, in_trap = domain.total(np.array(sums)).T
    volume, source, _ = domain.total(densities.sum(axis=(1, 2)))
    starts = in_source / source if source else np.array([scaled.on_source(p) for p in probes])
    units = np.array([_unit(*each) for each in zip(probes, sizes / volume, strict=True)])
    return ProbeRows(
        sparse.csr_array(sparse.diags_array(1 / units) @ sparse.vstack(rows)),
        units,
        starts * scaled.start_mass,
        errors / np.maximum(sizes, units * volume),
        in_trap,
    )


def _unit(probe: Probe, mean_size: float) -> float:
    """Return the least signal against which a probe's errors are measured, for unit mass.

    For a region of the medium that is all the mass, and otherwise about that of an even density.
    """
    return probe.largest if probe.spacing == math.inf else max(mean_size, 1e-12 * probe.largest)


def _weights_of_all(space: Space, rule: Quadrature, volumes: Array) -> Iterator[ProbeWeights]:
    """Yield each probe's weights. One that is constant in each zone is read in its largest cell."""
    cells, scaled = space.domain.cells, space.domain.scaled
    zones, by_size = getattr(cells, "zone", np.zeros(len(cells), int)), np.argsort(-volumes)
    known, first = np.unique(zones[by_size], return_index=True)
    middle = np.full((1, scaled.dimension), 1 / (scaled.dimension + 1))
    places = cells[by_size[first]].positions(middle)[:, 0] + scaled.centre
    for probe in scaled.probes.values():
        if probe.spacing < math.inf:
            yield probe_weights(probe, space, rule)
        else:
            values = probe.weight(places)[np.searchsorted(known, zones)]
            yield ProbeWeights(np.flatnonzero(values), values[values != 0, None], 0.0)
