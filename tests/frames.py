"""Cases and measures for trajectories. In all of them L = 2 and D0 = 3."""

from functools import cache

import numpy as np
from scipy import stats

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.model.keys import with_changes

D0, INTERVAL, STIFFNESS, MASS = 3.0, 0.012, 40.0, 0.02
# What lies below an edge at 0.5, and the wall at 1 that is tested where nothing does.
EDGES = {"wall": {}, "jump": {"diffusivity": 0.6}, "membrane": {"membrane": 6.0}}
ROUTES = dict.fromkeys(["line", "sphere", "flat", "image"], tuple(EDGES))
ROUTES |= dict.fromkeys(["disc", "ball"], ("jump", "membrane"))


def boxed(dimension, walls="reflecting", **changes):
    """An even start in [−1, 1] on each axis. Keys are written as medium_drift=[1]."""
    box = {"bounds": [[-1, 1]] * dimension, "diffusivity": D0}
    tables = {
        "box": box | dict.fromkeys(WALLS[: 2 * dimension], walls),
        "source": {"kind": "uniform"},
        "cloak": {"kind": "none"},
        "dynamics": {"form": "fick"},
    }
    keys = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return fp.Case.from_dict(with_changes(tables, keys))


def at(*position):
    return {"source_kind": "point", "source_position": list(position)}


def _line(edge, power, **changes):
    """The case of an edge in 1D: a slab, or the radius of a cylinder or a sphere."""
    if power:
        changes |= {"box_bounds": [[0, 3 if EDGES[edge] else 1]]}
        changes |= {"box_symmetry": ("cylinder", "sphere")[power - 1]}
    region = {"shape": "interval", "bounds": [0 if power else -1, 0.5], **EDGES[edge]}
    return boxed(1, region=[region] if EDGES[edge] else [], **changes)


def beside(edge, route, **changes):
    """A case with that edge, and the power of the coordinate across it in the volume."""
    own = EDGES[edge]
    if route in ("line", "sphere"):
        return _line(edge, 2 * (route == "sphere"), **changes), 2 * (route == "sphere")
    if route == "image":
        labels = {1: {"diffusivity": D0} | own, 2: D0}
        image = {"values": np.tile([1] * 6 + [2] * 2, (8, 1)), "labels": labels}
        return boxed(2, medium_diffusivity=image, fem_image_grid=True, **changes), 0
    if route == "flat":  # the drift along the edge rules out exact reflections
        slab = {"shape": "rectangle", "centre": [-0.25, 0], "size": [1.5, 2], **own}
        ends = {"box_top": "periodic", "box_bottom": "periodic", "medium_drift": [0, 1]}
        return boxed(2, region=[slab] if own else [], **ends, **changes), 0
    dimension = 2 + (route == "ball")
    ball = {"shape": route, "centre": [0] * dimension, "radius": 0.5, **own}
    wide = [[-1.6, 1.6]] * dimension  # no jump from the edge reaches these walls
    return boxed(dimension, region=[ball], box_bounds=wide, **changes), dimension - 1


@cache
def _propagator(edge, power):
    """Windows beside an edge, bins, and the elements' chance of a jump from each to each.

    A window is narrow beside a jump, so two point sources in it give its mean.
    """
    windows = [(0.44, 0.5), (0.5, 0.6)] if EDGES[edge] else [(0.9, 1.0)]
    bins = np.array([0.2, 0.3, 0.38, 0.44, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9])
    bins = bins if EDGES[edge] else np.array([0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98])
    nodes, weights = np.polynomial.legendre.leggauss(6)
    x = bins[:-1, None] + np.diff(bins)[:, None] * (nodes + 1) / 2
    volumes = (1, 2 * np.pi * x, 4 * np.pi * x**2)[power] * np.diff(bins)[:, None] * weights / 2
    chances = []
    for low, high in windows:
        sources = (low + high) / 2 + (high - low) / np.sqrt(12) * np.array([-1, 1])
        cases = [_line(edge, power, output_times=[INTERVAL], **at(source)) for source in sources]
        each = [(fp.solve(case).fem.density_at(x, INTERVAL) * volumes).sum(1) for case in cases]
        inside = np.average(each, axis=0, weights=sources**power)
        chances.append(np.r_[inside, 1 - inside.sum()])
    return windows, bins, np.array(chances)


