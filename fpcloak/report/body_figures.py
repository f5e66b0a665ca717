"""The solids of a 3D case in perspective, seen from where their sinks show, with their names."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.box import WALLS
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.model.geometry.triangle_soup import dot
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.outlines import kinds_of
from fpcloak.report.plots import Panel
from fpcloak.report.raster import Camera, Fragments
from fpcloak.report.views import LINES

_COLOURS = {kind: LINES[kind]["color"] for kind in ("absorbing", "reactive", "membrane")}
_COLOURS |= {"reservoir": "#5b4bc4", "interface": style.SKY}
_COLOURS |= {"reflecting": "#d5d9de", "periodic": "#f4f4f4"}
_PIXELS, _INCHES, _MARGIN = 720, 3.4, 0.12
_MOST_NAMES, _MOST_PATCHES = 12, 500
# In degrees, the usual view first.
_AZIMUTHS, _ELEVATIONS = (30, -30, 60, -60, 120, -120, 150, -150), (22, -22, 48, -48)
# A zone shows if its picture has this share of its area. That of a ball has a quarter.
_SHOWS = 0.07
# A sink whose picture has this share is seen well enough.
_FACE_ON = 0.65
# A zone with less than this share of the area is small. One with fewer pixels gets a ring.
_SMALL, _FEW_PIXELS = 0.2, 150
_LIGHT = np.array([-0.35, 0.55, 0.76])  # in the camera's frame


@dataclass(frozen=True, eq=False)
class BodyPicture:
    """The faces of the medium of a ``cut``. Near ones are translucent if they would hide a zone."""

    cut: Cut
    shows_the_inside: bool = False
    seen_like: "BodyPicture | None" = None

    @property
    def _faces(self) -> Any:
        return self.cut.solids.faces

    @cached_property
    def _kinds(self) -> np.ndarray:
        return kinds_of(self.cut.case, self.cut.solids)

    @cached_property
    def _outwards(self) -> Counts:
        """It is 1 for a face whose normal leaves the medium, −1 if it enters, and 0 within it."""
        return self._faces.filled @ [1, -1]

    @cached_property
    def _zones(self) -> dict[str, Flags]:
        """The faces of each sink and each other region that has a name here, sinks first."""
        medium, faces, case = self.cut.solids, self._faces, self.cut.case
        names = np.array([zone.name for zone in medium.zones])
        is_inner = self._outwards == 0
        # A face is that of the hole behind it, or else of the materials on its sides.
        counts = is_inner[:, None] | ~np.isnan(medium.reactivities)[faces.sides]
        counts &= faces.acts[:, None]
        present = names[np.unique(faces.sides[counts])].tolist()
        sinks = [name for name in case.sinks if name in present]
        others = [name for name in present if name not in (*WALLS, "medium", EXTERIOR)]
        return {
            name: ((names == name)[faces.sides] & counts).any(axis=1)
            for name in list(dict.fromkeys([*sinks, *others]))[: _MOST_NAMES + 1]
        }

    def _is_sink(self, name: str) -> bool:
        return name in self.cut.case.sinks

    @cached_property
    def camera(self) -> Camera:
        """It sees the sinks and the most of the body, from the usual direction if that will do."""
        if self.seen_like:
            return self.seen_like.camera
        faces = self._faces
        up, round_ = np.radians(list(product(_ELEVATIONS, _AZIMUTHS))).T
        views = np.column_stack(
            [np.cos(up) * np.sin(round_), np.sin(up), np.cos(up) * np.cos(round_)]
        )
        merits = []
        for view in views:
            seen = faces.areas * np.maximum(self._outwards * (faces.normals @ view), 0)
            merit = 2 * seen.sum() / faces.areas[self._outwards != 0].sum()
            for name, own in self._zones.items():
                if self._is_sink(name) and name not in WALLS:
                    merit += min(seen[own].sum() / faces.areas[own].sum(), _FACE_ON)
            merits.append(merit)
        best = np.argmax(merits - 0.1 * np.arange(len(views)) / len(views))
        return Camera.facing(faces.vertices, views[best])

    @cached_property
    def _extent(self) -> Array:
        """The corners [low, high][axis] of the square that is drawn, in the camera's picture."""
        places = self.camera.projected(self._faces.vertices)[:, :2]
        low, high = places.min(axis=0), places.max(axis=0)
        return (low + high) / 2 + np.outer([-1, 1], [(0.5 + _MARGIN) * (high - low).max()] * 2)

    def placed(self, points: Array) -> Array:
        """Return where points in the case's units are drawn, in pixels."""
        return self._in_pixels(self.cut.box.to_scaled(points))[:, :2]

    def _in_pixels(self, scaled: Array) -> Array:
        places, (low, high) = self.camera.projected(scaled), self._extent
        places[:, :2] = (places[:, :2] - low) / (high - low) * _PIXELS
        return places

    @cached_property
    def _facing(self) -> Array:
        """It is 1 for a face whose normal points to the eye's side, and otherwise −1."""
        faces = self._faces
        return np.where(dot(faces.normals, self.camera.eye - faces.corners[:, 0]) > 0, 1, -1)

    @cached_property
    def _fragments(self) -> Fragments:
        faces = self._faces
        normals = np.repeat(faces.normals[:, None], 3, axis=1)
        if (curved := faces.curved).any():  # a round solid is shaded as the smooth shape that it is
            keys = faces.patch[curved, None] * len(faces.vertices) + faces.triangles[curved]
            at = np.unique(keys, return_inverse=True)[1].ravel()
            weighted = (normals * faces.areas[:, None, None])[curved].reshape(-1, 3)
            means = np.column_stack([np.bincount(at, values) for values in weighted.T])
            means /= np.linalg.norm(means, axis=1, keepdims=True).clip(min=1e-300)
            normals[curved] = means[at].reshape(-1, 3, 3)
        light = 0.68 + 0.34 * self._facing[:, None] * (normals @ (_LIGHT @ self.camera.frame))
        corners = np.dstack([self._in_pixels(faces.vertices)[faces.triangles], light])
        return Fragments.of(corners, _PIXELS)

    @cached_property
    def is_translucent(self) -> bool:
        faces, fragments = self._faces, self._fragments
        if self.shows_the_inside or faces.areas[faces.solid < 0].sum() > faces.areas.sum() / 2:
            return True
        in_front = fragments.triangle[np.diff(fragments.pixel, prepend=-1) != 0]
        pixel_area = np.prod(np.diff(self._extent, axis=0)) * (self.camera.distance / _PIXELS) ** 2
        is_near = self._outwards * self._facing > 0
        for own in self._zones.values():
            pixels = own[in_front].sum() + own[is_near].any()  # it may fall between the pixels
            if pixels * pixel_area < _SHOWS * faces.areas[own].sum():
                return True
        return bool((self._outwards == 0).any())

    @cached_property
    def _shares(self) -> Array:
        """Each fragment has this share of its pixel. A boundary is solid from within the medium."""
        faces, opacities = self._faces, np.ones(len(self._kinds))
        if self.is_translucent:
            is_near = self._outwards * self._facing > 0
            is_plain = np.isin(self._kinds, ("reflecting", "periodic"))
            opacities[is_near] = np.where(is_plain & (faces.wall >= 0), 0.06, 0.25)[is_near]
            opacities[self._outwards == 0] = 0.4
            for name, own in self._zones.items():
                if self._is_sink(name) and faces.areas[own].sum() < _SMALL * faces.areas.sum():
                    opacities[own & is_near & (faces.solid >= 0)] = 0.85
        return self._fragments.shares(opacities)

    @cached_property
    def pixels(self) -> Array:
        """The picture is [row][column][red, green, blue], with lines on outlines and creases."""
        fragments, shares = self._fragments, self._shares
        names, kind = np.unique(self._kinds, return_inverse=True)
        colours = np.array([to_rgb(_COLOURS[name]) for name in names])[kind[fragments.triangle]]
        # The far side of a translucent body is a backdrop, which is paler and evenly lit.
        colours = colours * fragments.light[:, None].clip(0, 1)
        if self.is_translucent:
            is_backdrop = self._is_backdrop[fragments.triangle]
            colours[is_backdrop] = 1 - 0.5 * (1 - colours[is_backdrop])

        def summed(values: Array) -> Array:
            return np.bincount(fragments.pixel, values, _PIXELS**2).reshape(_PIXELS, _PIXELS)

        picture = np.dstack([1 - summed(shares * (1 - values)) for values in colours.T])
        # A line runs where the patches that show change. A rough surface has too many to outline.
        patch = self._faces.patch if self._faces.patch.max() < _MOST_PATCHES else kind
        codes = np.sqrt(2.0 + patch) * np.where(self._facing > 0, 1, np.pi)
        shown = summed(codes[fragments.triangle] * (shares > 0.02))
        is_line = np.any(
            [np.abs(shown - np.roll(shown, 1, axis)) > 1e-9 for axis in (0, 1)], axis=0
        )
        picture[is_line] *= 0.5
        return picture.clip(0, 1)

    @property
    def _is_backdrop(self) -> Flags:
        """Whether each face is the far side of a wall, or of a large hole round the medium."""
        faces = self._faces
        is_around = (self._outwards > 0) & (faces.solid >= 0)
        for own in self._zones.values():
            if faces.areas[own].sum() < _SMALL * faces.areas.sum():
                is_around &= ~own
        return (is_around | (faces.solid < 0)) & (self._facing < 0)

    def place_of(self, name: str) -> tuple[Array, int]:
        """Return a pixel that shows a zone, or else one that hides it, and how many show it."""
        own, fragments = self._zones[name], self._fragments
        weights = np.bincount(fragments.pixel, own[fragments.triangle] * self._shares)
        best = np.flatnonzero(weights > max(0.6 * weights.max(initial=0), 0.02))
        places = np.column_stack(np.divmod(best, _PIXELS)[::-1])
        if not len(best):
            places = self._in_pixels(self._faces.corners[own].mean(axis=1))[:, :2]
        aim = places.mean(axis=0)
        if len(best) > 0.03 * _PIXELS**2:  # the middle of a large zone is left to what lies there
            aim = (aim + 3 * places[(places @ [-1, 1]).argmax()]) / 4
        return places[np.linalg.norm(places - aim, axis=1).argmin()], len(best)

    def panel(self) -> Panel:
        return Panel(self._draw, (_INCHES, _INCHES))

    def _draw(self, axes: Axes) -> None:
        axes.imshow(self.pixels, origin="lower", interpolation="hanning")
        axes.set_adjustable("datalim")  # else a layout of several panels would clip the title
        axes.set_axis_off()
        for kind in np.unique(self._kinds).tolist():  # the cut's own lines take their place
            axes.plot([], [], "s", color=_COLOURS[kind], label=f"{kind} face")
        if position := self.cut.case.source.position:
            axes.plot(*self.placed(np.array([position])).T, **style.STAR)
        self._name_zones(axes)
        self._draw_axes(axes)
        style.title(axes, "in perspective")

    def _name_zones(self, axes: Axes) -> None:
        """Write the names down either side, each with a line to its zone."""
        names = list(self._zones)
        names = names if len(names) <= _MOST_NAMES else list(filter(self._is_sink, names))
        found = {name: self.place_of(name) for name in names if len(names) <= _MOST_NAMES}
        ceilings = {True: 0.97 * _PIXELS, False: 0.97 * _PIXELS}
        for name, ((x, y), count) in sorted(found.items(), key=lambda item: -item[1][0][1]):
            is_left = bool(x < _PIXELS / 2)
            height = min(y + 0.3 * (y - _PIXELS / 2), ceilings[is_left])
            height = max(height, min(0.25 * _PIXELS, ceilings[is_left])) if is_left else height
            ceilings[is_left] = height - 0.06 * _PIXELS
            is_tiny = count < _FEW_PIXELS
            axes.annotate(
                style.literal(name, 18),
                (x, y),
                (0 if is_left else _PIXELS, max(height, 0.02 * _PIXELS)),
                ha="left" if is_left else "right",
                va="center",
                fontsize=9,
                bbox={"facecolor": "#ffffffcc", "linewidth": 0, "pad": 1},
                arrowprops={"arrowstyle": "-", "linewidth": 0.7, "shrinkB": 5 * is_tiny},
            )
            if is_tiny:
                colour = _COLOURS[self._kinds[self._zones[name].argmax()]]
                axes.plot(x, y, "o", markersize=10, color=colour, fillstyle="none")

    def _draw_axes(self, axes: Axes) -> None:
        """Draw the directions of the box's axes in a corner."""
        corner, length = np.full(2, 0.09 * _PIXELS), 0.06 * _PIXELS
        for name, direction in zip("xyz", self.camera.frame[:2].T, strict=True):
            axes.plot(*np.transpose([corner, corner + length * direction]), color=style.GREY, lw=1)
            beyond = direction * (length + 0.022 * _PIXELS / np.linalg.norm(direction))
            x, y = corner + beyond
            axes.text(x, y, name, ha="center", va="center", fontsize=9)
