"""The ``[particles]`` table of a case."""

from dataclasses import KW_ONLY, dataclass

from fpcloak.inputs import checks
from fpcloak.model.defaults import PARTICLE_DEFAULTS, Default, is_given

MAX_PARTICLES = 10**11


@dataclass(frozen=True)
class ParticleSettings:
    """How the particles are run.

    ``tolerance`` is the one accuracy setting of ``adaptive``: the bias in A(t) that it aims to stay
    below. ``dt`` [time] is the step of ``paper`` and of underdamped runs; a case fills in
    1e-5 L²/D0. Every particle is counted, and the first ``keep`` also leave exits and snapshots.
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
