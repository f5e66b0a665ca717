"""Python functions whose arguments' names say that they were meant to get something else."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from fpcloak.inputs.formula import AXES, TIME
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import fields_of
from fpcloak.model.fields.functions import takes_time
from fpcloak.model.general.parts import region_key

_TIMES = {"t", "t0", "tt", "ts", "time", "times", "tau", "τ"}
_STATES = {"c", "conc", "concentration", "density", "temp", "temperature"}
_POLAR = {"r", "rho", "ρ", "radius", "theta", "θ", "phi", "φ", "angle"}


def function_warnings(case: Case) -> list[str]:
    """Return a warning for each function that does not get what its arguments are named for."""
    axes = tuple(AXES[: case.box.dimension])
    holders = {"medium": fields_of(case.medium), "source": {"density": case.source.density}}
    holders |= {"probes": dict(case.probes)}
    holders |= {region_key(n, region): fields_of(region) for n, region in enumerate(case.regions)}
    holders["source"]["reset"] = case.source.reset
    holders |= {f"state.{state.name}.rates": dict(state.rates) for state in case.states}
    holders |= {f"state.{state.name}.changes": dict(state.changes) for state in case.states}
    holders |= {f"stage.{n}.changes": dict(s.changes) for n, s in enumerate(case.stages, 1)}
    found = [
        _mismatch(key, function, axes)
        for owner, fields in holders.items()
        for key, function in _functions_in(owner, fields)
    ]
    found += [_mismatch(key, own, ("r",)) for key, own in _functions_in("cloak", vars(case.cloak))]
    return [warning for warning in found if warning]


def _functions_in(owner: str, fields: Mapping[str, Any]) -> Iterator[tuple[str, Callable]]:
    for name, value in fields.items():
        if callable(value):
            yield f"{owner}.{name}", value
        elif isinstance(value, tuple):
            entries = {f"{name}[{index}]": entry for index, entry in enumerate(value)}
            yield from _functions_in(owner, entries)


def _mismatch(key: str, function: Callable[..., Any], axes: Sequence[str]) -> str | None:
    names = _positional_names(function)
    if axes != ("r",) and takes_time(function, len(axes)):
        names = [name for name in names if name != TIME]
    words = [_first_word(name) for name in names]
    passed = list(zip(words, axes, strict=False))
    if _TIMES.intersection(words):
        remedy = (
            f"To depend on time, it takes {TIME} after all the coordinates, with no default. If a "
            "position is meant, rename the argument."
        )
    elif any(word in _STATES for word, _ in passed):
        remedy = "A field depends on the position alone. If that is meant, rename the argument."
    elif len(axes) > 1 and any(word in _POLAR for word, _ in passed):
        remedy = "Work out polar coordinates within it, or rename the arguments."
    elif any(word in axes and word != axis for word, axis in passed):
        remedy = "Put its arguments in that order, or rename them."
    else:
        return None
    return (
        f"{key} takes ({', '.join(names)}), but is called as a function of ({', '.join(axes)}). "
        + remedy
    )


def _positional_names(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in may have no signature
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _first_word(name: str) -> str:
    """Return ``t`` for ``T`` or ``t_ms``, and nothing for an unused ``_t``."""
    return name.partition("_")[0].lower()
