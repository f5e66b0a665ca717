"""Particles in 1D walk in a periodic strip that is the same at every height.

Their x is then exactly the process in 1D, so every scheme and step serves both dimensions.
A 2D image whose outlines are few enough walks among those, which is faster than its voxels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs.maps.samples import Samples
from fpcloak.model.box import Box
from fpcloak.model.case import Case
from fpcloak.model.cloaks.radial import NoCloak
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.general.parts import SMALLEST, region_key
from fpcloak.model.geometry.regions import Rectangle, Region
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium

_ROWS = 4


def walked(case: Case) -> Case:
    """Return the case that the kernels run in place of this one, which is mostly itself.

    A 1D case becomes a 2D strip, and a 2D image with few enough outlines is run within those.
    """
    if case.voxels and case.box.dimension == 2 and not case.fem.image_grid:
        return _within_outlines(case)
    if case.box.dimension > 1:
        return case
    _check_widths(case)
    line, source = case.box, case.source
    bounds = [line.bounds[:, 0].tolist(), [-line.sides[0] / 2, line.sides[0] / 2]]
    box = line.with_bounds(bounds)
    return Case(
        box=box,
        source=replace(
            source,
            position=source.position and (*source.position, 0.0),
            density=_widened(source.density, box),
            wall=case.source_wall or source.wall,
        ),
        medium=Medium(**_widened_fields(fields_of(case.medium), box)),
        regions=[_band(region, box) for region in case.regions],
        cloak=NoCloak(),
        # Its weight is (det D)^(−1/2), which only in 1D is that of Stratonovich.
        form="stratonovich" if case.form == "transformed" else case.form,
        mass=case.mass,
        times=case.times,
        bins=1,
        particles=case.particles,
        parameters=case.parameters,
    )


def _check_widths(case: Case) -> None:
    """Refuse an interval that is too thin to be a band of the strip."""
    for index, region in enumerate(case.regions):
        if np.ptp(region.geometry().bounds) < SMALLEST * case.box.length_scale:
            raise InputError(
                f"{region_key(index, region)} is thinner than {SMALLEST:g} of the box, which "
                "particles cannot follow. Use the finite elements alone (solve), or give the "
                "layer as a membrane or a reactive wall, of K·D over its thickness."
            )


def _within_outlines(case: Case) -> Case:
    """Return a 2D image's case set to use its outlines, or as it is if they cannot be used.

    If the outlines are few enough, the general kernel is the faster and the more accurate.
    """
    particles = replace(case.particles, tolerance=float(case.particles.tolerance))
    try:
        outlined = replace(case, fem=replace(case.fem, image_grid=False), particles=particles)
        outlined.check_source()
    except InputError:
        return case
    return outlined


def _band(interval: Any, box: Box) -> Region:
    """Return the rectangle across the whole strip that stands for an interval of a 1D case."""
    low, high = interval.bounds
    own = {key: getattr(interval, key) for key in ("boundary", "name", "membrane")}
    fields = _widened_fields(fields_of(interval), box)
    return Rectangle([(low + high) / 2, 0], [high - low, box.sides[1]], **own, **fields)


def _widened_fields(fields: Any, box: Box) -> dict[str, Any]:
    widened = {name: _widened(value, box) for name, value in fields.items()}
    return widened | ({"drift": (widened["drift"], 0.0)} if "drift" in widened else {})


def _widened(value: Any, box: Box) -> Any:
    """Return a field of x as a scalar field of x and y."""
    if isinstance(value, tuple):
        return _widened(value[0], box)
    if isinstance(value, Map):
        return _widened_map(value, box)
    return _widened_function(value) if callable(value) else value


def _widened_function(function: Callable[..., Any]) -> Callable[..., Any]:
    def widened(x: Any, y: Any) -> Any:
        value = function(x)
        while isinstance(value, list | tuple) or np.ndim(value) > np.ndim(x):
            value = value[0]
        return value

    return widened


def _widened_map(given: Map, box: Box) -> Map:
    """Return a 1D map as a 2D map with the same values at every height of the strip."""
    line = box.with_bounds([box.bounds[:, 0].tolist()])
    grid = given.grid("the map", line, None)
    (x,), (borders,), heights = grid.nodes, grid.borders, box.bounds[:, 1]
    values = np.tile(grid.values, (_ROWS, 1))
    samples, extent = Samples(values), (*borders[[0, -1]].tolist(), *heights.tolist())
    if np.ptp(np.diff(borders)) > 1e-9 * np.ptp(borders):
        y = np.interp((np.arange(_ROWS) + 0.5) / _ROWS, [0, 1], heights)
        samples, extent = Samples(values.ravel(), np.dstack(np.meshgrid(x, y)).reshape(-1, 2)), ()
    labels = {
        pixel: replace(label, fields=_widened_fields(label.fields, box))
        for pixel, label in given.labels.items()
    }
    return replace(given, samples=samples, extent=extent or None, labels=labels, matrix=None)
