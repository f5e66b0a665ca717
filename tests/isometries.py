"""Cases that are shifted through periodic walls, mirrored or turned, and so keep their answers."""

import re
from dataclasses import dataclass, replace

import numpy as np
from random_media import PIXELS, wrapping_case

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.maps.map import Map

# ``solve``, and ``transport`` in a periodic medium and across x.
QUESTIONS = ("solve", "periodic", "across")


@dataclass(frozen=True)
class Isometry:
    """x → turn·x + shift, where ``turn`` permutes the axes and their signs.

    The box only turns. What it holds is shifted too, which needs periodic walls.
    """

    turn: np.ndarray
    shift: np.ndarray

    def axis(self, old):
        return int(np.abs(self.turn[:, old]).argmax())

    def wall(self, name):
        """The new name of a wall. Any other sink keeps its own."""
        if name not in WALLS:
            return name
        axis, end = divmod(WALLS.index(name), 2)
        return WALLS[2 * self.axis(axis) + (end if self.turn[:, axis].sum() > 0 else 1 - end)]

    def point(self, point):
        return self.turn @ np.asarray(point) + self.shift

    def case(self, case):
        ends = np.sort(case.box.bounds.T[np.abs(self.turn).argmax(axis=1)] * self._signs[:, None])
        walls = {self.wall(name): kind for name, kind in case.box.walls.items()}
        box = fp.Box(bounds=ends.tolist(), diffusivity=case.box.diffusivity, **walls)
        return replace(
            case,
            box=box,
            medium=fp.Medium(**self._fields(case.medium, box)),
            regions=[self._region(region, box) for region in case.regions],
            source=self._source(case, box),
        )

    @property
    def _signs(self):
        return self.turn.sum(axis=1)

    def _into(self, box, point):
        """The same motion, and then whole periods that bring this point back into the box."""
        laps = np.round((self.point(point) - box.middle) / box.sides)
        return replace(self, shift=self.shift - laps * box.sides)

    def _source(self, case, box):
        source = case.source
        if source.position:
            position = self._into(box, source.position).point(source.position)
            return replace(source, position=position.tolist())
        return replace(source, wall=self.wall(case.source_wall)) if case.source_wall else source

    def _region(self, region, box):
        move = self._into(box, region.geometry().bounds.mean(axis=0))
        if isinstance(region, fp.Interval):
            shape = {"bounds": sorted(move.point([end])[0] for end in region.bounds)}
        elif isinstance(region, fp.Polygon):
            shape = {"vertices": [move.point(vertex) for vertex in region.vertices]}
        else:
            shape = {"centre": move.point(region.centre)}
        if hasattr(region, "angle"):
            x, y = self.turn @ [np.cos(region.angle), np.sin(region.angle)]
            shape["angle"] = np.arctan2(y, x)
        return replace(region, **shape, **move._fields(region, box))

    def _fields(self, holder, box):
        fields, old_axes = fields_of(holder), np.abs(self.turn).argmax(axis=1)
        for name, value in fields.items():
            if name == "drift":
                pairs = zip(old_axes, self._signs, strict=True)
                fields[name] = [self._scalar(value[old], box, sign) for old, sign in pairs]
            elif isinstance(value, tuple):
                upper = list(zip(*np.triu_indices(box.dimension), strict=True))
                entries = dict(zip(upper, value, strict=True))
                fields[name] = [
                    self._scalar(
                        entries[*sorted(old_axes[[i, j]])], box, self._signs[[i, j]].prod()
                    )
                    for i, j in upper
                ]
            else:
                fields[name] = self._scalar(value, box)
        return fields

    def _scalar(self, value, box, sign=1):
        if isinstance(value, Map):
            return self._map(value, box, sign)
        if isinstance(value, str):
            moved = re.sub(r"\b[xyz]\b", lambda name: self._old_coordinate(name[0]), value)
            return f"{sign}*({moved})"
        if callable(value):
            return lambda *point: (
                sign * value(*(self.turn.T @ (np.transpose(point) - self.shift).T))
            )
        return sign * value

    def _old_coordinate(self, name):
        axis = self.axis("xyz".index(name))
        return f"({self._signs[axis]}*({'xyz'[axis]} - ({self.shift[axis]})))"

    def _map(self, given, box, sign):
        """A matrix with ``origin = "lower"``. One that fills the box moves by whole pixels."""
        values = given.samples.values.T.transpose(np.abs(self.turn).argmax(axis=1))
        values = np.flip(values, np.flatnonzero(self._signs < 0))
        table = {key: entry for key, entry in given.to_table().items() if key != "read"}
        if given.extent:
            corners = [self.point(corner) for corner in np.reshape(given.extent, (-1, 2)).T]
            table["extent"] = np.sort(np.transpose(corners)).ravel().tolist()
        else:
            pixels = np.rint(self.shift / box.sides * values.shape).astype(int)
            values = np.roll(values, pixels, range(values.ndim))
        return table | {"values": values.T, "scale": sign * given.scale}


