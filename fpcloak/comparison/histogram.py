"""Π from the counts of absorbed particles."""

from fpcloak.model.solutions import Ensemble, ParticleSolution


def particle_solution(ensemble: Ensemble) -> ParticleSolution:
    count = ensemble.count
    return ParticleSolution(
        arrival_map=ensemble.bottom * (ensemble.bottom[0].size / count),
        absorbed_by_wall={wall: counts / count for wall, counts in ensemble.by_wall.items()},
        trapped=ensemble.trapped / count,
        in_core=ensemble.in_core / count,
        entered_core=ensemble.entered_core / count,
        count=count,
        steps=ensemble.steps,
        unstable_steps=ensemble.unstable_steps,
        threads=ensemble.threads,
        seconds=ensemble.seconds,
        warnings=ensemble.warnings,
        tracks=ensemble.tracks,
    )
