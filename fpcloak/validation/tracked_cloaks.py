"""Can an observer who tracks particles outside R2 tell a cloak from the plain box?

A *jump* goes from one sighting of a particle to its next, across the frames in which it was hidden
within R2. Jumps are sorted into classes, and each class gets a score: the logarithm of how much
likelier the cloak makes it, given its start. So only the law of a jump counts, and not the density.
The scores are learnt from one set of paths, and tried on another.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fpcloak.arrays import Array, Counts
from fpcloak.comparison.verdict import FALSE_ALARM_RATE, judge
from fpcloak.model.cloaks.radial import PAPER_RADII
from fpcloak.validation.evidence import SIGMAS, Finding, Measured, Statements, exceeds, within
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check, agreement_check

PLAIN: Changes = {"cloak.kind": "none"}
CLOAKS: dict[str, Changes] = {
    "Itô": {},
    "Itô, aligned clock": {"cloak.clock": "aligned"},
    "Stratonovich, ε = 0.1": {"dynamics.form": "stratonovich", "cloak.epsilon": 0.1},
}
POWER = 0.9
RIM = PAPER_RADII[1]
# The one jump that the elements solve for starts just outside the rim, at 45°.
START, ONE_JUMP = (RIM + 0.03) * np.array([0.5, 0.5]) ** 0.5, 0.01
_EXACT, _TOLERANCE = 1e-3, 1e-5
_DURATION, _BATCHES = 1.0, 16
# The borders of the classes. Lengths are in standard deviations of a plain jump along one axis.
_START_DEPTHS, _END_DEPTHS = (0.25, 0.5, 1, 2, 3), (0.5, 1.25)
_START_SINES = (0.5, 0.87)
_FRAMES = (1.5, 2.5, 4.5, 8.5, 16.5, 64.5)
_TURNS = (0.5, 1, 1.5, 2, 3, 4.5)
_STARTS = (len(_START_DEPTHS) + 1, len(_START_SINES) + 1)
_OUTCOMES = (len(_FRAMES) + 1, len(_TURNS) + 1, len(_END_DEPTHS) + 1)
# Each class is given this many further jumps, so that a rare one gets no wild score.
_PRIOR_JUMPS = 5.0


def counted_jumps(positions: Array, interval: float) -> Counts:
    """Return how many jumps of these paths are in each class, as [start][outcome]."""
    x, y = (positions[..., 0] + 0.5) % 1 - 0.5, positions[..., 1]
    particle, frame = np.nonzero(np.hypot(x, y) > RIM)
    places = (x + 1j * y)[particle, frame]
    is_jump = np.diff(particle) == 0
    start, end, frames = places[:-1][is_jump], places[1:][is_jump], np.diff(frame)[is_jump]
    spread = math.sqrt(2 * interval)
    along_the_rim = RIM * np.abs(np.angle(end / start))
    classes = (
        np.digitize((np.abs(start) - RIM) / spread, _START_DEPTHS),
        np.digitize(np.abs(start.imag) / np.abs(start), _START_SINES),
        np.digitize(frames, _FRAMES),
        np.digitize(along_the_rim / spread / np.sqrt(frames), _TURNS),
        np.digitize((np.abs(end) - RIM) / spread, _END_DEPTHS),
    )
    numbers = np.ravel_multi_index(classes, _STARTS + _OUTCOMES)
    counts = np.bincount(numbers, minlength=math.prod(_STARTS + _OUTCOMES))
    return counts.reshape(math.prod(_STARTS), -1)


def scores(plain: Counts, cloaked: Counts) -> Array:
    """Return each class's score, from the counts of jumps in the plain box and round a cloak."""
    pooled = (plain + cloaked).sum(axis=1, keepdims=True) + 1
    share_cloaked = (cloaked.sum(axis=1, keepdims=True) + 0.5) / pooled
    odds = share_cloaked / (1 - share_cloaked)
    return np.log((cloaked / odds + _PRIOR_JUMPS) / (plain + _PRIOR_JUMPS))


def _mean_score(score: Array, batches: Counts) -> tuple[Measured, float]:
    """Return the mean score with its error between batches, and the scatter of one jump's."""
    means = (batches * score).sum(axis=(1, 2)) / batches.sum(axis=(1, 2))
    variance = np.average((score - means.mean()) ** 2, weights=batches.sum(axis=0))
    return Measured(means.mean(), means.std(ddof=1) / math.sqrt(len(means))), math.sqrt(variance)


