"""Move vertices and the middles of edges, until no cell has a small determinant anywhere."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcloak.arrays import Array, Counts
from fpcloak.fem.general.meshing.solids.curving import EDGES, PROBES
from fpcloak.fem.meshes.simplices import barycentric
from fpcloak.model.fields.tensors import adjugates, determinants
from fpcloak.model.geometry.triangle_soup import linked_parts

_SLOPES = np.vstack([-np.ones(3), np.eye(3)])
# The gradients [probe][handle][axis] of the functions that move each corner, and then each edge.
_MOVERS = np.concatenate(
    [
        np.broadcast_to(_SLOPES, (len(PROBES), 4, 3)),
        4 * (barycentric(PROBES)[:, EDGES, None] * _SLOPES[EDGES[:, ::-1]]).sum(axis=2),
    ],
    axis=1,
)
_STEPS = 14
# A cell may shrink to this part of its mean determinant.
_SHRINKING = 0.3


def relaxed(jacobians: Array, signs: Array, handles: Counts, freedoms: Array, aim: float) -> Array:
    """Return moves [handle][axis] after which determinants are ``aim`` of their mean, or nearly.

    ``handles`` are those [cell][corner, then edge] of the cells, or −1 for one that is fixed.
    ``freedoms`` project on the directions in which each may move. The method is Levenberg and
    Marquardt's, with a damping of its own for each cluster of cells that share handles.
    """
    count, (cell, place) = len(freedoms), np.nonzero(handles >= 0)
    part = linked_parts(len(handles) + count, cell, len(handles) + handles[cell, place])
    cluster, of_handle = part[: len(handles)], part[len(handles) :]
    units = signs[:, None] / (np.abs(determinants(jacobians)).mean(axis=1, keepdims=True) + 1e-300)
    steepness = np.linalg.norm(adjugates(jacobians), axis=(2, 3)).max(axis=1) * np.abs(units[:, 0])
    stiffness = np.bincount(handles[cell, place], steepness[cell] ** 2, count)
    projections, jacobians = np.vstack([freedoms, np.zeros((1, 3, 3))])[handles], jacobians.copy()
    lacks = _lacks(jacobians, units, aim)
    moves, damping = np.zeros((count, 3)), np.full(part.max() + 1, 0.3)
    for _ in range(_STEPS):
        is_open = np.bincount(cluster, lacks.max(axis=1) > 0.25 * aim, len(damping)) > 0
        if not len(going := np.flatnonzero((is_open & (damping < 1e3))[cluster])):
            break
        short = going[lacks[going].any(axis=1)]
        slopes = _slopes(jacobians[short], units[short], aim) * (lacks[short] > 0)[..., None, None]
        slopes = (slopes.transpose(0, 2, 1, 3) @ projections[short]).transpose(0, 2, 1, 3)
        step = _step(slopes, lacks[short], handles[short], damping[of_handle] * stiffness)
        by_cell = np.vstack([step, np.zeros(3)])[handles[going]]
        tried = jacobians[going] + by_cell.mT[:, None] @ _MOVERS
        left = _lacks(tried, units[going], aim)
        gains = (lacks[going] ** 2 - left**2).sum(axis=1)
        is_better = np.bincount(cluster[going], gains, len(damping)) > 0
        taken = is_better[cluster[going]]
        jacobians[going[taken]], lacks[going[taken]] = tried[taken], left[taken]
        moves += step * is_better[of_handle, None]
        damping *= np.where(is_better, 0.25, 6.0)
    return moves


def _lacks(jacobians: Array, units: Array, aim: float) -> Array:
    sizes = determinants(jacobians) * units
    return np.maximum(aim * np.maximum(sizes.mean(axis=1, keepdims=True), _SHRINKING) - sizes, 0)


def _slopes(jacobians: Array, units: Array, aim: float) -> Array:
    """Return how fast each move lessens each lack, as [cell][probe][handle][axis]."""
    slopes = _MOVERS @ adjugates(jacobians) * units[..., None, None]
    follows = (determinants(jacobians) * units).mean(axis=1) > _SHRINKING
    return slopes - aim * follows[:, None, None, None] * slopes.mean(axis=1, keepdims=True)


def _step(slopes: Array, lacks: Array, handles: Counts, damping: Array) -> Array:
    """Return the damped least-squares moves that would make up for the lacks."""
    cell, probe = np.nonzero(lacks)
    row, place = np.nonzero(handles[cell] >= 0)
    values = slopes[cell[row], probe[row], place].ravel()
    columns = (3 * handles[cell[row], place, None] + np.arange(3)).ravel()
    matrix = sparse.csr_array((values, (np.repeat(row, 3), columns)), (len(cell), 3 * len(damping)))
    normal = (matrix.T @ matrix + sparse.diags_array(np.repeat(damping, 3))).tocsc()
    factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve(matrix.T @ lacks[cell, probe]).reshape(-1, 3)
