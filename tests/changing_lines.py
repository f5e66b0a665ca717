"""Lines with states or time whose answers have closed forms. In all, L and D0 are not 1.

Each function returns a case, the function that gives each particle's value, and its exact mean.
"""

import numpy as np
from mpi4py import MPI
from scipy.integrate import quad

import fpcloak as fp
from fpcloak.comparison.histogram import particle_solution
from fpcloak.particles.ensemble import simulate

D = 0.5


def line(bounds, times, start, walls=None, **tables):
    box = {"dimension": 1, "bounds": [bounds], "diffusivity": D} | (walls or {})
    source = start if isinstance(start, dict) else {"kind": "point", "position": [start]}
    return fp.Case.from_dict({"box": box, "source": source, "output": {"times": times}} | tables)


def survival(start, width, drift, time):
    """The share that is left between two absorbing walls, from a point at ``start`` from one."""
    k, a = np.pi * np.arange(1, 200) / width, drift / (2 * D)
    masses = k * (1 - np.cos(k * width) * np.exp(a * width)) / (a**2 + k**2)
    return 2 / width * np.sin(k * start) * np.exp(-a * start - D * (a**2 + k**2) * time) @ masses


def is_left(tracks):
    return tracks.fate < 0


def exit_time(tracks):
    return tracks.exit_time


def last_place(tracks):
    return tracks.snapshots[-1, :, 0]


def fast_gate(opening=40.0, shutting=120.0):
    """The mean time to a gate that flickers, from the far wall."""
    states = [
        {"name": "open", "rates": {"shut": shutting}},
        {"name": "shut", "rates": {"open": opening}, "changes": {"box.right": "reflecting"}},
    ]
    depth = np.sqrt(D / (opening + shutting))
    wait = shutting / opening * 0.6 * depth / D * np.tanh(0.3 / depth)
    return line([0, 0.6], [20], 0.0, state=states), exit_time, 0.36 / (2 * D) + wait


def reset_to_a_density():
    """The mean time with resets at a uniform rate, by the renewal formula."""
    rate, source = 1.5, {"kind": "density", "density": "(3-x)^2", "reset": 1.5}
    k = np.sqrt(rate / D)
    transform = quad(lambda x: 3 / 8 * (3 - x) ** 2 * np.cosh(k * (x - 1)) / np.cosh(2 * k), 1, 3)
    return line([1, 3], [200], source), exit_time, (1 / transform[0] - 1) / rate


def clock():
    """D(t) = g(t) D gives the static answer at the time ∫g dt."""
    tables = {"medium": {"diffusivity": "0.5*(1+0.8*sin(4*pi*t))"}, "dynamics": {"period": 0.5}}
    elapsed = 0.8 + 0.8 * (1 - np.cos(4 * np.pi * 0.8)) / (4 * np.pi)
    case = line([0, 2], [0.8], 0.7, {"left": "absorbing"}, **tables)
    return case, is_left, survival(0.7, 2, 0, elapsed)


def growing_rate():
    """The share that has not switched at the rate 2t."""
    states = [{"name": "first", "rates": {"second": "2*t"}}, {"name": "second", "immobile": True}]
    case = line([0, 2], [1], 1.0, {"right": "reflecting"}, state=states)
    return case, lambda tracks: tracks.states[-1] == 0, np.exp(-1)


def pulse():
    """A pulse of decay that lasts a millionth of the run."""
    medium = {"decay": "5e5*exp(-((t-0.4)/1e-6)^2)"}
    case = line([0, 2], [1], 1.0, {"right": "reflecting"}, medium=medium)
    return case, is_left, np.exp(-np.sqrt(np.pi) / 2)


def flash():
    """A wall that absorbs for a moment takes what lies within its reach."""
    stages = [{"start": 1, "changes": {"box.right": "absorbing"}}, {"start": 1.01}]
    case = line([0, 2], [3], {"kind": "uniform"}, {"right": "reflecting"}, stage=stages)
    return case, is_left, 1 - np.sqrt(D * 0.01 / np.pi)


def sliding_sinks():
    """Absorbing walls that slide are fixed ones with the opposite drift."""
    case = line(["0.8*t", "2+0.8*t"], [0.8], 1.2, {"left": "absorbing"})
    return case, is_left, survival(1.2, 2, -0.8, 0.8)


def sliding_reactive_walls():
    """The share of the right wall, from u = A + B exp(vx/D) with D u′ = ±κ (u − its end)."""
    speed, left, right, width = 1.0, 0.7, 2.0, 0.5
    rise = np.exp(speed * width / D)
    a, b = np.linalg.solve([[left, left - speed], [right, (right + speed) * rise]], [0, right])
    case = line(["t", "0.5+t"], [4], 0.2, {"left": left, "right": right})
    return case, lambda tracks: tracks.fate == 1, a + b * np.exp(speed * 0.2 / D)


def squeezed_ball():
    """In a reflecting ball with R² = 4 − 4t, the density exp(2 (r/R)²) keeps its shape."""
    source = {"kind": "density", "density": "exp(x^2/2)"}
    case = line(
        [0, "sqrt(max(4-4*t, 0.25))"], [0.75], source, {"symmetry": "sphere", "right": "reflecting"}
    )
    mass, moment = (quad(lambda r, n=n: r**n * np.exp(2 * r * r), 0, 1)[0] for n in (2, 3))
    return case, last_place, moment / mass


def relaxed(form, power):
    """The mean place once a stage has made D = 0.1 + x, where P goes as a ``power`` of D."""
    stages = [{"start": 0.5, "changes": {"medium.diffusivity": "0.1+x"}}]
    states = [
        {"name": "free", "rates": {"bound": 1}},
        {"name": "bound", "immobile": True, "rates": {"free": 3}},
    ]
    tables = {"stage": stages, "state": states, "dynamics": {"form": form}}
    case = line([0, 2], [12], {"kind": "uniform"}, {"right": "reflecting"}, **tables)
    mass, moment = (quad(lambda x, n=n: x**n * (0.1 + x) ** power, 0, 2)[0] for n in (0, 1))
    return case, last_place, moment / mass


CLOSED_FORMS = {
    each.__name__: each
    for each in (
        *(fast_gate, reset_to_a_density, clock, growing_rate, pulse, flash),
        *(sliding_sinks, sliding_reactive_walls, squeezed_ball),
    )
}


def particles_of(case):
    """The particles' answer alone, without the solve of a baseline that ``simulate`` adds."""
    return particle_solution(simulate(case, MPI.COMM_SELF, threads=2)[0], case.times)


def measured(case, value_of, count, tolerance=None):
    """The particles' answer, and the mean of their values with its standard error."""
    settings = {"particles.count": count, "particles.keep": count}
    settings |= {"particles.tolerance": tolerance} if tolerance else {}
    particles = particles_of(case.updated(settings))
    values = value_of(particles.tracks).astype(float)
    return particles, values.mean(), values.std() / np.sqrt(count)
