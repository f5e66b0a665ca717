"""Going on from the files of earlier releases. Nothing here matters for files of this one.

It sets aside the parts that a later correction may have changed, warns of those that are reused
although they are less exact, and finds work that was stored under other defaults or other names.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcloak.comparison.densities import DENSITY
from fpcloak.comparison.verdict import Agreement, judge
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.case import Case
from fpcloak.model.cloaks.recorded import jumps_beyond_fingerprint
from fpcloak.model.identity import (
    DIGEST,
    METHODS,
    differences,
    fingerprint,
    first_fingerprint,
    identity,
    lacks_digest,
)
from fpcloak.model.revisions import FIRST_WITH_TRUE_SNAPSHOTS, correction_since
from fpcloak.results import directory
from fpcloak.results.directory import CHECKPOINT, SUMMARY, TRANSPORT, current, read_header
from fpcloak.results.outcome import Outcome
from fpcloak.results.transport import TransportOutcome
from fpcloak.runtime.archive import read_json
from fpcloak.runtime.mpi import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# The part of the stored work → the correction that it lacks.
type Outdated = dict[str, str]

_FIRST_WITH_TRANSPORT = 2  # that revision did not record itself
_NAMES = {"fem": "finite elements", "particles": "particles", "checkpoint": "unfinished particles"}


def outdated_parts(stored: Outcome, case: Case) -> Outdated:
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


def outdated_transport(stored: TransportOutcome, case: Case) -> Outdated:
    """Return which of ``fem`` and ``particles`` may no longer be those of the case, and why."""
    revision, across = stored.provenance.get("revision", _FIRST_WITH_TRANSPORT), stored.across
    found = {part: correction_since(revision, part, case, across) for part in stored.solutions}
    return {part: correction for part, correction in found.items() if correction}


def without(stored: Outcome, outdated: Outdated) -> Outcome:
    """Return the stored result without those parts. Its files stay until new ones replace them."""
    if "fem" in outdated:
        stored = replace(stored, fem=None, obstacle=None)
    return replace(stored, particles=None) if "particles" in outdated else stored


def outdated_warnings(outdated: Outdated, method: str) -> list[str]:
    """Return what a run of this method says of the stored work that it did not reuse."""
    warnings = []
    for part, correction in outdated.items():
        is_run = method != ("simulate" if part == "fem" else "solve")
        if part == "fem" and is_run:  # they are solved again in any case
            continue
        if part == "checkpoint" and (not is_run or "particles" in outdated):
            continue
        fate = "were run again" if is_run else "are left out. Use compare to renew them"
        warnings.append(
            f"The stored {_NAMES[part]} were from an earlier fpcloak, before a change to "
            f"{correction}. So they {fate}."
        )
    return warnings


def jump_warnings(held: dict[str, Any], case: Case) -> list[str]:
    """Warn of jumps that the first release left out of the stored identity ``held``."""
    jumps = jumps_beyond_fingerprint(case.cloak, case.box) if lacks_digest(held) else []
    return [
        "This takes up work of an earlier fpcloak, which did not record where the medium jumps. "
        f"Unless that run too had its jump at r = {radius:g}, run again with --overwrite."
        for radius in jumps
    ]


def accuracy_warnings(result: Outcome) -> list[str]:
    """Return what is known to be less exact in work that is reused from an earlier release."""
    warnings, fem, particles = [], result.fem, result.particles
    compared = result.agreement and result.agreement.compared
    may_be_biased = not result.case.is_radial or bool(compared and DENSITY not in compared)
    if particles and particles.revision < FIRST_WITH_TRUE_SNAPSHOTS and may_be_biased:
        warnings.append(
            "An earlier fpcloak ran these particles. Its snapshots were biased beside edges, and "
            "are left out of the verdict if they disagree. It could also be off near small sinks. "
            "To run them again, pass --overwrite (in Python, overwrite=True)."
        )
    if fem and fem.density_error is None and result.verdict == "disagree":
        warnings.append("An earlier fpcloak solved the finite elements. Run compare to renew them.")
    return warnings


def judge_despite_bias(case: Case, fem: FemSolution, particles: ParticleSolution) -> Agreement:
    """Judge the two methods, without the snapshots if those disagree and are known to be biased."""
    agreement = judge(case, fem, particles)
    if agreement.verdict == "disagree" and particles.revision < FIRST_WITH_TRUE_SNAPSHOTS:
        return judge(case, fem, replace(particles, tracks=None, visits=None))
    return agreement


def with_stored_defaults(case: Case, path: Path, comm: "Intracomm") -> Case:
    """Return the case, with the defaults of a mesh if the directory holds it with those.

    Earlier releases meshed every 2D image, and their work there has to go on. Collective.
    """
    if case.voxels and on_root(comm, lambda: _holds_meshed(path, case)):
        return case.with_mesh_defaults()
    return case


def _holds_meshed(path: Path, case: Case) -> bool:
    if (meshed := case.with_mesh_defaults()) is case:
        return False
    for name in (SUMMARY, TRANSPORT, CHECKPOINT):
        read, methods = (read_header, ["particles"]) if name == CHECKPOINT else (read_json, METHODS)
        with suppress(OSError, KeyError, TypeError, ValueError):  # a claim will report those
            held = identity(read(current(path, name))["case"], *methods)
            if not differences(held, identity(meshed.to_dict(), *methods)):
                return True
    return False


def sweep_was_meshed(parent: Path, cases: list[Case]) -> bool:
    """Return whether the sweep was begun by a release that gave 2D images a mesh's defaults."""
    meshed = (case.with_mesh_defaults() for case in cases if case.voxels)
    return any((parent / fingerprint(case)).exists() for case in meshed)


def sweep_directories(parent: Path, cases: list[Case]) -> list[Path]:
    """Return the directory of each case of a sweep, which is named by its fingerprint.

    A case keeps the directory in which the first release left it, if that can be no other case's.
    """
    names = [fingerprint(case) for case in cases]
    distinct = dict(zip(names, cases, strict=True))
    earlier = {name: first_fingerprint(case) for name, case in distinct.items()}
    claims = Counter(earlier.values())

    def place(name: str) -> Path:
        own, old = parent / name, parent / earlier[name]
        if own.exists() or not old.exists() or claims[old.name] > 1:
            return own
        if not (old / SUMMARY).exists():
            return old
        held = identity(directory.read_outcome(old, arrays=False).case.to_dict())
        wanted = identity(distinct[name].to_dict())
        return own if DIGEST in differences(held, wanted) else old

    return [place(name) for name in names]


def must_run_again(stored: Outcome, case: Case) -> bool:
    """Return whether a sweep cannot trust what an earlier release stored for one of its cases."""
    agreement = stored.agreement
    if agreement and agreement.verdict == "agree" and not agreement.compared:
        # Earlier releases said so however coarse the elements were, or with nothing to compare.
        assert stored.fem and stored.particles
        if judge(stored.case, stored.fem, stored.particles).verdict != "agree":
            return True
    held = directory.stored_identity(stored)
    return bool(jump_warnings(held, case) or outdated_parts(stored, case))
