"""Setting aside the parts of a stored result that a later correction may have changed."""

from collections.abc import Mapping
from dataclasses import replace

from fpcloak.model.case import Case
from fpcloak.model.revisions import correction_since
from fpcloak.results.outcome import Outcome

# The part of the stored work → the correction that it lacks.
type Outdated = Mapping[str, str]

_NAMES = {"fem": "finite elements", "particles": "particles", "checkpoint": "unfinished particles"}


def outdated_parts(stored: Outcome, case: Case) -> dict[str, str]:
    """Return which of ``fem`` and ``particles`` may no longer be those of the case, and why."""
    revisions = {}
    if stored.fem:
        # Where none was recorded, the second is known by its estimate for the density.
        unrecorded = 1 if stored.fem.density_error is None and stored.fem.cuts is None else 2
        revisions["fem"] = stored.provenance.get("revision", unrecorded)
    if stored.particles:
        revisions["particles"] = stored.particles.revision
    found = {part: correction_since(revision, part, case) for part, revision in revisions.items()}
    return {part: correction for part, correction in found.items() if correction}


def without(stored: Outcome, outdated: Outdated) -> Outcome:
    """Return the stored result without those parts. Its files stay until new ones replace them."""
    if "fem" in outdated:
        stored = replace(stored, fem=None, obstacle=None)
    return replace(stored, particles=None) if "particles" in outdated else stored


def outdated_warnings(outdated: Outdated, method: str) -> list[str]:
    """Return what a run of this method says of the work that it did not take up."""
    warnings = []
    for part, correction in outdated.items():
        is_run = method != ("simulate" if part == "fem" else "solve")
        if part == "fem" and is_run:  # they are solved again in any case
            continue
        if part == "checkpoint" and (not is_run or "particles" in outdated):
            continue
        fate = "were run again" if is_run else "are left out. Use compare to renew them"
        warnings.append(
            f"The stored {_NAMES[part]} were from an earlier fpcloak, before a correction to "
            f"{correction}. So they {fate}."
        )
    return warnings
