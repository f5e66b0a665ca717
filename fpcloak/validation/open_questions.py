"""The paper leaves two questions open: why Itô cloaks, and whether a diamond can.

``examine`` measures every design and what it costs. Each answer is then decided by its rule.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from fpcloak.comparison.verdict import FALSE_ALARM_RATE
from fpcloak.report.terminal import aligned
from fpcloak.validation.claims import INERTIA, SEALED
from fpcloak.validation.designs import (
    ALIGNED,
    BLOCKS,
    CONVEX,
    DESIGNS,
    LEAK_TIME,
    PAPER_SCHEME,
    PUBLISHED,
    TRACE,
    TURNED_EPSILON,
    DesignRuns,
    Reading,
    turned,
)
from fpcloak.validation.evidence import Finding, Measured, all_of, exceeds, negated, within
from fpcloak.validation.runner import Changes, Runner
from fpcloak.validation.solver_checks import Check, agreement_check

ELEMENTS, PARTICLES, PAPER = "elements", "particles", "paper's scheme"
POINT, ALONG, ACROSS = "point source", "drift along y", "drift along x"
SETTINGS: dict[str, Changes] = {
    POINT: {"source.kind": "point", "source.position": [0.2, 0.45], "fem.small_fractions": False},
    ALONG: {"medium.drift": [0.0, -1.0]},
    ACROSS: {"medium.drift": [1.0, 0.0]},
}
EXACT, NEARLY_SEALED = 1e-4, 0.01


type Table = tuple[str, list[list[str]]]


@dataclass(frozen=True)
class Measurements:
    """The measurements of all designs, from which the open questions are answered."""

    designs: dict[str, dict[str, Reading]]  # design → method
    settings: dict[str, dict[str, Reading]]  # design → setting, by elements
    turned: dict[int, Reading]  # degrees, by elements
    anisotropy: dict[int, dict[str, Reading]]  # bound → method
    inertia: dict[str, Reading]  # design, by particles
    agreement: dict[str, dict[str, str]]  # design → scheme

    @property
    def answers(self) -> list[tuple["Answer", Finding]]:
        return [(answer, answer.decide(self)) for answer in ANSWERS]

    def tables(self) -> list[Table]:
        side_by_side = [["Itô cloak", "Method", *_HEADINGS, "Against the elements"]]
        for name, methods in self.designs.items():
            for method, reading in methods.items():
                if method == ELEMENTS:
                    side_by_side.append([name, method, *_cells(reading), ""])
                else:
                    side_by_side.append(["", method, *_cells(reading), self._verdict(name, method)])
        settings = [["Itô cloak", "Setting", *_HEADINGS[:2]]] + [
            [name if setting == POINT else "", setting, *_cells(reading)[:2]]
            for name, readings in self.settings.items()
            for setting, reading in readings.items()
        ]
        turns = [["Turned by", *_HEADINGS[:2]]]
        turns += [[f"{angle}°", *_cells(reading)[:2]] for angle, reading in self.turned.items()]
        bounds = [["Bound", *_HEADINGS, "The same by particles"]] + [
            [str(bound), *_cells(by[ELEMENTS]), str(by[PARTICLES].leak)]
            for bound, by in self.anisotropy.items()
        ]
        inertia = [["Itô cloak", *_HEADINGS]]
        inertia += [[name, *_cells(reading)] for name, reading in self.inertia.items()]
        return [
            ("Side by side", side_by_side),
            ("A point source, or a drift of D0/L, by elements", settings),
            (f"The aligned cloak with ε = {TURNED_EPSILON}, turned, by elements", turns),
            ("The convex diamond against the bound on its anisotropy", bounds),
            (f"Inertia, m = {INERTIA['dynamics.mass']}, by particles", inertia),
        ]

    def _verdict(self, design: str, scheme: str) -> str:
        """Return the verdict that stands beside a leak, and say if that leak had no part in it."""
        verdict = self.agreement[design][scheme]
        elements_have_a_leak = self.designs[design][ELEMENTS].leak is not None
        return verdict if elements_have_a_leak else f"{verdict} (leak not compared)"

    def as_json(self) -> dict[str, Any]:
        answers = [
            {"answer": answer.statement, "rule": answer.rule} | finding.as_json()
            for answer, finding in self.answers
        ]
        return {"answers": answers} | asdict(self)

    def __str__(self) -> str:
        return aligned([[answer.statement, found.verdict] for answer, found in self.answers])


_HEADINGS = ["Mismatch", "Lag", "In the core", f"Ever in it by t = {LEAK_TIME:g}"]


def _cells(reading: Reading) -> list[str]:
    return ["" if measured is None else str(measured) for measured in vars(reading).values()]


def examine(runner: Runner) -> Measurements:
    """Measure each design by both methods, and what its settings and inertia cost. Collective."""
    runs, sizes = DesignRuns(runner), runner.sizes.designs
    schemes = {PARTICLES: {}, PAPER: PAPER_SCHEME}
    costed = {name: DESIGNS[name] for name in sizes.costed or DESIGNS if name != BLOCKS}
    bounded = {bound: DESIGNS[CONVEX] | {"cloak.anisotropy": bound} for bound in sizes.anisotropies}
    return Measurements(
        designs={
            name: {ELEMENTS: runs.with_leak(design)}
            | {method: runs.by_particles(design | keys) for method, keys in schemes.items()}
            for name, design in DESIGNS.items()
        },
        settings={
            name: {setting: runs.by_elements(design | keys) for setting, keys in SETTINGS.items()}
            for name, design in costed.items()
        },
        turned={angle: runs.by_elements(turned(angle)) for angle in sizes.angles},
        anisotropy={
            bound: {ELEMENTS: runs.with_leak(design), PARTICLES: runs.by_particles(design)}
            for bound, design in bounded.items()
        },
        inertia={
            name: runs.by_particles(design | INERTIA)
            for name, design in costed.items()
            if name in (PUBLISHED, ALIGNED, CONVEX)
        },
        agreement={
            name: {
                method: runs.agreement(design | keys, design).verdict
                for method, keys in schemes.items()
            }
            for name, design in DESIGNS.items()
        },
    )


def design_checks(runner: Runner) -> Iterator[Check]:
    """Yield the solvers' checks on the designs: exact cloaks, agreement and a negative control.

    Neither solver is told that an exact cloak gives the free solution, so that tests both.
    """
    runs, tolerance = DesignRuns(runner), runner.sizes.designs.fem_tolerance
    exact = {f"The {name}": DESIGNS[name] for name in (ALIGNED, CONVEX)}
    for name, design in (exact | {"The aligned clock, written as formulas,": turned(0)}).items():
        error = runs.by_elements(design).mismatch.value
        yield Check(f"{name} gives the free solution", "largest error of Π", error, high=tolerance)
    for name, design in DESIGNS.items():
        if name != PUBLISHED:
            yield agreement_check(f"The methods agree: {name}", runs.agreement(design))
    p_value = runs.agreement(DESIGNS[ALIGNED], DESIGNS[PUBLISHED]).p_value
    name = "Negative control: particles under a clock disagree with the equation without it"
    yield Check(name, "p", p_value, high=FALSE_ALARM_RATE)


@dataclass(frozen=True)
class Answer:
    """A statement on an open question, the rule that decides it, and the function that does so."""

    statement: str
    rule: str
    decide: Callable[[Measurements], Finding]


def _leak(reading: Reading) -> Measured:
    assert reading.leak is not None
    return reading.leak


def _exact_and_sealed(name: str, limit: float) -> Callable[[Measurements], Finding]:
    """Return the test of whether a design is exact, and leaks less than ``limit``."""

    def decide(survey: Measurements) -> Finding:
        readings = survey.designs[name]
        elements, counted = readings[ELEMENTS], _leak(readings[PARTICLES])
        shown = {"mismatch": elements.mismatch, "leak by particles": counted}
        holds = all_of(within(elements.mismatch, EXACT), negated(exceeds(counted, limit)))
        if elements.leak is not None:
            shown["leak by elements"] = elements.leak
            holds = all_of(holds, within(elements.leak, limit))
        return Finding(holds, shown)

    return decide


def _trace_is_on_time(survey: Measurements) -> Finding:
    """Decide whether the trace clock removes the lag and four fifths of the mismatch."""
    trace, published = (survey.designs[name][ELEMENTS] for name in (TRACE, PUBLISHED))
    holds = all_of(within(trace.lag, EXACT), within(trace.mismatch, published.mismatch.value / 5))
    shown = {"lag": trace.lag, "mismatch": trace.mismatch, "published": published.mismatch}
    return Finding(holds, shown)


def _blocks_cloak(survey: Measurements) -> Finding:
    """Decide whether the diamond of blocks has a smaller mismatch than the paper's cloak."""
    blocks, published = (survey.designs[name][ELEMENTS].mismatch for name in (BLOCKS, PUBLISHED))
    return Finding(within(blocks, published.value), {"mismatch": blocks, "published": published})


