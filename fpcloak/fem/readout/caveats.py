"""Word the warnings that every route of the elements gives alike."""

from collections.abc import Collection

from fpcloak.model.fem_settings import FemSettings


def missed_tolerance(settings: FemSettings, error: str, limit: str | None) -> str:
    """Return the warning that the tolerance was missed, by what error and at what limit."""
    return (
        f"fem.tolerance = {settings.tolerance:g} was not met: {error}. This is the best result "
        f"within the limit set by {limit}."
    )


def unused_options(keys: Collection[str]) -> list[str]:
    """Return a list of the one warning about PETSc's unused options, if there are any."""
    warning = (
        f"PETSc did not use {', '.join(sorted(keys))} of fem.petsc_options. "
        "Check the spelling, and that each belongs to the solver in use."
    )
    return [warning] if keys else []
