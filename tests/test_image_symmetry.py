"""A random image that is shifted, mirrored or turned by a right angle has the same answer."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from images import image_case
from support import slow_but

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.particles.image.sharp_edges import HALVINGS_SHIFT, SharpEdges

GEL = {"diffusivity": 0.3, "potential": -0.5, "membrane": 4.0}
PASSIVE = {0: 1.0, 1: "reflecting", 2: 8.0, 3: GEL, 4: "reflecting", 5: 0.5}
ACTIVE = PASSIVE | {4: {"boundary": "absorbing", "name": "trap"}, 5: {"decay": 3.0}}
SEEDS = slow_but(range(10), 0, 1)


@dataclass(frozen=True)
class Sample:
    """Its ``labels`` are [x][y][z], and its source is at ``start``, counted in voxels.

    Each of its ``walls`` [axis][low, high] has its first name and its kind.
    """

    labels: np.ndarray
    spacing: np.ndarray
    walls: list
    start: np.ndarray

    def shifted(self, axis, steps):
        start = self.start.copy()
        start[axis] = (start[axis] + steps) % self.labels.shape[axis]
        return replace(self, labels=np.roll(self.labels, steps, axis), start=start)

    def mirrored(self, axis):
        start, walls = self.start.copy(), list(self.walls)
        start[axis], walls[axis] = self.labels.shape[axis] - start[axis], walls[axis][::-1]
        return replace(self, labels=np.flip(self.labels, axis), walls=walls, start=start)

    def turned(self, first, second):
        order = list(range(self.labels.ndim))
        order[first], order[second] = second, first
        walls = [self.walls[axis] for axis in order]
        swapped = Sample(
            self.labels.transpose(order), self.spacing[order], walls, self.start[order]
        )
        return swapped.mirrored(first)

    @property
    def names(self):
        """Each wall's name now, by its first name."""
        return dict(zip((name for pair in self.walls for name, _ in pair), WALLS, strict=False))

    def case(self, labels, **keys):
        kinds = (kind for pair in self.walls for _, kind in pair)
        keys = {f"box_{wall}": kind for wall, kind in zip(WALLS, kinds, strict=False)} | keys
        sides = self.spacing * self.labels.shape
        position = (self.start / self.labels.shape - 0.5) * sides
        keys |= {"box_size": sides.tolist(), "source_position": position.tolist()}
        keys |= {"source_kind": "point", "fem_mesh_size": 0.1, "dynamics_form": 0.3}
        return image_case(np.flip(self.labels, 1).T, labels, output_times=[0.02, 0.2], **keys)


def random_sample(seed):
    """Return a sample that repeats along x, and the same shifted, mirrored and turned."""
    random, dimension = np.random.default_rng(seed), 2 + seed % 2
    shape = random.integers(4, 7 if dimension == 3 else 10, dimension)
    labels = random.choice(6, shape, p=[0.45, 0.15, 0.15, 0.15, 0.03, 0.07])
    # The source lies at a vertex, a voxel's middle or anywhere, which are handled differently.
    start = random.integers(1, shape - 1) + random.choice([0, 0, 0.5, random.random()], dimension)
    around = tuple(slice(int(place) - 1, int(place) + 1) for place in start)
    labels[around] = random.choice([0, 2], labels[around].shape)
    kinds = ["periodic", "periodic", "absorbing", 2.0, "reflecting", 0.5]
    walls = [[(WALLS[n], kinds[n]) for n in (2 * a, 2 * a + 1)] for a in range(dimension)]
    sample = Sample(labels, random.choice([0.1, 0.2], dimension), walls, start)
    return sample, [
        sample.shifted(0, random.integers(1, shape[0])),
        sample.mirrored(random.integers(dimension)),
        sample.turned(*random.choice(dimension, 2, replace=False)),
    ]


def arrivals(sample):
    result = fp.solve(sample.case(ACTIVE, fem_tolerance=1e-4, fem_solver="direct"))
    fem, found = result.fem, []
    for sink in [*sample.names.values(), "trap", "decay"]:
        passage = fem.passage.get(sink)
        found.append([*fem.absorbed_by_wall[sink], passage.share] if passage else [0, 0, 0])
    order = np.argsort([*map(WALLS.index, sample.names), 6, 7])
    errors = [fem.fraction_error, fem.exit_time_error, fem.steady_error]
    return np.array(found)[order], fem.mean_arrival_time, errors


@pytest.mark.parametrize("seed", SEEDS)
def test_arrivals_and_their_errors(seed):
    sample, moved = random_sample(seed)
    fractions, mean_time, errors = arrivals(sample)
    for other in map(arrivals, moved):
        np.testing.assert_allclose(other[0], fractions, atol=1e-5)
        assert other[1] == pytest.approx(mean_time, rel=1e-6)
        assert other[2] == pytest.approx(errors, rel=1e-3)
    with_other_labels = replace(sample, labels=sample.labels.clip(max=2))
    assert np.abs(arrivals(with_other_labels)[0] - fractions).max() > 1e-3


def transport(sample):
    """Return the conductance between the first bottom and top, and the periodic diffusivity."""
    walls = WALLS[: 2 * sample.labels.ndim]
    axes = [WALLS.index(sample.names[wall]) // 2 for wall in walls[::2]]
    closed = {f"box_{sample.names[wall]}": "reflecting" for wall in walls[2:]}
    across = fp.transport(sample.case(PASSIVE, **closed), across="xyz"[axes[1]], method="solve").fem
    periodic = {f"box_{wall}": "periodic" for wall in walls}
    cell = fp.transport(sample.case(PASSIVE, **periodic), method="solve").fem
    signs = [1 - 2 * (WALLS.index(sample.names[wall]) % 2) for wall in walls[::2]]
    tensor = cell.diffusivity[np.ix_(axes, axes)] * np.outer(signs, signs)
    return [*across.bounds, across.error_estimate, *tensor.ravel(), cell.error_estimate]


@pytest.mark.parametrize("seed", SEEDS)
def test_transport_and_its_errors(seed):
    sample, moved = random_sample(seed)
    found = transport(sample)
    assert found[0] > 0
    for other in moved:
        assert transport(other) == pytest.approx(found, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_particles_shorten_their_steps_in_the_same_voxels(seed):
    def marks(sample):
        medium = sample.case(ACTIVE).voxels
        codes = SharpEdges(medium, 5e-3, medium.spacing.min() / 3).codes()
        codes = codes.reshape(medium.grid.shape)[medium.inside]
        halvings, bits = np.divmod(codes, 2**HALVINGS_SHIFT)
        return sorted(zip(halvings.flat, np.bitwise_count(bits).flat, strict=True))

    sample, moved = random_sample(seed)
    assert any(count for count, _ in marks(sample))
    assert all(marks(other) == marks(sample) for other in moved)
