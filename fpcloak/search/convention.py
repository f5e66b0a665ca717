"""Say when data cannot determine the noise convention α, because a force is free as well.

Where D is isotropic, the equation has α and U only in the weight D^(α−1) exp(−U). So a change of α
by δ is exactly undone by adding δ ln D to U, whatever was measured.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from fpcloak.model.case import Case
from fpcloak.model.parameters import parameters_used

FORM = "dynamics.form"
_FORCES = {"potential", "drift"}


def free_forces(case: Case, paths: Collection[str]) -> list[str]:
    """Return those of some free keys that change a potential or a drift."""
    tables = case.to_dict()
    used = parameters_used(case.parameters, list(_forces_in(tables)))
    return [
        path
        for path in paths
        if (_FORCES.intersection(path.split(".")[1:]) and not path.startswith("parameters."))
        or path.removeprefix("parameters.") in used
    ]


def _forces_in(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            if _FORCES.intersection(str(key).split(".")):
                yield item
            elif key not in ("parameters", "values"):
                yield from _forces_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from _forces_in(item)


def open_form(case: Case, paths: Collection[str], ranks_forms: bool = False) -> str | None:
    """Return a warning if a fit with these free keys seeks α beside a force, and else None."""
    written = case.to_dict().get("dynamics", {}).get("form")
    of_form = {f"parameters.{name}" for name in parameters_used(case.parameters, [written])}
    seeks_form = ranks_forms or any(path.endswith(FORM) or path in of_form for path in paths)
    if not seeks_form or not (forces := free_forces(case, paths)):
        return None
    what = "The ranking of the forms" if ranks_forms else f"Any value or error of {FORM}"
    return (
        f"α is not determined, since {' and '.join(forces)} {'is' if len(forces) == 1 else 'are'} "
        "free as well: adding δ to α and δ·ln D to U leaves the equation as it is. "
        f"{what} rests only on the shape that was assumed for the force. To find α, measure "
        "the force in another way, and fix it."
    )
