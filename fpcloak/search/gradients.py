"""Evaluate a goal and its gradient in D and U, by the adjoint."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Counts
from fpcloak.baselines import by_elements
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.meshes.simplices import subdivision
from fpcloak.fem.repeated.adjoint import Transforms
from fpcloak.fem.repeated.discretisation import FixedMesh
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.general.given_maps import given_maps
from fpcloak.model.laplace import inversion_rule
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.search.goals import CLOAKING, SHARE, Goal

_INVERSION_ERROR = 1e-6
# Without a drift the rates are real. With one they lie in a sector of about this angle.
_SECTOR_OF_A_DRIFT = 0.7
# Moments come from the transform at s = iε, where ε is this over the time that matters.
_COMPLEX_STEP = 1e-6
# A mean time this many times longer than the one that ε was chosen for needs a new ε.
_MUCH_LONGER = 100.0
# An ordinary solve confirms a goal that is within this part of its own, and its error.
_CONFIRMED = 0.01
_UNRESOLVED = (
    "The gradient cannot be computed, since the potential or the diffusivity varies too much for "
    "its mesh. Lower fem.mesh_size, or take a milder medium."
)


class Linearised:
    """This holds the ``residuals`` of a goal for one case, and differentiates any weighted sum.

    ``target`` is Π_free for cloaking, and otherwise the sink's mean time, roughly.
    """

    def __init__(self, operators: Any, goal: Goal, target: Any) -> None:
        scaled, sinks = operators.domain.scaled, operators.sinks
        self._operators, self._goal, unit = operators, goal, scaled.case.box.time_scale
        if goal.kind == CLOAKING:
            sector = 0.0 if operators.medium.self_adjoint else _SECTOR_OF_A_DRIFT
            nodes, weights = inversion_rule(scaled.times, _INVERSION_ERROR, sector)
            self._weights = weights / nodes  # for the integral of the flux
            bins = sinks.arrival(np.eye(sinks.size))
            self._reads = bins.reshape(sinks.size, scaled.case.bins, -1).mean(axis=2)
            self._reads *= scaled.case.amount_unit
        else:
            nodes = np.array([1j * _COMPLEX_STEP * unit / target])
            self._reads = sinks.totals(np.eye(sinks.size))[:, [sinks.names.index(goal.sink)]]
        self._transforms = Transforms(operators, nodes)
        read = self._transforms.fluxes @ self._reads
        if goal.kind == CLOAKING:
            self.residuals = ((self._weights @ read).real - target).ravel()
            return
        share, step = read.real.item(), nodes.imag.item() / unit
        if not (0 < share < 1 + _INVERSION_ERROR and read.imag.item() < 0):
            raise ComputationError(_UNRESOLVED)
        self.mean_time = mean = -read.imag.item() / (step * share)
        self._weights = np.array([[1.0 if goal.kind == SHARE else (1j / step - mean) / share]])
        self.residuals = np.array([share if goal.kind == SHARE else mean])

    def _goals(self, weights: Array) -> Any:
        return self._weights.T @ weights.reshape(len(self._weights), -1) @ self._reads.T + 0j

    def by_maps(self, weights: Array, fields: dict[str, SmoothField]) -> list[Array | None]:
        """Return the gradient of weights·residuals in the values on each map's grid.

        For a diffusivity it is in their logarithms. It is None for a map that acts nowhere.
        """
        domain = self._operators.domain
        influences = list(self._transforms.gradient(self._goals(weights)))
        case = domain.scaled.case
        materials = case.general.materials
        maps = given_maps(case.box, case.medium, case.regions, case.source)
        frames = {given.key: given.frame for given in maps}
        gradients: list[Array | None] = []
        for key, field in fields.items():
            zones = [zone for zone, material in materials.items() if key in material.origins]
            if not zones:
                gradients.append(None)
                continue
            points, changes = [], []
            for each in influences:
                mine = np.isin(domain.cells.zone[each.cells], zones)
                change = each.of_diffusivity if key.endswith("diffusivity") else each.of_potential
                points.append(each.points[mine].reshape(-1, domain.scaled.dimension))
                changes.append(change[mine].ravel())
            frame = frames[key]
            if frame.carried.any():  # the map has gone through a periodic wall with its region
                positive = key.endswith("diffusivity")
                field = SmoothField(field.grid, frame.box, positive, field.is_limited)
            places = frame.nearest_images(np.vstack(points))
            gradients.append(field.by_values(places, np.concatenate(changes)))
        return gradients

    def field(self, weights: Array) -> SensitivityField:
        """Return the gradient for a unit volume, on small straight pieces of every cell."""
        case = self._operators.domain.scaled.case
        dimension = case.box.dimension
        lattice, pieces = subdivision(dimension, (12, 4, 2)[dimension - 1])
        # A little within each cell, since a medium may jump on its border, or a ring be singular.
        inset = 1e-6 if case.cloak.kind == "none" else 1e-3
        reference = (1 - inset) * lattice + inset / (dimension + 1)
        goals = self._goals(weights)
        found = self._transforms.density(goals, reference)
        in_cells, *on_edges = self._transforms.gradient(goals)
        volumes, fields = _point_volumes(case.box, found.points, pieces), []
        spreads = [_interpolation(lattice, pieces, edge.reference) for edge in on_edges]
        is_on_edge = np.zeros(volumes.shape, dtype=bool)
        for edge, spread in zip(on_edges, spreads, strict=True):
            is_on_edge[edge.cells] |= spread.max(axis=0) > 1e-9
        for name in ("of_diffusivity", "of_potential"):
            # Straight pieces miss a part of each cell's integral, and most near a singularity.
            values = getattr(found, name)
            missed = getattr(in_cells, name).sum(axis=1) - (values * volumes).sum(axis=1)
            values += (missed / volumes.sum(axis=1))[:, None]
            # Each point on a reactive edge takes its part, for the volume that it stands for.
            for edge, spread in zip(on_edges, spreads, strict=True):
                values[edge.cells] += getattr(edge, name) @ spread / volumes[edge.cells]
            fields.append(values.ravel())
        cells = (found.cells[:, None, None] * len(lattice) + pieces).reshape(-1, dimension + 1)
        points = found.points.reshape(-1, dimension)
        return SensitivityField(points, cells, *fields, on_reactive_edge=is_on_edge.ravel())


def _interpolation(lattice: Array, pieces: Counts, points: Array) -> Array:
    """Return the weights [point][lattice point] of linear interpolation in the pieces."""
    corners = np.pad(lattice, [(0, 0), (0, 1)], constant_values=1)[pieces]
    within = np.pad(points, [(0, 0), (0, 1)], constant_values=1) @ np.linalg.inv(corners)
    weights = np.zeros((len(points), len(lattice)))
    for number, piece in enumerate(within.min(axis=2).argmax(axis=0)):
        weights[number, pieces[piece]] = within[piece, number]
    return weights


def _point_volumes(box: Box, points: Array, pieces: Counts) -> Array:
    """Return the true volume [cell][point] that a point stands for: its share of its pieces."""
    sides = points[:, pieces[:, 1:]] - points[:, pieces[:, :1]]
    shares = np.abs(np.linalg.det(sides)) / math.factorial(pieces.shape[1])
    # Under symmetry, a linear function weighs the factor at its own corner twice.
    factors = box.volume_factor(box.to_scaled(points)) * box.length_scale**box.radial_power
    others = factors[:, pieces].sum(axis=2)
    has_point = (pieces[:, :, None] == np.arange(points.shape[1])).any(axis=1)
    return (shares @ has_point * factors + shares * others @ has_point) / (pieces.shape[1] + 1)


def target_of(goal: Goal, case: Case, free: Any, fem: FemSolution | None = None) -> Any:
    """Return what ``Linearised`` needs to know beforehand. ``fem`` saves it an ordinary solve."""
    if goal.kind == CLOAKING:
        return free.arrival
    mean_time = (fem or by_elements(case, MPI.COMM_SELF)).passage[goal.sink].mean_time
    if mean_time is None:
        raise InputError(
            f"Next to nothing reaches '{goal.sink}'. Start from a case where some does."
        )
    return mean_time


@contextmanager
def linearised(mesh: FixedMesh, case: Case, goal: Goal, target: Any) -> Iterator[Linearised]:
    """Yield the goal of a case on a fixed mesh. A failure of the algebra is a ComputationError."""
    with mesh.operators(case) as operators, np.errstate(over="raise", invalid="raise"):
        try:
            found = Linearised(operators, goal, target)
            if goal.kind != CLOAKING and found.mean_time > _MUCH_LONGER * target:
                found = Linearised(operators, goal, found.mean_time)
            yield found
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            raise ComputationError(_UNRESOLVED) from error


def sensitivity_field(case: Case, goal: Goal, free: Any) -> SensitivityField:
    """Return the goal's gradient in ln D and U, if an ordinary solve confirms the goal itself.

    For cloaking it is that of the root mean square, since the largest mismatch has kinks.
    """
    goal.require_adjoint(case, "Vary single numbers with sweep or optimise.")
    if case.voxels:
        raise InputError("There is no sensitivity on an image's grid. Set fem.image_grid = false.")
    mesh, fem = FixedMesh(case, whole_potential=True), by_elements(case, MPI.COMM_SELF)
    with linearised(mesh, case, goal, target_of(goal, case, free, fem)) as found:
        residuals, ordinary = found.residuals, goal.residuals(case, fem, free)
        allowed = _CONFIRMED * np.abs(ordinary).max() + 3 * goal.error(fem)
        allowed += 10 * _INVERSION_ERROR * case.amount_unit if goal.kind == CLOAKING else 0.0
        if np.abs(residuals - ordinary).max() > allowed:
            raise ComputationError(
                f"The gradient of {goal.name} cannot be trusted: its own solve gives "
                f"{goal.value(residuals):.4g}, and an ordinary one {goal.value(ordinary):.4g}. "
                "Take a lower barrier or a weaker drift, or vary single numbers with sweep."
            )
        size = np.linalg.norm(residuals) * len(residuals) ** 0.5 or 1.0
        return found.field(residuals / size if goal.kind == CLOAKING else np.ones(1))
