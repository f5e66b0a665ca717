"""Assemble a simple 1D case as a small dense system, since a fit solves hundreds of them.

Between two walls any drift has a potential. So the weight W = w·exp(∫c/D dx) takes up all of it,
and the integrands of ``weak_form`` give symmetric matrices. In a cylinder or a sphere W has the
factor 2πr or 4πr² too.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from fpcloak.arrays import Array, Counts
from fpcloak.fem import weak_form
from fpcloak.fem.algebra.dense import DenseSystem
from fpcloak.fem.algebra.system import TimeScales
from fpcloak.fem.discretisation.elements import lagrange_element, quadrature
from fpcloak.fem.discretisation.integrands import Integrand, Integrands
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.model.case import Case
from fpcloak.model.general.validity import check_values
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY, Support

_SUPPORT = Support({"diffusivity", "drift", "potential", *weak_form.OF_LOSSES})
# Where ln W spans more than this, a sum of modes cancels away too many digits.
_WIDEST_RANGE = 30.0


def is_simple_line(case: Case) -> bool:
    """Return whether a case is one static medium without holes or membranes, between two walls."""
    box = case.box
    if not case.is_static:
        return False
    if box.dimension > 1 or box.periodic_axes or not (case.sinks and _SUPPORT.covers(case.terms)):
        return False
    medium = case.general
    return bool(np.isnan(medium.reactivities[medium.junctions.zones]).all())


def line_system(scaled: ScaledCase, nodes: Array, degree: int) -> DenseSystem | None:
    """Return the system of a simple line on these nodes, or None if its weight is too steep."""
    rule, (table, integration) = quadrature(1, degree), _tables(degree)
    medium, widths = scaled.case.general, np.diff(nodes)[:, None]
    x = nodes[:-1, None] + widths * np.r_[rule.points[:, 0], 0, 1]
    zones = medium.junctions.zones[np.searchsorted(medium.junctions.x, nodes[:-1], "right") - 1]
    diffusivity, log_weight, velocity, *rates = _fields(scaled, x, zones)
    rises = (velocity / diffusivity * widths)[:, :-2] @ integration
    log_weight += rises + np.r_[0, rises[:-1, -1].cumsum()][:, None]
    if not np.ptp(log_weight) < _WIDEST_RANGE:
        return None
    volumes, dofs = scaled.case.box.volume_factor(x[..., None]), _cell_dofs(len(widths), degree)
    weight = np.exp(log_weight - log_weight.mean()) * volumes
    size = degree * len(widths) + 1
    entries = (dofs[:, :, None] * size + dofs[:, None]).ravel()

    def assembled(integrand: Integrand, coefficient: Array) -> Array:
        blocks = Integrands(1, [(integrand, coefficient[:, :-2])]).integrals(table, rule.weights)
        return np.bincount(entries, blocks.ravel(), size * size).reshape(size, size)

    stiffness = assembled(weak_form.diffusion, (weight * diffusivity / widths)[..., None, None])
    sinks, free = scaled.case.sinks, np.ones(size)
    of_load, of_u = np.zeros((2, len(sinks), size))
    (held, supplies), supplied = np.zeros((2, size)), np.zeros(len(sinks))
    for integrand, rate in zip(weak_form.OF_LOSSES.values(), rates, strict=True):
        if rate.any():
            stiffness += (lost := assembled(integrand, weight * rate * widths))
            of_u[sinks.index(DECAY)] += lost.sum(axis=0)
    for zone, (wall, end) in enumerate({"left": 0, "right": -1}.items()):
        # On the wall, volume_factor·P = W u.
        level = scaled.case.scaled_concentration(wall) * volumes[end, -2 - end]
        if (reactivity := medium.reactivities[zone]) == np.inf:
            held[end] = level / weight[end, -2 - end]
            free[end], of_load[sinks.index(wall), end] = 0, 1
            of_u[sinks.index(wall)] = -stiffness[end]
        elif reactivity:
            of_u[sinks.index(wall), end] = reactivity * weight[end, -2 - end]
            stiffness[end, end] += of_u[sinks.index(wall), end]
            supplies[end] = supplied[sinks.index(wall)] = reactivity * level
    load = np.zeros(size)
    if (point := _source_point(scaled)) is None:
        density = medium.start_density(x[:, :-2].reshape(-1, 1)).reshape(len(x), -1)
        masses = density * np.isin(zones, medium.start_zones)[:, None] * widths * rule.weights
        masses *= volumes[:, :-2]
        if not (np.isfinite(masses).all() and masses.min() >= 0 < masses.max()):
            return None
        np.add.at(load, dofs, masses @ table[0] / masses.sum())
    else:
        load[degree * np.abs(nodes - point).argmin()] = 1
    times = TimeScales(earliest_time(scaled), scaled.times[-1], scaled.slow_rate)
    mass = assembled(weak_form.capacity, weight * widths)
    system = DenseSystem(stiffness, mass, load * scaled.start_mass, free, of_load, of_u, times)
    if scaled.case.is_fed:
        system.held, system.source = held, supplies - stiffness @ held
        # Of the held values, ``steady_outflow`` already has what leaves through held walls.
        system.supplied_outflow = of_u @ held - of_load @ system.source - supplied
    return system


def _fields(scaled: ScaledCase, x: Array, zones: Counts) -> Array:
    """Return D, ln w, the velocity c and each rate of loss, as [field][cell][point]."""
    fields = np.zeros((3 + len(weak_form.OF_LOSSES), *x.shape))
    for zone in set(zones.tolist()):
        material, here = scaled.case.general.materials[zone], zones == zone
        points = x[here].reshape(-1, 1)
        check_values(material, points)
        values = [material.diffusivity(points), material.log_weight(points)]
        values += [material.residual_velocity(points)]
        values += [material.values(name, points) for name in weak_form.OF_LOSSES]
        for field, own in zip(fields, values, strict=True):
            field[here] = own.reshape(-1, x.shape[1])
    return fields


def _source_point(scaled: ScaledCase) -> float | None:
    """Return the x of a source at a point or on a wall, and None if it is spread out."""
    if wall := scaled.case.source_wall:
        return scaled.plane(wall)[1]
    return None if scaled.source_position is None else scaled.source_position[0]


@cache
def _tables(degree: int) -> tuple[Array, Array]:
    """Return the jets of the basis at a cell's quadrature points, and a matrix that integrates.

    That takes values at those points to their integrals up to each, up to 0, and up to 1.
    """
    points = quadrature(1, degree).points
    places = 2 * points[:, 0] - 1
    series = np.linalg.inv(legendre.legvander(places, len(places) - 1))
    integration = legendre.legval(np.r_[places, -1, 1], legendre.legint(series, lbnd=-1)) / 2
    return lagrange_element(1, degree).tabulate(1, points), integration


def _cell_dofs(cells: int, degree: int) -> Counts:
    """Return the unknowns [cell][function], numbered from left to right."""
    return degree * np.arange(cells)[:, None] + np.r_[0, degree, 1:degree]
