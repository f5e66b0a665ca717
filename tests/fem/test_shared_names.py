"""A name only adds up what its holes take. Each of them keeps its own boundary."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fpcloak as fp

PIXELS = np.array([[0, 0, 0, 0], [0, 1, 0, 2], [0, 0, 0, 0], [0, 0, 0, 0]])


def shares(boundaries, names, pixels=PIXELS):
    """Of two labels, and of a disc if there is a third boundary."""
    holes = [{"boundary": kind, "name": name} for kind, name in zip(boundaries, names, strict=True)]
    image = {"values": pixels, "labels": {0: 1.0, 1: holes[0], 2: holes[1]}}
    regions = [fp.Disc([0.2, -0.25], 0.1, **hole) for hole in holes[2:]]
    settings = fp.FemSettings(1e-3)
    fem = fp.solve(fp.Case(medium=fp.Medium(diffusivity=image), regions=regions, fem=settings)).fem
    assert not fem.warnings
    return {name: passage.share for name, passage in fem.passage.items()}


def share_by_finite_volumes(cuts, reactivity):
    """Return the bottom's share if label 1 absorbs and label 2 reacts, with no code of fpcloak.

    The chance of ending on the bottom is harmonic. It is 1 there and 0 in the holes, and the share
    is its mean along the top. Each pixel is cut into ``cuts``² cells, and the sides are periodic.
    """
    labels = np.kron(PIXELS, np.ones((cuts, cuts), int))
    side, cells = len(labels), np.arange(labels.size).reshape(labels.shape)
    # From a cell to what lies beyond its face: a whole cell, half a cell, or that and a reaction.
    conductances = np.array([1, 2, 1 / (0.5 + side / reactivity)])
    first = np.r_[cells.ravel(), cells[:-1].ravel()]
    second = np.r_[np.roll(cells, 1, axis=1).ravel(), cells[1:].ravel()]
    here, beyond = np.r_[first, second], np.r_[second, first]
    links = sparse.csr_array((conductances[labels.flat[beyond]], (here, beyond)))
    to_bottom = 2.0 * np.isin(cells, cells[-1]).ravel()
    medium = np.flatnonzero(labels == 0)
    matrix = sparse.diags_array(links.sum(axis=1) + to_bottom) - links
    return spsolve(matrix.tocsr()[medium][:, medium], to_bottom[medium])[:side].mean()


def test_an_absorbing_and_a_reactive_label_with_one_name():
    coarse, fine = (share_by_finite_volumes(cuts, 2.0) for cuts in (24, 48))
    expected = fine + (fine - coarse) / (2 ** (4 / 3) - 1)  # re-entrant corners give h^(4/3)
    assert shares(["absorbing", 2.0], "tt")["bottom"] == pytest.approx(expected, abs=3e-5)
    assert abs(share_by_finite_volumes(24, np.inf) - expected) > 3e-3  # as if both absorbed


@pytest.mark.parametrize(
    ("boundaries", "pixels"),
    [
        (["absorbing", "reflecting"], PIXELS),
        ([0.5, 8.0, "absorbing"], PIXELS),
        (["absorbing", 2.0], np.array([[0, 0, 0, 0], [0, 1, 2, 0], [0, 0, 0, 0], [0, 0, 0, 0]])),
    ],
)
def test_one_name_takes_the_sum_of_what_several_would(boundaries, pixels):
    count = len(boundaries)
    joined, apart = (shares(boundaries, names[:count], pixels) for names in ("ttt", "abc"))
    assert joined["bottom"] == pytest.approx(apart.pop("bottom"), abs=1e-4)
    assert joined["t"] == pytest.approx(sum(apart.values()), abs=1e-4)


def test_two_balls_with_one_name_are_refused():
    balls = [
        fp.Disc([x, 0, 0], 0.1, boundary=kind, name="t")
        for x, kind in [(-0.2, "absorbing"), (0.2, 2.0)]
    ]
    with pytest.raises(fp.InputError, match="'t' is given twice"):
        fp.Case(box=fp.Box(dimension=3), regions=balls)
