"""Solve a case that changes in time on one space, whether its bounds move or not."""

from typing import Any

from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.fem.time.mesh_systems import MeshSystems
from fpcloak.fem.time.moving_bounds import MovingSystems
from fpcloak.fem.time.moving_fields import MovingFields
from fpcloak.fem.time.timed_fields import TimedFields


def systems_in_time(space: Space, medium: Any) -> MeshSystems:
    """Return the systems of a case that changes in time, with their ``schedule``. Collective."""
    moves = medium.scaled.case.timetable.has_moving_bounds
    return MovingSystems(space, medium) if moves else MeshSystems(space, medium)


def timed_fields(
    space: Space, medium: Any, tolerance: float, before: MeshFields | None = None
) -> TimedFields:
    """Solve up to the last output time. Fields from ``before`` save most assembly. Collective."""
    systems = systems_in_time(space, medium)
    kind = MovingFields if isinstance(systems, MovingSystems) else TimedFields
    return kind.solved(systems, tolerance, before)