def _exact_under(setting: str) -> Callable[[Measurements], Finding]:
    """Return the test of whether the aligned cloak is exact in a setting."""

    def decide(survey: Measurements) -> Finding:
        reading = survey.settings[ALIGNED][setting]
        shown = {"mismatch": reading.mismatch, "lag": reading.lag}
        return Finding(within(reading.mismatch, EXACT), shown)

    return decide


def _exact_when_turned(survey: Measurements) -> Finding:
    """Decide whether the aligned cloak is exact at every angle."""
    shown = {f"mismatch at {angle}°": each.mismatch for angle, each in survey.turned.items()}
    return Finding(all_of(*(within(mismatch, EXACT) for mismatch in shown.values())), shown)


def _anisotropy_seals(survey: Measurements) -> Finding:
    """Decide whether the leak falls with each rise of the bound on the anisotropy."""
    leaks = {f"leak at {bound}": _leak(by[ELEMENTS]) for bound, by in survey.anisotropy.items()}
    ordered = list(leaks.values())
    return Finding(all_of(*map(exceeds, ordered, ordered[1:])), leaks)


def _sealed(readings: dict[str, Reading]) -> Finding:
    """Decide whether the aligned cloak's leak in these readings stays within ``SEALED``."""
    leak = _leak(readings[ALIGNED])
    shown = {"leak": leak, "published": _leak(readings[PUBLISHED])}
    return Finding(negated(exceeds(leak, SEALED)), shown)


