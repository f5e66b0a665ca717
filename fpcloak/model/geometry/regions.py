"""Regions: shapes with a medium of their own, or holes with a boundary."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import shapely

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.timed_numbers import with_timed_numbers
from fpcloak.model.box import checked_boundary, checked_interval, checked_name
from fpcloak.model.fields.coefficients import checked_fields
from fpcloak.model.geometry.shapes import Faceted, Round, Shape
from fpcloak.model.terms import CONTENTS, GivenFields

MAX_REGIONS = 1000
MAX_VERTICES = 10_000


@dataclass(frozen=True)
class Region(GivenFields, ABC):
    """A shape [length] with fields as in ``Medium``, or else a hole.

    Its ``potential`` is added to the medium's, and its other fields replace the medium's.
    ``membrane`` is the permeability [length/time] of its outline.
    A hole's ``boundary`` is ``"reflecting"``, ``"absorbing"``, a reactivity [length/time] or a
    reservoir. What it absorbs is reported under its ``name``, and so is the mass in another region.
    With ``outside`` it is all but its shape, and it keeps only its part ``within`` an earlier one.
    """

    shape: ClassVar[str]
    boundary: Any = field(default=None, kw_only=True)
    name: str | None = field(default=None, kw_only=True)
    membrane: float | None = field(default=None, kw_only=True)
    outside: bool = field(default=False, kw_only=True)
    within: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for key in ("boundary", "membrane"):
            checks.settle(self, **{key: with_timed_numbers(f"region.{key}", getattr(self, key))})
        if self.name is not None:
            checks.settle(self, name=checked_name("region.name", self.name))
        checks.settle(self, outside=checks.flag("region.outside", self.outside))
        if not isinstance(self.within, str | None):
            raise checks.refuse("region.within", self.within, "the name of an earlier region")
        if self.boundary is not None and self.contents:
            raise InputError(
                f"region.boundary makes a hole, which has no region.{self.contents[0]}. "
                "Give one of them."
            )
        if self.boundary is not None:
            checks.settle(self, boundary=checked_boundary("region.boundary", self.boundary))
        if self.membrane is not None:
            checks.settle(self, membrane=checks.number("region.membrane", self.membrane, low=0))
        checks.settle(self, **checked_fields("region", vars(self)))

    @property
    def contents(self) -> list[str]:
        """The keys that set it apart from the medium around it."""
        return [key for key in CONTENTS if getattr(self, key) is not None]

    @abstractmethod
    def geometry(self) -> Shape:
        """Return its bare shape, to which ``outside`` and ``within`` have yet to be applied."""


def _pair(key: str, value: object) -> tuple[float, ...]:
    values = checks.vector(key, value)
    if len(values) != 2:
        raise checks.refuse(key, value, "a list of 2 numbers")
    return values


def _lengths(key: str, value: object) -> tuple[float, ...]:
    return tuple(checks.positive(key, length) for length in _pair(key, value))


def checked_angle(key: str, value: object) -> float:
    angle = checks.number(key, value)
    if abs(angle) > 2 * math.pi * (1 + 1e-3):
        raise InputError(
            f"{key} = {angle:g} is more than a turn. Angles are in radians: "
            f"{angle:g}° is {math.radians(angle):.6g}."
        )
    return angle


def _rotation(angle: float) -> np.ndarray:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


@dataclass(frozen=True)
class Interval(Region):
    """A region in 1D: the part of the line between two ends.

    Parameters
    ----------
    bounds
        The two ends [length], as [low, high].
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> slow = fp.Interval([0, 0.5], diffusivity=0.5)
    >>> case = fp.Case(box=fp.Box(dimension=1), regions=[slow], form="fick")
    >>> round(fp.solve(case).fem.mean_arrival_time, 3)
    0.875
    """

    shape = "interval"
    bounds: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, bounds=checked_interval("region.bounds", self.bounds))

    def geometry(self) -> Shape:
        low, high = self.bounds
        return Round.ball([(low + high) / 2], (high - low) / 2)


@dataclass(frozen=True)
class Disc(Region):
    """A round region: a disc, or in 3D a ball.

    Parameters
    ----------
    centre
        The coordinates [length] of its centre.
    radius
        Its radius [length].
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> target = fp.Disc([0.1, 0], 0.05, boundary="absorbing", name="target")
    >>> fp.Case(regions=[target]).sinks
    ('bottom', 'target')
    """

    shape = "disc"
    centre: Any
    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        centre = checks.vector("region.centre", self.centre)
        checks.settle(self, centre=centre, radius=checks.positive("region.radius", self.radius))

    def geometry(self) -> Shape:
        return Round.ball(self.centre, self.radius)


@dataclass(frozen=True)
class Ellipse(Region):
    """An elliptical region in 2D.

    Parameters
    ----------
    centre
        The coordinates [length] of its centre.
    radii
        Its two semi-axes [length].
    angle
        The angle [radians] by which the first semi-axis is turned from x towards y.
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> cell = fp.Ellipse([0, 0], [0.3, 0.1], angle=0.5, membrane=2.0, decay=1.0)
    >>> fp.Case(regions=[cell]).sinks
    ('bottom', 'decay')
    """

    shape = "ellipse"
    centre: Any
    radii: Any
    angle: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(
            self,
            centre=_pair("region.centre", self.centre),
            radii=_lengths("region.radii", self.radii),
            angle=checked_angle("region.angle", self.angle),
        )

    def geometry(self) -> Shape:
        return Round(np.array(self.centre), _rotation(self.angle) * self.radii)


@dataclass(frozen=True)
class Rectangle(Region):
    """A rectangular region in 2D.

    Parameters
    ----------
    centre
        The coordinates [length] of its centre.
    size
        Its width and height [length], or the one side of a square.
    angle
        The angle [radians] by which it is turned from x towards y.
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> inlet = fp.Rectangle([0, 0.4], [0.4, 0.1], name="inlet")
    >>> fp.Case(regions=[inlet], source=fp.Source(region="inlet")).source.kind
    'region'
    """

    shape = "rectangle"
    centre: Any
    size: Any
    angle: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        size = self.size if checks.is_list(self.size) else [self.size] * 2
        checks.settle(
            self,
            centre=_pair("region.centre", self.centre),
            size=_lengths("region.size", size),
            angle=checked_angle("region.angle", self.angle),
        )

    def geometry(self) -> Shape:
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * self.size / 2
        return Faceted.through(self.centre + corners @ _rotation(self.angle).T)


@dataclass(frozen=True)
class Polygon(Region):
    """A region in 2D with straight sides, which may not cross.

    Parameters
    ----------
    vertices
        Its corners [x, y] [length], in order round it in either direction.
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> wedge = fp.Polygon([[-0.2, 0], [0.2, 0], [0, 0.3]], boundary=5.0)
    >>> fp.Case(regions=[wedge]).sinks
    ('bottom', 'region-1')
    """

    shape = "polygon"
    vertices: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, vertices=checked_polygon("region.vertices", self.vertices))

    def geometry(self) -> Shape:
        return Faceted.through(self.vertices)


def checked_polygon(key: str, value: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) < 3:
        raise checks.refuse(key, value, "a list of at least 3 points [x, y]")
    if len(value) > MAX_VERTICES:
        raise InputError(f"{key} is over the limit of {MAX_VERTICES:,} vertices. Simplify it.")
    vertices = tuple(_pair(key, vertex) for vertex in value)
    polygon = shapely.Polygon(vertices) if len(set(vertices)) > 2 else None
    if polygon is None or not polygon.is_valid:
        reason = shapely.is_valid_reason(polygon) or "Too few distinct points"
        raise InputError(
            f"{key} is not a simple polygon ({reason}). List the vertices in order round an "
            "outline that does not cross itself."
        )
    return vertices
