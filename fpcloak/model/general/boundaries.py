"""The named parts of a case: its holes, its reservoirs, and the regions that are probes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import WALLS, Boundary, Box, checked_name
from fpcloak.model.fields.coefficients import Scalar, checked_scalar
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.parts import region_name
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.reservoir import Reservoir

if TYPE_CHECKING:
    from fpcloak.model.general.corners import Corner
    from fpcloak.model.general.zoned_medium import GeneralMedium


def _images(medium: Medium, regions: Sequence[Region]) -> Iterator[Map]:
    return (each.diffusivity for each in (medium, *regions) if isinstance(each.diffusivity, Map))


def holes_of(medium: Medium, regions: Sequence[Region]) -> list[tuple[str, Boundary]]:
    """Return the name and the boundary of each hole: labels of maps, and then regions."""
    of_labels = [hole for image in _images(medium, regions) for hole in image.holes.values()]
    return of_labels + [
        (region_name(index, region), region.boundary)
        for index, region in enumerate(regions)
        if region.boundary is not None
    ]


def sink_names(medium: Medium, regions: Sequence[Region]) -> tuple[str, ...]:
    """Return the names of the holes that absorb or react."""
    return tuple(dict.fromkeys(n for n, kind in holes_of(medium, regions) if kind != "reflecting"))


def reservoirs_of(box: Box, medium: Medium, regions: Sequence[Region]) -> dict[str, Reservoir]:
    """Return each wall and hole that is a reservoir, by its name."""
    boundaries = [*box.walls.items(), *holes_of(medium, regions)]
    found = {name: kind for name, kind in boundaries if isinstance(kind, Reservoir)}
    for name, kind in boundaries:
        if name in found and kind != found[name]:
            raise InputError(
                f"'{name}' names a reservoir and a hole with another boundary. Give each its own "
                "name."
            )
    return found


def infinite_flux(name: str, other: str) -> InputError:
    """Return the refusal of two held boundaries that meet and differ in concentration."""
    first, second = (f"box.{each}" if each in WALLS else f"'{each}'" for each in (name, other))
    return InputError(
        f"{first} meets {second}, and they are held at different concentrations, so the flux "
        "between them would be infinite. Make one of them reflect, part them, or give one a "
        "transfer coefficient, as in {concentration = 1.0, transfer = 100.0}."
    )


def check_held_contacts(medium: "GeneralMedium", levels: Mapping[str, float], bins: int) -> None:
    """Refuse held boundaries that meet at different ``levels``. Those that absorb are at 0."""
    if medium.has_solids:
        _check_held_rims(medium, levels, bins)
        return
    walls = medium.box.absorbing_walls if medium.box.dimension == 3 else ()
    for name, other in combinations(walls, 2):
        is_opposite = WALLS.index(name) // 2 == WALLS.index(other) // 2
        if not is_opposite and levels.get(name) != levels.get(other):
            raise infinite_flux(name, other)
    for corner in _between_held(medium):
        name, other = (hole.name for hole in corner.holes)
        if levels.get(name) != levels.get(other):
            raise infinite_flux(name, other)
    for corner in jumps_on_reservoirs(medium, levels):
        name, other = (hole.name for hole in corner.holes)
        _check_jump(medium, name, other, bins, corner.points[0])


def _check_jump(medium: "GeneralMedium", name: str, other: str, bins: int, point: Array) -> None:
    """Refuse a jump of P between two reservoirs, or on the one whose bins are reported."""
    if name != other:
        raise infinite_flux(name, other)
    if name == "bottom" and bins > 1:
        raise InputError(
            "box.bottom holds one concentration across a jump of P at "
            f"{place(medium.box.to_case(point))}, where Π is then infinite. Set "
            "output.bins = 1, or give that wall a transfer coefficient."
        )


def _check_held_rims(medium: "GeneralMedium", levels: Mapping[str, float], bins: int) -> None:
    """Refuse such boundaries in 3D, which meet along an edge with a medium all the way between."""
    from fpcloak.model.general.held_rims import held_contacts  # it loads much of SciPy

    for name, other, jump_at in held_contacts(medium):
        if levels.get(name) != levels.get(other):
            raise infinite_flux(name, other)
        if jump_at is not None and name in levels:
            _check_jump(medium, name, other, bins, jump_at)


def _between_held(medium: "GeneralMedium") -> list["Corner"]:
    return [c for c in medium.corners if c.holes and all(hole.absorbs for hole in c.holes)]


def jumps_on_reservoirs(medium: "GeneralMedium", names: Collection[str]) -> list["Corner"]:
    """Return the corners at which these reservoirs hold one P, although the medium makes it jump.

    Particles circle such a corner, out of the reservoir on one side and into it on the other.
    """
    wedges = dict(zip(medium.corners, medium.wedges, strict=True))
    on_reservoirs = ((c, wedges[c]) for c in _between_held(medium) if c.holes[0].name in names)
    return [c for c, wedge in on_reservoirs if wedge and abs(np.log(wedge.ratios[1:]).sum()) > 1e-9]


def named_materials(medium: Medium, regions: Sequence[Region]) -> tuple[str, ...]:
    """Return the names that were given to labels and regions that are not holes."""
    labels = [label for image in _images(medium, regions) for label in image.labels.values()]
    parts: list[Any] = [*labels, *regions]
    return tuple(dict.fromkeys(part.name for part in parts if part.name and part.boundary is None))


def checked_probes(probes: Any, taken: Sequence[str]) -> dict[str, Scalar]:
    """Return the weights of ``[probes]``, whose names must not be ``taken`` by regions."""
    if not isinstance(probes, Mapping):
        raise checks.refuse("probes", probes, 'a table of names and weights, as in {beam = "x^2"}')
    for name in probes:
        if "." in checked_name("The name of a probe", name):
            raise InputError(f"probes.'{name}' has a dot in its name, as only keys do. Rename it.")
        if name in taken:
            raise InputError(
                f"probes.{name} has the name of a region or a label, which is a probe already. "
                "Rename one of them."
            )
    return {name: checked_scalar(f"probes.{name}", weight) for name, weight in probes.items()}
