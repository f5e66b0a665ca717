"""Two Itô reference cases as one would first write them: Euler steps, one particle at a time."""

import math

import numba
import numpy as np


def _loop(tensor):
    @numba.njit(nogil=True)
    def arrival(generator, count, dt, times, bins, bridge):
        """Π, [time][bin]. The step must divide the times."""
        absorbed = np.zeros((len(times), bins))
        for _ in range(count):
            x, y = generator.random() - 0.5, 0.5
            for step in range(round(times[-1] / dt)):
                xx, xy, yy = tensor(x, y)
                # Under Itô any root of the tensor will do, and this one is the cheapest.
                dy = math.sqrt(2 * dt * yy) * generator.standard_normal()
                aside = math.sqrt(2 * dt * (xx - xy * xy / yy)) * generator.standard_normal()
                height, x, y = y + 0.5, x + xy / yy * dy + aside, y + dy
                if y > 0.5:  # back along the conormal
                    x, y = x - 2 * (y - 0.5) * xy / yy, 1 - y
                exponent = height * (y + 0.5) / (yy * dt)
                touched = bridge and exponent < 12 and generator.random() < math.exp(-exponent)
                absorbs = y <= -0.5 or touched
                if absorbs:  # where it met the wall, on average
                    x -= (y + 0.5) * xy / yy
                x -= math.floor(x + 0.5)
                if absorbs:
                    stage = np.searchsorted(times, (step + 0.5) * dt)
                    absorbed[stage:, min(int((x + 0.5) * bins), bins - 1)] += 1
                    break
        return absorbed * bins / count

    return arrival


@numba.njit
def _field(x, y):
    phase = 2 * math.pi * x
    return 1 + 0.5 * math.cos(phase), 0.4 * math.sin(phase + y), 1 + 0.6 * y


@numba.njit
def _square(x, y):
    return (2.0, 0.9, 0.6) if abs(x) < 0.2 and abs(y) < 0.2 else (1.0, 0.0, 1.0)


LOOPS = {"tensor-field-ito": _loop(_field), "tensor-square-ito": _loop(_square)}
