"""Each scheme with a fixed dt has its step here, in units of L and L²/D0. No step branches."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.model.case import Case
from fpcloak.particles.box_table import PERIODIC, BoxTable, wrapped
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix, noise_eigenvalues, stretched
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.vectors import Vector, dot, minus, moved, times

# The updates: overdamped without and with the paper's auxiliary step, and underdamped with the
# paper's explicit step of the velocity and with the exact Ornstein–Uhlenbeck one.
ITO, AUXILIARY, PUBLISHED, RELAXED = range(4)
# An unstable velocity is held to this many box sides a step, which keeps it finite.
_RUNAWAY = 100.0


class Dynamics(NamedTuple):
    alpha: f32
    mass: f32
    variable_friction: bool
    wall_radius: f32  # of a reflecting disc, or 0
    bridge: bool
    merging: f32  # merged steps span at most this times distance²


def update_for(case: Case, is_uniform: bool = False) -> int:
    """Return which of the four updates a case's mass, scheme and α call for."""
    if case.mass > 0:
        return PUBLISHED if case.particles.scheme == "paper" else RELAXED
    return AUXILIARY if case.alpha and not is_uniform else ITO


@inlined
def auxiliary_step(
    box: BoxTable, noise: NoiseMatrix, point: Vector, kick: Vector, alpha: f32, shape: tuple
) -> Vector:
    """Return the position after the paper's overdamped step.

    If ``shape`` says that the step anticipates, √D is taken a fraction α of the way along a trial
    Itô step.
    """
    dimension, recipe, anticipating = shape
    offset = minus(point, box.centre, dimension)
    radial, tangential, inverse_square = noise_eigenvalues(noise, offset, recipe)
    step = stretched(kick, offset, radial, tangential, inverse_square)
    if anticipating:
        offset = moved(offset, alpha, step)
        radial, tangential, inverse_square = noise_eigenvalues(noise, offset, recipe)
        step = stretched(kick, offset, radial, tangential, inverse_square)
    return moved(point, f32(1), step)


@inlined
def published_velocity(
    noise: NoiseMatrix,
    dynamics: Dynamics,
    offset: Vector,
    velocity: Vector,
    normal: Vector,
    dt: f32,
    recipe: int,
) -> tuple[Vector, bool]:
    """Return the velocity after the paper's explicit step, and whether that was unstable.

    An unstable step is one that amplifies the velocity.
    """
    radial, tangential, inverse_square = noise_eigenvalues(noise, offset, recipe)
    drag_r, drag_t = _frictions(dynamics, radial, tangential)
    rate, spread = dt / dynamics.mass, np.sqrt(dt + dt) / dynamics.mass
    kept = stretched(
        velocity, offset, f32(1) - rate * drag_r, f32(1) - rate * drag_t, inverse_square
    )
    kick = stretched(normal, offset, drag_r * radial, drag_t * tangential, inverse_square)
    return bounded(moved(kept, spread, kick), dt), rate * larger(drag_r, drag_t) > f32(2)


@inlined
def bounded(velocity: Vector, dt: f32) -> Vector:
    """Return the velocity, held back if an unstable update has made it run away."""
    (x, y, z), limit = velocity, f32(_RUNAWAY) / dt
    return _within(x, limit), _within(y, limit), _within(z, limit)


@inlined
def relaxed_velocity(
    noise: NoiseMatrix,
    dynamics: Dynamics,
    offset: Vector,
    velocity: Vector,
    normal: Vector,
    dt: f32,
    recipe: int,
) -> Vector:
    """Return the velocity after an exact Ornstein–Uhlenbeck step at a fixed position.

    The step is stable for any friction.
    """
    radial, tangential, inverse_square = noise_eigenvalues(noise, offset, recipe)
    drag_r, drag_t = _frictions(dynamics, radial, tangential)
    rate = dt / dynamics.mass
    lost_r, lost_t = _relaxation(rate * drag_r), _relaxation(rate * drag_t)
    # The equilibrium variance of the velocity is γD/m.
    spread_r = radial * np.sqrt(drag_r * lost_r * (f32(2) - lost_r) / dynamics.mass)
    spread_t = tangential * np.sqrt(drag_t * lost_t * (f32(2) - lost_t) / dynamics.mass)
    kept = stretched(velocity, offset, f32(1) - lost_r, f32(1) - lost_t, inverse_square)
    return moved(kept, f32(1), stretched(normal, offset, spread_r, spread_t, inverse_square))


@inlined
def _frictions(dynamics: Dynamics, radial: f32, tangential: f32) -> tuple[f32, f32]:
    """Return the radial and tangential frictions: 1/D if friction varies, and otherwise 1."""
    if dynamics.variable_friction:
        return f32(1) / (radial * radial), f32(1) / (tangential * tangential)
    return f32(1), f32(1)


@inlined
def _relaxation(x: f32) -> f32:
    """Return 1 − e⁻ˣ, by a series for x/64 and six doublings, which keep small values exact."""
    y = smaller(x, f32(18)) * f32(1 / 64)
    lost = y * (f32(1) - y * (f32(1 / 2) - y * (f32(1 / 6) - y * f32(1 / 24))))
    for _ in range(6):
        lost *= f32(2) - lost
    return lost


@inlined
def _within(value: f32, limit: f32) -> f32:
    return larger(smaller(value, limit), -limit)


@inlined
def _mirrored(box: BoxTable, x: f32, velocity: f32, axis: int) -> f32:
    if box.walls[2 * axis] == PERIODIC:
        return velocity
    return -velocity if abs(wrapped(box, x, axis)) > box.half_sides[axis] else velocity


@inlined
def mirrored_velocity(box: BoxTable, point: Vector, velocity: Vector, dimension: int) -> Vector:
    """Return the velocity, reversed on each axis where the point is beyond a reflecting wall."""
    return (
        _mirrored(box, point[0], velocity[0], 0),
        _mirrored(box, point[1], velocity[1], 1),
        _mirrored(box, point[2], velocity[2], 2) if dimension == 3 else velocity[2],
    )


@inlined
def off_the_disc(
    box: BoxTable, radius: f32, point: Vector, velocity: Vector, dimension: int
) -> tuple[Vector, Vector]:
    """Return the position and velocity after a reflection in the disc about the cloak's centre.

    A point outside the disc keeps both.
    """
    offset = minus(point, box.centre, dimension)
    distance = np.sqrt(larger(dot(offset, offset), f32(1e-18)))
    normal = times(f32(1) / distance, offset)
    # Twice the depth, and a rounding error more, so that the point is really outside.
    inside = distance < radius * f32(1.0000005)
    push = f32(2) * (radius * f32(1.000001) - distance) if inside else f32(0)
    turn = f32(-2) * smaller(dot(velocity, normal), f32(0)) if inside else f32(0)
    return moved(point, push, normal), moved(velocity, turn, normal)
