"""The values that a case fills in. They are marked, so that it knows them from stated ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any


class Default:
    """A value that the user did not give. It equals the plain value, and is stored as that."""


class DefaultFloat(float, Default):
    pass


class DefaultInt(int, Default):
    pass


class DefaultText(str, Default):
    pass


class DefaultTimes(tuple[float, ...], Default):
    pass


# By dimension: on a mesh, and on an image's own grid.
FEM_DEFAULTS: dict[int, dict[str, Any]] = {
    1: {"tolerance": DefaultFloat(1e-4), "max_unknowns": DefaultInt(100_000)},
    2: {"tolerance": DefaultFloat(1e-4), "max_unknowns": DefaultInt(500_000)},
    3: {"tolerance": DefaultFloat(1e-3), "max_unknowns": DefaultInt(150_000)},
}
FEM_DEFAULTS_FOR_IMAGES: dict[int, dict[str, Any]] = {
    2: {"tolerance": DefaultFloat(0.01), "max_unknowns": DefaultInt(3_000_000)},
    3: {"tolerance": DefaultFloat(0.02), "max_unknowns": DefaultInt(3_000_000)},
}
PARTICLE_DEFAULTS: dict[str, Any] = {"tolerance": DefaultFloat(5e-4), "count": DefaultInt(200_000)}
PARTICLE_DEFAULTS_FOR_IMAGES = {"tolerance": DefaultFloat(5e-3), "count": DefaultInt(50_000)}


def is_given(value: object) -> bool:
    return value is not None and not isinstance(value, Default)


def unmarked(value: Any) -> Any:
    """Return a default as the plain number, text or tuple that it equals."""
    kinds: tuple[Any, ...] = (float, int, str, tuple)
    return next(kind(value) for kind in kinds if isinstance(value, kind))


def filled[T](settings: T, defaults: Mapping[str, Any]) -> T:
    missing = {key: v for key, v in defaults.items() if not is_given(getattr(settings, key))}
    return replace(settings, **missing)  # type: ignore[type-var]