_IS_EXACT, _IS_SEALED = f"The mismatch is under {EXACT:g}", f"The leak is under {SEALED:.1%}."

ANSWERS = (
    Answer(
        "The aligned clock makes the paper's cloak exact, and keeps it sealed",
        f"{_IS_EXACT}, and the leak under {SEALED:.1%}.",
        _exact_and_sealed(ALIGNED, SEALED),
    ),
    Answer(
        "The trace clock removes the lag and most of the mismatch",
        f"The lag is under {EXACT:g}, and the mismatch under a fifth of the published cloak's.",
        _trace_is_on_time,
    ),
    Answer(
        "A diamond of blocks cloaks under Itô",
        "Its mismatch is under that of the published cloak.",
        _blocks_cloak,
    ),
    Answer(
        "A convex potential cloaks the same diamond",
        f"{_IS_EXACT}, and the leak under {NEARLY_SEALED:.0%}.",
        _exact_and_sealed(CONVEX, NEARLY_SEALED),
    ),
    Answer("Its leak falls as more anisotropy is allowed", "At each step.", _anisotropy_seals),
    Answer("The aligned cloak is exact for a point source", f"{_IS_EXACT}.", _exact_under(POINT)),
    Answer("It is exact when turned", f"{_IS_EXACT} at each angle.", _exact_when_turned),
    Answer("It is exact under a drift along y", f"{_IS_EXACT}.", _exact_under(ALONG)),
    Answer("It stays sealed with inertia", _IS_SEALED, lambda survey: _sealed(survey.inertia)),
    Answer(
        "It stays sealed under the paper's scheme",
        _IS_SEALED,
        lambda survey: _sealed({name: by[PAPER] for name, by in survey.designs.items()}),
    ),
)
