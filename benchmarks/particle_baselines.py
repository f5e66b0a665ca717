"""The paper's Itô case as one would first write it, for the kernels to be measured against."""

import math

import numba

R1, R2, DT = 0.25, 0.35, 1e-5
BETA = 1 - R1**2 / R2**2


@numba.njit(nogil=True)
def scalar_loop(generator, count, end):
    """One particle after another. Returns the steps taken and the particles absorbed."""
    steps = absorbed = 0
    spread = math.sqrt(2 * DT)
    for _ in range(count):
        x, y = generator.random() - 0.5, 0.5
        for _ in range(round(end / DT)):
            dx, dy = spread * generator.standard_normal(), spread * generator.standard_normal()
            squared = x * x + y * y
            if R1**2 < squared < R2**2:
                radial = math.sqrt(BETA * (squared - R1**2) / squared)
                tangential = BETA / radial
                along = (radial - tangential) * (dx * x + dy * y) / squared
                dx, dy = tangential * dx + along * x, tangential * dy + along * y
            x, y, steps = x + dx, y + dy, steps + 1
            if x >= 0.5:
                x -= 1
            elif x < -0.5:
                x += 1
            if y > 0.5:
                y = 1 - y
            if y <= -0.5:
                absorbed += 1
                break
    return steps, absorbed


def diffrax_stepper(count, steps):
    """A compiled function that takes ``steps`` Euler steps of ``count`` particles, or None.

    It leaves out the walls, which favours it.
    """
    try:
        import diffrax
        import jax
        import jax.numpy as jnp
    except ImportError:
        return None

    def noise_matrix(t, x, _):
        squared = x @ x
        inside = (squared > R1**2) & (squared < R2**2)
        radial = jnp.sqrt(jnp.where(inside, BETA * (squared - R1**2) / squared, 1))
        tangential = jnp.where(inside, BETA / radial, 1)
        projector = jnp.outer(x, x) / squared
        return math.sqrt(2) * (tangential * jnp.eye(2) + (radial - tangential) * projector)

    def path(key):
        term = diffrax.ControlTerm(noise_matrix, diffrax.UnsafeBrownianPath((2,), key))
        start, limit = jnp.array([0.0, 0.4]), steps + 10
        options = {"max_steps": limit, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, steps * DT, DT, start, **options).ys

    ensemble, keys = jax.jit(jax.vmap(path)), jax.random.split(jax.random.key(0), count)
    ensemble(keys).block_until_ready()
    return lambda: ensemble(keys).block_until_ready()
