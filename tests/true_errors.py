"""The errors of a finite-element solution, from a much finer one, over their estimates."""

import math

import numpy as np


def density_distances(one, other, times, count=6000):
    """∫|ΔP| at each time. Half the points are spread evenly, and half as the other's cells are."""
    random, corners = np.random.default_rng(0), other.field.points[other.field.cells]
    dimension = corners.shape[2]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dimension)
    chances = (volumes / volumes.sum() + 1 / len(volumes)) / 2
    chosen = random.choice(len(volumes), count, p=chances)
    points = np.einsum(
        "pc,pcx->px", random.dirichlet(np.ones(dimension + 1), count), corners[chosen]
    )
    weights = (volumes / chances)[chosen] / count
    return np.array(
        [weights @ np.abs(one.density_at(points, t) - other.density_at(points, t)) for t in times]
    )


def errors_over_estimates(fem, fine, times):
    """The largest of each kind."""
    first = max(fem.curves.times[0], fine.curves.times[0])
    between = np.geomspace(first, 2 * fem.curves.times[-1], 2000)
    values = [fem.arrival - fine.arrival, fem.remaining - fine.remaining]
    values += [fem.absorbed_by_wall[sink] - fine.absorbed_by_wall[sink] for sink in fem.passage]
    curves = [
        fem.absorbed_at(between, s) - fine.absorbed_at(between, s) for s in (None, *fem.passage)
    ]
    ratios = {
        "values": max(np.abs(part).max() for part in values) / fem.error_estimate,
        "curves": np.abs(curves).max() / fem.error_estimate,
        "map": np.abs(fem.arrival_map - fine.arrival_map).max() / fem.arrival_map_error,
        "density": (density_distances(fem, fine, times) / fem.density_error).max(),
    }
    for name in ("share", "mean_time", "variance"):
        ratios[name] = max(
            (
                abs(getattr(entry, name) - getattr(fine.passage[sink], name))
                / getattr(entry, f"{name}_error")
                for sink, entry in fem.passage.items()
                if None not in (getattr(entry, name), getattr(fine.passage[sink], name))
            ),
            default=0.0,
        )
    return ratios
