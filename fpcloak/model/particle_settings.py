"""The ``[particles]`` table of a case."""

from dataclasses import KW_ONLY, dataclass

from fpcloak.inputs import checks
from fpcloak.model.defaults import PARTICLE_DEFAULTS, Default, is_given

MAX_PARTICLES = 10**11


@dataclass(frozen=True)
class ParticleSettings:
    """How the particles are run.

    Parameters
    ----------
    count
        The number of particles. Left out, it is 200,000, or 50,000 on an image's own grid. That
        is lowered if it would take well over a minute on two cores, and the result then says so.
    scheme
        ``"adaptive"``, or ``"paper"`` for the published steps of a fixed length.
    tolerance
        The bias in the absorbed fraction that ``"adaptive"`` aims to stay below, from 1e-5 to 0.5.
        Left out, it is 5e-4, or 5e-3 on an image's own grid.
    dt
        The step [time] of ``"paper"`` and of underdamped runs. The default is 1e-5 L²/D0.
    bridge
        Whether overdamped ``"paper"`` also absorbs a path that touches a wall within a step.
    seed
        The seed of the random numbers.
    keep
        How many particles leave their exits and snapshots in the result. All are counted.

    Examples
    --------
    >>> import fpcloak as fp
    >>> case = fp.Case(particles=fp.ParticleSettings(count=10_000, scheme="paper", seed=1))
    >>> case.particles.dt
    1e-05
    """

    count: int = PARTICLE_DEFAULTS["count"]
    _: KW_ONLY
    scheme: str = "adaptive"
    tolerance: float = PARTICLE_DEFAULTS["tolerance"]
    dt: float | None = None
    bridge: bool = True
    seed: int = 0
    keep: int = 1_000_000

    def __post_init__(self) -> None:
        checks.settle(
            self,
            scheme=checks.choice("particles.scheme", self.scheme, ("adaptive", "paper")),
            bridge=checks.flag("particles.bridge", self.bridge),
            seed=checks.whole("particles.seed", self.seed, 0, 2**63 - 1),
            keep=checks.whole("particles.keep", self.keep, 0, MAX_PARTICLES),
        )
        if is_given(self.dt):
            checks.settle(self, dt=checks.positive("particles.dt", self.dt))
        if not isinstance(self.count, Default):
            checks.settle(self, count=checks.whole("particles.count", self.count, 1, MAX_PARTICLES))
        if not isinstance(self.tolerance, Default):
            tolerance = checks.number("particles.tolerance", self.tolerance, 1e-5, 0.5)
            checks.settle(self, tolerance=tolerance)