def pair_test(positions, edge, power):
    """The p-value of successive frames against the propagator, the worst chance, and the pairs."""
    x = np.linalg.norm(positions, axis=2) if power else positions[..., 0]
    windows, bins, chances = _propagator(edge, power)
    counts = []
    for low, high in windows:
        ends = x[:, 1:][(low < x[:, :-1]) & (x[:, :-1] < high)]
        inside = np.histogram(ends, bins)[0]
        counts.append(np.r_[inside, len(ends) - inside.sum()])
    totals = np.sum(counts, axis=1, keepdims=True)
    squares = ((counts - totals * chances) ** 2 / (totals * chances)).sum()
    worst = np.abs(counts / totals - chances).max()
    return stats.chi2.sf(squares, chances.size - len(chances)), worst, int(totals.sum())


def snapshots(case, count, frames):
    """The positions of ``simulate`` at the same times, each of which is drawn by itself."""
    times = (INTERVAL * np.arange(1, frames + 1)).tolist()
    changes = {"output.times": times, "particles.count": count, "particles.keep": count}
    tracks = fp.simulate(case.updated(changes | {"output.bins": 1})).particles.tracks
    return tracks.snapshots.swapaxes(0, 1).astype(float)


def mean_and_error(values):
    """Over the first axis, which is that of independent particles."""
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def squared_moves(positions, lags):
    """Each particle's mean squared displacement [particle][lag], over all its starts."""
    moves = (positions[:, lag:] - positions[:, :-lag] for lag in lags)
    return np.transpose([(each**2).sum(axis=2).mean(axis=1) for each in moves])


def _in_a_box(t):
    odd = np.pi * np.arange(1, 400, 2)
    return 4 / 6 - 64 * np.exp(-np.outer(t, odd**2) * D0 / 4) @ odd**-4


def _in_a_well(t):
    return -2 / STIFFNESS * np.expm1(-STIFFNESS * D0 * t)


def _free(t):
    return 2 * D0 * t


def _with_inertia(t):
    return 2 * D0 * (t + MASS * np.expm1(-t / MASS))


def _well(dimension):
    squares = "+".join(f"{axis}**2" for axis in "xyz"[:dimension])
    return {"medium_potential": f"{STIFFNESS / 2}*({squares})"}


_RADII = {"cloak_kind": "nonlinear", "cloak_inner_radius": 0.5, "cloak_outer_radius": 0.9}
_PLAIN_CLOAK = {"walls": "periodic", "cloak_epsilon": 0.5, **_RADII}
_INERTIA = {"walls": "periodic", "dynamics_mass": MASS, "particles_dt": 2e-4}
_PAPER = {"particles_scheme": "paper", "particles_dt": 1e-3, "dynamics_form": "ito"}
_IMAGE = {"values": np.ones((4, 4), int), "labels": {1: D0}}
# The dimension, the case's keys, and the MSD along each axis once the start is forgotten. A
# medium that is stated takes the general route, and a cloak with ε = R1 is the plain medium.
CLOSED_FORMS = {
    "box-1d": (1, {}, _in_a_box),
    "box-2d": (2, {}, _in_a_box),
    "box-3d": (3, {}, _in_a_box),
    "box-general": (2, {"medium_diffusivity": D0}, _in_a_box),
    "box-image": (2, {"medium_diffusivity": _IMAGE, "fem_image_grid": True}, _in_a_box),
    "box-paper": (1, _PAPER, _in_a_box),
    "well-1d": (1, _well(1), _in_a_well),
    "well-2d": (2, _well(2), _in_a_well),
    "well-3d": (3, _well(3), _in_a_well),
    "free-1d": (1, {"walls": "periodic"}, _free),
    "free-image": (
        2,
        {"walls": "periodic", "medium_diffusivity": _IMAGE, "fem_image_grid": True},
        _free,
    ),
    "free-cloak-2d": (2, _PLAIN_CLOAK, _free),
    "free-cloak-3d": (3, _PLAIN_CLOAK, _free),
    "free-cloak-general": (
        2,
        {**_PLAIN_CLOAK, "medium_drift": [0, 0]},
        _free,
    ),
    "free-paper": (2, {"walls": "periodic", **_PAPER}, _free),
    "inertia-1d": (1, _INERTIA, _with_inertia),
    "inertia-2d": (2, _INERTIA, _with_inertia),
    "inertia-general": (2, {**_INERTIA, "medium_drift": [0, 0]}, _with_inertia),
}
LAGS, _SETTLING = np.array([1, 2, 5, 20]), 8