def random_isometry(case, seed, pixels):
    """A mirror or a turn that moves something, and a shift by some of the box's ``pixels``."""
    random, dimension = np.random.default_rng([5, seed]), case.box.dimension
    turn = np.eye(dimension, dtype=int)
    while np.array_equal(turn, np.eye(dimension)):
        turn = random.permutation(turn) * random.choice([-1, 1], dimension)
    is_periodic = np.isin(np.arange(dimension), case.box.periodic_axes)
    steps = random.integers(1, pixels, dimension) * is_periodic * (dimension < 3)
    return Isometry(turn, turn @ (steps / pixels * case.box.sides))


def arrivals_apart(one, other, move):
    """How far the sinks' shares and the mean time differ, over the sum of both estimates."""
    shares = [
        np.abs(taken - other.absorbed_by_wall[move.wall(sink)]).max()
        for sink, taken in one.absorbed_by_wall.items()
    ]
    times = one.mean_arrival_time, other.mean_arrival_time
    of_time = 0.0 if times[0] == times[1] else abs(1 - times[0] / times[1])
    return max(*shares, of_time) / (one.error_estimate + other.error_estimate)


def transport_apart(one, other, move, length):
    """The same for the coefficients of transport, in a box whose shortest side is ``length``."""
    differences = [one.porosity - other.porosity, one.connected - other.connected]
    if one.conductance is not None:
        differences.append((one.conductance - other.conductance) / (one.conductance or 1.0))
    else:
        spread = one.diffusivity.max() or 1.0
        speed = max(np.abs(one.velocity).max(), spread / length)
        differences += [
            (move.turn @ one.diffusivity @ move.turn.T - other.diffusivity) / spread,
            (move.turn @ one.velocity - other.velocity) / speed,
        ]
    largest = max(np.abs(difference).max() for difference in differences)
    return largest / (one.error_estimate + other.error_estimate)


def case_and_isometry(seed, dimension, question):
    """A random case for one of the ``QUESTIONS``, and a motion that keeps its answers."""
    case = wrapping_case(seed, dimension, question)
    move = random_isometry(case, seed, PIXELS)
    if question == "across" and dimension > 1:  # a cut elsewhere would give another sample
        move = replace(move, shift=move.shift * (np.arange(dimension) != move.axis(0)))
    return case, move


def answers_apart(case, image, move, question):
    """How far the answers of a case and of its image differ, over the sum of their estimates."""
    if question == "solve":
        return arrivals_apart(fp.solve(case).fem, fp.solve(image).fem, move)
    axes = ("x", "xyz"[move.axis(0)]) if question == "across" else (None, None)
    one, other = (
        fp.transport(each, across=axis, method="solve").fem
        for each, axis in zip((case, image), axes, strict=True)
    )
    return transport_apart(one, other, move, case.box.length_scale)
