"""From the parts of a case to a general medium that has passed its checks."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.forms import Form, alpha_of
from fpcloak.model.general.given_maps import check_gaps, given_maps
from fpcloak.model.general.parts import limits_of, region_key, region_name
from fpcloak.model.geometry.regions import MAX_REGIONS, MAX_VERTICES, Polygon, Region
from fpcloak.model.maps.labels import short_name
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source
from fpcloak.model.terms import CONTENTS, Support

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium
    from fpcloak.model.general.zoning import Zoning

FIXED_STEPS = Support(
    {"diffusivity", "drift", "potential"},
    "Steps of a fixed dt cannot follow {key}. Use overdamped particles with "
    'particles.scheme = "adaptive", or the finite elements alone (solve).',
)
# A ring is nearly singular where D_φ/D_r exceeds this.
_SHARP_RING = 5e4


class Contents(NamedTuple):
    """The contents of a case are what decides its medium, with numbers for its parameters."""

    box: Box
    form: Form
    medium: Medium
    regions: tuple[Region, ...]
    cloak: Cloak
    source: Source


def listed_regions(regions: Any) -> tuple[Region, ...]:
    if not isinstance(regions, list | tuple) or not all(isinstance(r, Region) for r in regions):
        raise checks.refuse("regions", regions, "a list of Disc, Rectangle, Cuboid or other shapes")
    return tuple(regions)


def check_regions(regions: Sequence[Region], source: Source) -> tuple[Region, ...]:
    if len(regions) > MAX_REGIONS:
        raise InputError(f"There are {len(regions):,} regions, over the limit of {MAX_REGIONS:,}.")
    if sum(len(each.vertices) for each in regions if isinstance(each, Polygon)) > MAX_VERTICES:
        raise InputError(f"The regions are over the limit of {MAX_VERTICES:,} vertices in all.")
    names = [region_name(index, region) for index, region in enumerate(regions)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"region.name = '{name}' is given twice. Give each region its own.")
    start = getattr(source, "region", None)
    if start is not None and start not in names:
        raise InputError(f"source.region = '{start}' is unknown. {checks.suggestion(start, names)}")
    for index, region in enumerate(regions):
        if region.within is not None and region.within not in names[:index]:
            known = region.within in names or not index
            raise InputError(
                f"{region_key(index, region)}.within = '{region.within}' names no earlier region. "
                + ("List that one first." if known else checks.suggestion(region.within, names))
            )
        if (
            not (region.contents or region.name)
            and region.boundary is None
            and names[index] != start
        ):
            raise InputError(
                f"{region_key(index, region)} needs a diffusivity, or a boundary to be a hole. "
                f"It may also have a {', '.join(CONTENTS[1:-1])} or membrane of its own, or "
                "just a name, to be a probe of the mass in it."
            )
    return tuple(regions)


def given_fields(medium: Medium, regions: Sequence[Region], source: Source) -> list[Any]:
    """Return every field that the medium, a region or the source gives."""
    return [*chain(*(fields_of(each).values() for each in (medium, *regions))), source.density]


def given_terms(medium: Medium, regions: Sequence[Region]) -> dict[str, str]:
    """Return, for each term that the medium, a region or a label gives, the first key that does."""
    holders = {"medium": vars(medium)}
    holders |= {region_key(index, region): vars(region) for index, region in enumerate(regions)}
    for owner, own in list(holders.items()):
        labels = own["diffusivity"].labels if isinstance(own["diffusivity"], Map) else {}
        for pixel, label in labels.items():
            key = f"{owner}.diffusivity.labels.{short_name(pixel)}"
            holders[key] = {**label.fields, "membrane": label.membrane}
    keys = {
        name: [f"{owner}.{name}" for owner, own in holders.items() if own.get(name) is not None]
        for name in CONTENTS
    }
    return {name: found[0] for name, found in keys.items() if found}


def check_drift_at_ring(medium: "GeneralMedium", radial: RadialMedium, cloak: Cloak) -> None:
    """Refuse a drift that reaches the ring, where neither solver resolves what it does.

    Away from α = ½ the noise's own drift grows without bound there, and sweeps the other aside.
    Under a clock it stays finite, at about gain·D0/R1.
    """
    zone = next((n for n, each in medium.materials.items() if each.radial and each.flows), None)
    if zone is None:
        return
    anisotropies = (
        np.divide(*s.eigenvalues(s.thickness * np.array([1e-12]))) for s in radial.shells
    )
    if min(ratio[0] for ratio in anisotropies) > 1 / _SHARP_RING:
        return
    speed = np.linalg.norm(medium.materials[zone].velocity(medium.probes(zone)[0]), axis=1).max()
    peclet, alpha = speed * cloak.inner_radius / medium.box.length_scale, alpha_of(medium.form)
    outrun = cloak.clock != "none" and peclet > (1 if isinstance(cloak.gain, str) else cloak.gain)
    if alpha is None or abs(alpha - 0.5) < 0.25 or outrun:
        raise InputError(
            "medium.drift reaches this cloak's singular or nearly singular ring, which cannot be "
            "computed. Raise cloak.epsilon to a tenth of cloak.inner_radius or more, or use "
            'dynamics.form = "ito" with cloak.clock = "none".'
        )


def check_probe_regions(zoning: "Zoning", regions: Sequence[Region]) -> None:
    """Refuse the regions beside an image if one lies off the box or is empty."""
    from fpcloak.model.general.extents import check_not_empty

    limits_of(regions, zoning.box)
    check_not_empty(zoning, regions)


def check_walk_among_solids(medium: "GeneralMedium") -> None:
    for material in medium.materials.values() if medium.has_solids else ():
        if not material.tensor.isotropic:
            raise InputError(
                f"A tensor in {material.key_of('diffusivity')} cannot be followed by particles "
                f"beside {medium.solid_zoning.first_solid_key}, which is no ball that stands "
                "alone. Make the medium isotropic, or use the finite elements alone (solve)."
            )


def check_own_mesh(medium: "GeneralMedium") -> None:
    dimension = medium.box.dimension
    if dimension == 3:
        is_round = medium.faces.curved.any() if medium.has_solids else bool(medium.balls)
    if dimension == 1 or (is_round if dimension == 3 else medium.edges.curves.curved.any()):
        raise InputError(
            "In a general medium, fem.mesh must be 2D or 3D, and cannot follow a radial cloak or a "
            "round region. Remove it, or give each region as one of its physical groups."
        )


def check_fixed_steps(medium: "GeneralMedium", variable_friction: bool) -> None:
    materials = medium.materials.values()
    if medium.has_solids:
        raise InputError(
            "In 3D, steps of a fixed dt can only follow balls that meet no wall or other, and "
            f"{medium.solid_zoning.first_solid_key} is none. Use overdamped particles with "
            'particles.scheme = "adaptive", or the finite elements alone (solve).'
        )
    if medium.has_potential_steps:
        raise InputError(
            "Steps of a fixed dt feel no force at the jumps of a region's potential, or of a "
            'medium.potential of pixels. Use a formula or interpolation = "smooth", or overdamped '
            'particles with particles.scheme = "adaptive".'
        )
    anisotropic = not all(material.tensor.isotropic for material in materials)
    if variable_friction and anisotropic and medium.box.dimension == 3:
        raise InputError(
            "In 3D, variable friction needs a medium.diffusivity that is one value. Give that, or "
            'use dynamics.form = "ito".'
        )


def general_medium(contents: Contents, is_surveyed: bool = True) -> "GeneralMedium":
    """Return the medium of these contents, whose fields are checked if it ``is_surveyed``."""
    if not is_surveyed:
        from fpcloak.model.general.zoned_medium import GeneralMedium

        return GeneralMedium(*contents)
    given, cloak = given_fields(contents.medium, contents.regions, contents.source), contents.cloak
    scalars = [one for each in given for one in (each if isinstance(each, tuple) else [each])]
    # A case is rebuilt several times in a run, but a function may have changed meanwhile.
    changeable = any(map(callable, scalars)) or not type(cloak).__module__.startswith("fpcloak.")
    return (_built.__wrapped__ if changeable or cloak.kind == "python" else _built)(contents)


@lru_cache(maxsize=4)
def _built(contents: Contents) -> "GeneralMedium":
    # They load much of SciPy, which a radial case never needs.
    from fpcloak.model.general.extents import check_not_empty
    from fpcloak.model.general.validity import survey
    from fpcloak.model.general.zoned_medium import GeneralMedium

    general = GeneralMedium(*contents)
    for given in given_maps(contents.box, contents.medium, contents.regions, contents.source):
        check_gaps(general, given)
    check_not_empty(general.zoning, contents.regions)
    survey(general)
    return general
