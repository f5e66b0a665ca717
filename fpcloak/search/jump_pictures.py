"""Sum up jumps and their residuals in the small arrays that a fit stores for its figures."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.jumps import JumpSet, distances_behind, folded
from fpcloak.search.mislinks import Mislinks
from fpcloak.search.unknowns import unless_impossible

_BINS, _FURTHEST_RESIDUAL, _MOST_APART = 30, 6.0, 10
# The predicted density of lengths is a mean over so many starts, each with its own direction.
_STARTS = 200
_MOST_PARTS, _JUMPS_IN_A_CELL = {1: 30, 2: 16}, 50


def jump_pictures(part: JumpLikelihood, point: Array, residuals: Array) -> dict[str, Array]:
    """Return the arrays by their names. It is not collective."""
    jumps, own = part.jumps, residuals[part.jumps.is_plain]
    edges = np.linspace(-_FURTHEST_RESIDUAL, _FURTHEST_RESIDUAL, 2 * _BINS + 1)
    return {
        **_of_lengths(part, point),
        **_of_places(part, point, own),
        "residual_edges": edges,
        "residual_counts": np.histogram(np.clip(own, edges[0], edges[-1]), edges)[0].astype(float),
        "correlations": _correlations(jumps, own),
    }


def _of_lengths(part: JumpLikelihood, point: Array) -> dict[str, Array]:
    """Return the histogram of the lengths of the briefest jumps, and its prediction."""
    jumps = part.jumps
    duration = jumps.durations[jumps.is_plain].min()
    is_shown = jumps.is_plain & (jumps.durations == duration)
    lengths = np.linalg.norm(jumps.ends - jumps.starts, axis=1)[is_shown]
    counts, edges = np.histogram(lengths, _BINS, (0, lengths.max() or 1))
    middles = (edges[1:] + edges[:-1]) / 2
    predicted = unless_impossible(lambda: _density_of_lengths(part, point, is_shown, middles))
    return {
        "length_edges": edges,
        "length_counts": counts.astype(float),
        "length_density": np.nan * middles if predicted is None else predicted,
    }


def _density_of_lengths(
    part: JumpLikelihood, point: Array, is_shown: Array, lengths: Array
) -> Array:
    jumps, model = part.jumps, part.model
    rows = np.flatnonzero(is_shown)
    rows = rows[np.argsort(jumps.starts[rows, 0])]
    rows = rows[((np.arange(_STARTS) + 0.5) / _STARTS * len(rows)).astype(int)]
    dimension, numbers = jumps.starts.shape[1], np.arange(_STARTS)
    angles = np.pi * numbers * (1 if dimension == 1 else 3 - np.sqrt(5))
    directions = np.column_stack([np.cos(angles), np.sin(angles)])[:, :dimension]
    starts = np.tile(jumps.starts[rows], (len(lengths), 1))
    ends = starts + (lengths[:, None, None] * directions).reshape(-1, dimension)

    case, noise = part.case_at(point), model.noise_at(point, jumps)
    is_near = distances_behind(ends, case.box) <= 3 * noise
    durations = np.full(is_near.sum(), jumps.durations[rows[0]])
    law = part.propagator_of(point, starts[is_near], ends[is_near], durations, noise).at(
        case, noise
    )
    densities = np.zeros(len(starts))
    densities[is_near] = np.exp(law.log_density - law.log_survival) * ~law.misplaced
    if share := model.outliers_at(point):
        of_outliers = np.tile(np.exp(Mislinks(jumps).log_density[rows]), len(lengths))
        densities = (1 - share) * densities + share * of_outliers * is_near
    circles = 2 * np.pi * lengths if dimension == 2 else 2
    return circles * densities.reshape(len(lengths), -1).mean(axis=1)


def _of_places(part: JumpLikelihood, point: Array, residuals: Array) -> dict[str, Array]:
    """Return the count of jumps that start in each cell, and their residuals' mean and rms."""
    starts = folded(part.jumps.starts[part.jumps.is_plain], part.case_at(point).box)
    count, dimension = starts.shape
    parts = int(min((count / _JUMPS_IN_A_CELL) ** (1 / dimension) + 1, _MOST_PARTS[dimension]))
    counts, edges = np.histogramdd(starts, parts)
    values = np.mean(residuals**2, axis=1), *residuals.T
    sums = np.array([np.histogramdd(starts, edges, weights=each)[0] for each in values])
    means = sums / np.maximum(counts, 1)
    return {
        "place_edges": np.array(edges),
        "place_counts": counts,
        "place_spreads": np.sqrt(means[0]),
        "place_means": means[1:],
    }


def _correlations(jumps: JumpSet, residuals: Array) -> Array:
    """Return [jumps apart][of residuals, of their squares, pairs] within a particle's track."""
    particles, found = jumps.particles[jumps.is_plain], []
    values = np.stack([residuals, residuals**2])
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(values.std(axis=1, keepdims=True), 1e-100)
    for apart in range(1, _MOST_APART + 1):
        products = (values[:, apart:] * values[:, :-apart])[
            :, particles[apart:] == particles[:-apart]
        ]
        if products.size:
            found.append([*products.mean(axis=(1, 2)), products[0].size])
    return np.reshape(found, (-1, 3))
