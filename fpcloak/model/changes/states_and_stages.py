"""A state and a stage, as the user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import checked_name
from fpcloak.model.fields.coefficients import checked_fields, checked_scalar
from fpcloak.model.maps.sources import READING_KEYS
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.terms import TERMS

# In ``changes`` this word stands for None, which a case file cannot hold.
DEFAULT = "default"
RESET = "source.reset"
# How many parts a key has before its value begins, by its table.
_PARTS_OF_A_KEY = {"region": 3, "state": 4}
_CHANGEABLE = ("parameters.", "box.", "medium.", "region.", "cloak.", RESET, "dynamics.form")


@dataclass(frozen=True)
class State:
    """A state that particles can be in, such as bound: the case with some keys changed.

    A particle keeps its place when it switches. Particles start in the first state, or in
    ``source.state``.

    Parameters
    ----------
    name
        The name by which rates, changes and results refer to it.
    changes
        What differs from the case, as ``Case.updated`` takes it. Fields, walls, reactivities and
        membranes may differ. Outlines and holes stay where they are.
    rates
        The rate [1/time] of switching to each other state, by that state's name. It is a number, a
        formula, a function or a map.
    immobile
        Whether particles in this state stand still. They still decay, switch and are reset.

    Examples
    --------
    >>> import fpcloak as fp
    >>> free = fp.State("free", rates={"bound": 3})
    >>> bound = fp.State("bound", rates={"free": 1}, immobile=True)
    >>> fp.Case(box=fp.Box(dimension=1), states=[free, bound]).state_names
    ('free', 'bound')
    """

    name: str
    changes: Mapping[str, Any] = field(default_factory=dict, hash=False)
    rates: Mapping[str, Any] = field(default_factory=dict, hash=False)
    immobile: bool = False

    def __post_init__(self) -> None:
        if "." in checked_name("state.name", self.name):
            raise InputError(f"state.name = '{self.name}' has a dot, as only keys do. Rename it.")
        key, rates = f"state.{self.name}", {} if self.rates is None else self.rates
        if not isinstance(rates, Mapping):
            raise checks.refuse(f"{key}.rates", rates, "a table, as in {bound = 2.0}")
        checks.settle(
            self,
            changes=_checked_changes(f"{key}.changes", self.changes, _CHANGEABLE),
            rates={to: checked_rate(f"{key}.rates.{to}", rate) for to, rate in rates.items()},
            immobile=checks.flag(f"{key}.immobile", self.immobile),
        )


@dataclass(frozen=True)
class Stage:
    """A stage of a protocol: the case with some keys changed, from its start until the next one's.

    Each stage starts from the case itself, and not from the stage before it.

    Parameters
    ----------
    start
        The time [time] at which it begins.
    changes
        What differs from the case, as ``Case.updated`` takes it. Fields, walls, reactivities,
        membranes and rates may differ. Outlines and holes stay where they are.

    Examples
    --------
    >>> import fpcloak as fp
    >>> opened = fp.Stage(0.5, {"box.left": "absorbing"})
    >>> fp.Case(box=fp.Box(dimension=1), source=fp.Source("uniform"), stages=[opened]).sinks
    ('left', 'right')
    """

    start: float
    changes: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        checks.settle(
            self,
            start=checks.number("stage.start", self.start, low=0),
            changes=_checked_changes("stage.changes", self.changes, (*_CHANGEABLE, "state.")),
        )


def checked_rate(key: str, value: Any) -> Any:
    """Return a rate of switching or resetting, which is a scalar field that is not negative."""
    rate = checked_scalar(key, value)
    return checks.number(key, rate, low=0) if isinstance(rate, float) else rate


def is_field(path: str) -> bool:
    """Return whether the key of a change, such as ``"medium.decay"``, takes a field."""
    return _is_rate(path) or (path.rpartition(".")[2] in TERMS and path.startswith(("med", "reg")))


def _is_rate(path: str) -> bool:
    parts = path.split(".")
    return path == RESET or (parts[0] == "state" and parts[2:-1] == ["rates"])


def _checked_changes(owner: str, changes: Any, changeable: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(changes := {} if changes is None else changes, Mapping):
        raise checks.refuse(owner, changes, 'a table, as in {"medium.decay" = 0.1}')
    checked = {}
    for path, value in _dotted(changes).items():
        if not path.startswith(changeable):
            raise InputError(
                f"{owner} cannot change '{path}'. Name keys of "
                f"{', '.join(each.rstrip('.') for each in changeable)}."
            )
        if path.rpartition(".")[2] in READING_KEYS and path.startswith(("medium", "region")):
            raise InputError(f"{owner} cannot change '{path}' alone. Give the whole map instead.")
        checked[path] = _checked_value(f"{owner}.{path}", path, value)
    return checked


def _dotted(changes: Mapping[str, Any], above: str = "") -> dict[str, Any]:
    """Return the changes by whole keys, since TOML nests a dotted key that has no quotes."""
    dotted: dict[str, Any] = {}
    for key, value in changes.items():
        parts = f"{above}{key}".split(".")
        if isinstance(value, Mapping) and len(parts) < _PARTS_OF_A_KEY.get(parts[0], 2):
            dotted |= _dotted(value, f"{above}{key}.")
        else:
            dotted[f"{above}{key}"] = value
    return dotted


def _checked_value(key: str, path: str, value: Any) -> Any:
    if value is None or (isinstance(value, str) and value == DEFAULT):
        return DEFAULT
    if _is_rate(path):
        return checked_rate(key, value)
    if is_field(path):
        owner, _, term = key.rpartition(".")
        return checked_fields(owner, {term: value})[term]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value.to_table() if isinstance(value, Reservoir) else value


def gives_a_reservoir(changes: Mapping[str, Any]) -> bool:
    """Return whether these changes give some boundary a concentration."""
    return any(
        path.endswith(".concentration") or (isinstance(value, Mapping) and "concentration" in value)
        for path, value in changes.items()
    )