def msd_errors(name, count, frames, seed=0):
    """The relative error of the MSD at the ``LAGS``, and its standard error."""
    dimension, changes, exact = CLOSED_FORMS[name]
    case = boxed(dimension, **changes, particles_seed=seed)
    paths = fp.trajectories(case, count, INTERVAL, frames + _SETTLING)
    moves = squared_moves(paths.positions[:, _SETTLING:], LAGS)
    return mean_and_error(moves / (dimension * exact(INTERVAL * LAGS)) - 1)


def late_slope(case, count, interval, frames):
    """Half the slope of the MSD along x from one interval to two, and its standard error."""
    x = fp.trajectories(case, count, interval, frames).positions[:, 1:, :1]
    return mean_and_error(np.diff(squared_moves(x, [1, 2]))[:, 0] / (2 * interval))


BINDING = [
    {"name": "free", "rates": {"bound": "20*(1 + sin(pi*x))"}},
    {"name": "bound", "immobile": True, "rates": {"free": 15}},
]
_GATE = [
    {"name": "open", "rates": {"shut": 30}},
    {"name": "shut", "rates": {"open": 30}, "changes": {"box.right": "reflecting"}},
]
_OPEN, _VARIES = {"box_right": "absorbing"}, {"medium_diffusivity": "3*exp(x)"}
_STAGE = [{"start": 0.05, "changes": {"medium.drift": [-8]}}]
_CLOAK = _RADII | {"cloak_outer_radius": 0.7}
# Cases whose single frames are set against the elements.
FEATURES = {
    "states": (1, {"state": BINDING, **_OPEN, **at(0.4)}),
    "resetting": (1, {"source_reset": 25, **_OPEN, **at(0.4)}),
    "stage": (1, {"stage": _STAGE, **_OPEN, **at(0.4)}),
    "formula": (1, {"medium_drift": ["9*cos(30*t)"], "medium_decay": 2, **at(0.4)}),
    "bounds": (1, {"box_bounds": [["-1 + 5*t", "1 - 2*t"]], **_OPEN, **at(0.2)}),
    "ito": (1, {"dynamics_form": "ito", **_VARIES, **_OPEN, **at(0.4)}),
    "stratonovich": (1, {"dynamics_form": "stratonovich", **_VARIES, **_OPEN, **at(0.4)}),
    "gate-2d": (2, {"state": _GATE, **_OPEN, **at(0.4, 0.1)}),
    "cylinder": (
        2,
        {
            "box_bounds": [[0, 2], [0, 2]],
            "box_symmetry": "cylinder",
            "box_top": "absorbing",
            **at(0.2, 1.4),
        },
    ),
    "cloak": (2, {"dynamics_form": "ito", **_CLOAK, **_OPEN, **at(0.6, 0.1)}),
    "trap": (2, {"dynamics_form": "anti-ito", **_CLOAK, **_OPEN, **at(0.1, 0.6)}),
}


def frame_scores(name, count):
    """How far ∫P, ∫xP, ∫x²P and the states' shares are from the elements', in standard errors."""
    dimension, changes = FEATURES[name]
    frames, probes = np.array([1, 4, 10]), {"one": "1", "first": "x", "second": "x*x"}
    case = boxed(dimension, output_times=(INTERVAL * frames).tolist(), **changes)
    fem = fp.solve(case.updated({f"probes.{k}": v for k, v in probes.items()})).fem
    paths = fp.trajectories(case, count, INTERVAL, frames[-1] + 1)
    x = paths.positions[:, frames, 0]
    found = [np.isfinite(x), np.nan_to_num(x), np.nan_to_num(x) ** 2]
    found += [paths.states[:, frames] == number for number in range(len(case.states))]
    exact = [*(fem.signals[key] for key in probes), *(fem.in_state[n] for n in case.state_names)]
    mean, error = mean_and_error(np.stack(found, axis=1).astype(float))
    return (mean - exact) / np.maximum(error, 1 / count)