@dataclass(frozen=True)
class Giveaway:
    """How the jumps round one cloak differ from plain ones, at one interval between frames.

    ``jumps`` reveal it with the chance ``POWER``. If none were seen to, it is a lower bound.
    """

    excess_score: Measured
    jumps: Measured

    @classmethod
    def of(cls, plain: Counts, cloaked: Counts) -> "Giveaway":
        """Learn scores from half of the counts [batch][start][outcome], and try the others."""
        half = len(plain) // 2
        score = scores(plain[:half].sum(axis=0), cloaked[:half].sum(axis=0))
        (low, scatter), (high, own_scatter) = (
            _mean_score(score, each[half:]) for each in (plain, cloaked)
        )
        excess = high - low
        needed = special.ndtri(1 - FALSE_ALARM_RATE) * scatter + special.ndtri(POWER) * own_scatter
        if not exceeds(excess, 0):
            most = max(excess.value, 0) + SIGMAS * excess.error
            return cls(excess, Measured((needed / most) ** 2, math.inf))
        jumps = (needed / excess.value) ** 2
        return cls(excess, Measured(jumps, 2 * jumps * excess.error / excess.value))

    def __str__(self) -> str:
        rounded = f"{float(f'{self.jumps.value:.2g}'):,.0f}"
        if math.isinf(self.jumps.error):
            return f"not seen; over {rounded}"
        return f"{rounded} ± {self.jumps.error / self.jumps.value:.0%}"


@dataclass(frozen=True)
class TrackedCloaks(Statements):
    """The jumps that reveal each cloak, and how it changes the law of one jump."""

    giveaways: dict[str, dict[float, Giveaway]]  # by cloak, and then by the interval
    differences: dict[str, Measured]  # the largest outside R2, as a part of the plain peak

    @property
    def findings(self) -> list[tuple[str, str, Finding]]:
        rule = (
            f"Outside R2, the law of one jump is within {_EXACT:g} of the plain peak, and the "
            f"paths' score is within {SIGMAS} standard errors of the plain one."
        )
        found = []
        for name, by_interval in self.giveaways.items():
            excesses = [each.excess_score for each in by_interval.values()]
            is_seen = any(exceeds(excess, 0) for excess in excesses)
            holds = False if is_seen else within(self.differences[name], _EXACT)
            shown = {"difference in one jump": self.differences[name], "score": excesses[0]}
            found.append((f"A tracker cannot see the cloak: {name}", rule, Finding(holds, shown)))
        return found

    def table(self) -> list[list[str]]:
        """Return for each cloak the difference in one jump, and the jumps that reveal it."""
        intervals = next(iter(self.giveaways.values()))
        rows = [["Cloak", "Difference", *(f"Jumps of {each:g}" for each in intervals)]]
        for name, own in self.giveaways.items():
            rows.append([name, str(self.differences[name]), *map(str, own.values())])
        return rows


def examine(runner: Runner) -> TrackedCloaks:
    """Track particles round each cloak, and solve for one jump beside it. Collective."""
    intervals = runner.sizes.designs.tracked_intervals
    plain = {interval: _batches(runner, PLAIN, interval, 0) for interval in intervals}
    giveaways = {
        name: {each: Giveaway.of(plain[each], _batches(runner, cloak, each, 1)) for each in plain}
        for name, cloak in CLOAKS.items()
    }
    rough, fine = (pictured(runner, each)[1] for each in (10 * _TOLERANCE, _TOLERANCE))
    differences = {
        name: Measured(*(np.nanmax(np.abs(each)) for each in (own, own - rough[name])))
        for name, own in fine.items()
    }
    return TrackedCloaks(giveaways, differences)


def _batches(runner: Runner, cloak: Changes, interval: float, stream: int) -> Counts:
    """Return the counts of jumps in the paper's experiment, for independent batches of paths."""
    frames = round(_DURATION / interval) + 1
    count = max(runner.sizes.designs.tracked_frames // frames // _BATCHES, 1)
    seeds = range(stream * _BATCHES, (stream + 1) * _BATCHES)
    runs = (runner.paths(cloak | {"particles.seed": s}, count, interval, frames) for s in seeds)
    return np.array([counted_jumps(run.positions, interval) for run in runs])


def _one_jump(cloak: Changes, tolerance: float) -> Changes:
    source = {"source.kind": "point", "source.position": START.tolist()}
    return cloak | source | {"output.times": [ONE_JUMP], "fem.tolerance": tolerance}


def pictured(runner: Runner, tolerance: float = _TOLERANCE) -> tuple[Array, dict[str, Array]]:
    """Return a grid's ticks, and on it how each cloak changes the law of one jump outside R2.

    The change is a part of the plain law's peak, as [y][x].
    """
    ticks = np.linspace(-0.495, 0.495, 100)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    is_seen = np.linalg.norm(points, axis=-1) > RIM

    def law(cloak: Changes) -> Array:
        density = np.full(is_seen.shape, np.nan)
        fem = runner.fem(_one_jump(cloak, tolerance))
        density[is_seen] = fem.density_at(points[is_seen], ONE_JUMP)
        return density

    plain = law(PLAIN)
    return ticks, {name: (law(each) - plain) / np.nanmax(plain) for name, each in CLOAKS.items()}


def checks(runner: Runner) -> Iterator[Check]:
    """Yield the checks that particles agree with the elements on one jump beside each cloak."""
    for name, cloak in CLOAKS.items():
        changes = _one_jump(cloak, _TOLERANCE)
        run = runner.run("simulate", changes)
        assert run.particles
        agreement = judge(run.case, runner.fem(changes), run.particles)
        yield agreement_check(f"The methods agree on one jump beside a cloak: {name}", agreement)
