"""This module answers a question of long-time transport by particles."""

import time
from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.model.answers.transport import ParticleTransport
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.model.transport_question import Question
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.transport.crossings import by_crossing
from fpcloak.particles.transport.displacements import by_displacement
from fpcloak.particles.transport.paths import BATCH, BATCH_IN_ROUNDS, Paths
from fpcloak.particles.transport.pore_space import PoreSpace
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress


def measure_transport(
    question: Question, comm: MPI.Intracomm, threads: int, progress: Progress
) -> tuple[ParticleTransport, LoweredCount | None]:
    """Answer a question of long-time transport by particles. Collective.

    Between two faces it counts crossings, and in a periodic medium it measures displacements. It
    also returns how a count that is not stated was lowered, if it was.
    """
    case, start = question.closed, time.perf_counter() - Kernel.preparation_seconds
    with together(comm):
        scheme, pores = (
            scheme_for(question.with_faces("absorbing", "absorbing")),
            PoreSpace.of(question),
        )
        scheme.compile()
    paths = Paths(
        pores, case.particles.seed, comm, threads, BATCH if case.is_static else BATCH_IN_ROUNDS
    )
    if not len(pores.points):
        found = _nothing_moves(question)
    elif question.across:
        found = by_crossing(question, scheme, paths, progress)
    else:
        found = by_displacement(case, scheme, paths, progress)
    found["warnings"] = (*scheme.warnings, *found.get("warnings", ()))
    seconds = comm.bcast(time.perf_counter() - Kernel.preparation_seconds - start)
    found |= {**pores.shares(), "steps": paths.steps, "seconds": seconds}
    return ParticleTransport(**found), paths.lowered


def _nothing_moves(question: Question) -> dict[str, Any]:
    """Return the fields of a ``ParticleTransport`` for a medium with no connected part."""
    dimension = question.case.box.dimension
    found: dict[str, Any] = {"conductance": 0.0, "tortuosity": np.inf}
    if not question.across:
        found = {"velocity": np.zeros(dimension), "diffusivity": np.zeros((dimension,) * 2)}
    errors = {f"{name}_stderr": np.zeros_like(value)[()] for name, value in found.items()}
    return found | errors | {"count": 0, "duration": 0.0}
