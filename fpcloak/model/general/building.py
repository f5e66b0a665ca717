"""From the parts of a case to a general medium that has passed its checks."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.forms import Form, alpha_of
from fpcloak.model.general.given_maps import check_gaps, given_maps
from fpcloak.model.general.parts import region_key, region_name
from fpcloak.model.geometry.regions import MAX_REGIONS, MAX_VERTICES, Region
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.source import Source

if TYPE_CHECKING:
    from fpcloak.model.general.zoned_medium import GeneralMedium

DECAY = "decay"  # the name of that sink
# A ring is nearly singular where D_φ/D_r exceeds this.
_SHARP_RING = 5e4


def check_regions(regions: Any, source: Source) -> tuple[Region, ...]:
    if not isinstance(regions, list | tuple) or not all(isinstance(r, Region) for r in regions):
        raise checks.refuse(
            "regions", regions, "a list of Disc, Ellipse, Rectangle, Polygon or Interval"
        )
    if len(regions) > MAX_REGIONS:
        raise InputError(f"There are {len(regions):,} regions, over the limit of {MAX_REGIONS:,}.")
    if sum(len(getattr(region, "vertices", ())) for region in regions) > MAX_VERTICES:
        raise InputError(f"The regions are over the limit of {MAX_VERTICES:,} vertices in all.")
    names = [region_name(index, region) for index, region in enumerate(regions)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"region.name = '{name}' is given twice. Give each region its own.")
    start = getattr(source, "region", None)
    if start is not None and start not in names:
        raise InputError(f"source.region = '{start}' is unknown. {checks.suggestion(start, names)}")
    for index, region in enumerate(regions):
        if not region.contents and region.boundary is None and names[index] != start:
            raise InputError(
                f"{region_key(index, region)} needs a diffusivity, or a boundary to be a hole. "
                "It may also have a potential, a drift, a decay or a membrane of its own."
            )
    return tuple(regions)


def _labelled_maps(medium: Medium, regions: Sequence[Region]) -> Iterator[Map]:
    diffusivities = [medium.diffusivity, *(region.diffusivity for region in regions)]
    return (given for given in diffusivities if isinstance(given, Map))


def label_fields(medium: Medium, regions: Sequence[Region]) -> set[str]:
    """Return the keys of a region, such as ``decay``, that any label of a map gives."""
    labels = [label for each in _labelled_maps(medium, regions) for label in each.labels.values()]
    membranes = {"membrane" for label in labels if label.membrane is not None}
    return membranes.union(*(label.fields for label in labels))


def sink_names(medium: Medium, regions: Sequence[Region]) -> tuple[str, ...]:
    """Return the names of the holes that absorb or react: labels of maps, and then regions."""
    maps = _labelled_maps(medium, regions)
    holes: list[tuple[str, Any]] = [hole for given in maps for hole in given.holes.values()]
    holes += [(region_name(n, region), region.boundary) for n, region in enumerate(regions)]
    return tuple(dict.fromkeys(name for name, kind in holes if kind not in (None, "reflecting")))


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


def check_fixed_steps(medium: "GeneralMedium", variable_friction: bool) -> None:
    materials = medium.materials.values()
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


def general_medium(
    box: Box, form: Form, medium: Medium, regions: Sequence[Region], cloak: Cloak, source: Source
) -> "GeneralMedium":
    given = [*vars(medium).values(), source.density]
    given += [value for region in regions for value in fields_of(region).values()]
    scalars = [one for each in given for one in (each if isinstance(each, tuple) else [each])]
    # A case is rebuilt several times in a run, but a function may have changed meanwhile.
    changeable = any(map(callable, scalars)) or not type(cloak).__module__.startswith("fpcloak.")
    build = _built.__wrapped__ if changeable or cloak.kind == "python" else _built
    return build(box, form, medium, tuple(regions), cloak, source)


@lru_cache(maxsize=4)
def _built(
    box: Box, form: Form, medium: Medium, regions: Sequence[Region], cloak: Cloak, source: Source
) -> "GeneralMedium":
    # They load much of SciPy, which a radial case never needs.
    from fpcloak.model.general.validity import survey
    from fpcloak.model.general.zoned_medium import GeneralMedium

    general = GeneralMedium(box, form, medium, regions, cloak, source)
    for given in given_maps(box, medium, regions, source):
        check_gaps(general, given)
    survey(general)
    return general
