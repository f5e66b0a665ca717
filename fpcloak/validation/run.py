"""``fpcloak validate`` runs every claim and check, and writes the page and its JSON."""

import json
import time
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Unpack

from fpcloak import api
from fpcloak.errors import InputError
from fpcloak.report.figures import plots_of
from fpcloak.report.pages import filled, save_page
from fpcloak.report.plots import all_printed
from fpcloak.report.style import embedded
from fpcloak.report.terminal import aligned
from fpcloak.results.directory import REPORT, locked
from fpcloak.runtime.files import atomic
from fpcloak.runtime.mpi import on_root
from fpcloak.runtime.progress import progress_bar
from fpcloak.runtime.provenance import provenance
from fpcloak.validation import (
    between_reservoirs,
    buildable,
    changing_cloaks,
    closed_forms,
    designs,
    estimates,
    figures,
    open_questions,
    tracked_cloaks,
)
from fpcloak.validation import solver_checks as checks
from fpcloak.validation.claims import CLAIMS, REGULARISED, Claim
from fpcloak.validation.estimates import ClosedForm
from fpcloak.validation.evidence import SIGMAS, Finding
from fpcloak.validation.runner import SIZES, Changes, Runner
from fpcloak.validation.solver_checks import Check
from fpcloak.validation.subjects import TIMES, Equation, Published

FORMAT = 1
RECORD = "validation.json"


@dataclass(frozen=True)
class Validation:
    """The findings and checks of one run of ``fpcloak validate``."""

    size: str
    claims: list[tuple[Claim, dict[str, Finding]]]
    survey: open_questions.Measurements
    workshop: buildable.BuildableCloaks
    held: between_reservoirs.HeldCloaks
    changing: changing_cloaks.ChangingCloaks
    tracked: tracked_cloaks.TrackedCloaks
    closed_forms: dict[str, list[ClosedForm]]  # by topic
    cloak_checks: list[Check]
    provenance: dict[str, Any]

    @property
    def checks(self) -> list[Check]:
        """Return every check: those on cloaks, and then those against closed forms."""
        forms = chain.from_iterable(self.closed_forms.values())
        return self.cloak_checks + [check for form in forms for check in form.checks]

    @property
    def passed(self) -> bool:
        """Return whether all the solvers' checks pass. A claim that does not hold is no failure."""
        return all(check.passed for check in self.checks)

    def as_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "size": self.size,
            "passed": self.passed,
            "claims": [
                {"claim": claim.statement, "rule": claim.rule}
                | {name.replace(" ", "_"): found.as_json() for name, found in findings.items()}
                for claim, findings in self.claims
            ],
            "open_questions": self.survey.as_json(),
            "buildable_cloaks": self.workshop.as_json(),
            "between_reservoirs": self.held.as_json(),
            "changing_cloaks": self.changing.as_json(),
            "tracked_cloaks": self.tracked.as_json(),
            "closed_forms": {
                topic: [form.as_json() for form in forms]
                for topic, forms in self.closed_forms.items()
            },
            "checks": [
                {
                    key: getattr(check, key)
                    for key in ("name", "quantity", "value", "bounds", "passed")
                }
                for check in self.checks
            ],
            "provenance": self.provenance,
        }

    def __str__(self) -> str:
        rows = [["", *self.claims[0][1]]]
        rows += [[c.statement, *map(str, found.values())] for c, found in self.claims]
        failed = [check for check in self.checks if not check.passed]
        lines = [f"FAILED: {c.name}: {c.quantity} = {c.value:.3g}, not {c.bounds}" for c in failed]
        tally = f"{len(self.checks) - len(failed)} of {len(self.checks)} solver checks pass."
        questions = ["Its open questions", str(self.survey), ""]
        questions += ["Cloaks that can be built", aligned(self.workshop.tables()[0][1]), ""]
        questions += ["The cloak between two reservoirs", str(self.held), ""]
        questions += ["Cloaks with states and time", str(self.changing), ""]
        questions += ["Cloaks before a tracker", aligned(self.tracked.table()), ""]
        exact = ["Closed forms", aligned(self._tallies_by_topic()), ""]
        claims = ["The paper's claims", aligned(rows), ""]
        return "\n".join([*claims, *questions, *exact, *lines, tally])

    def _tallies_by_topic(self) -> list[list[str]]:
        rows = []
        for topic, forms in self.closed_forms.items():
            passed = [check.passed for form in forms for check in form.checks]
            rows.append([topic, f"{sum(passed)} of {len(passed)} checks pass"])
        return rows


def validate(output: Path, size: str = "quick", **options: Unpack[api.Options]) -> Validation:
    """Run every claim and check, and write the page and its JSON in ``output``. Collective."""
    start, runner = time.perf_counter(), Runner(output, SIZES[size], options)
    subjects = (Equation(runner), Published(runner))
    groups: tuple[Any, ...] = (
        *checks.GROUPS,
        open_questions.design_checks,
        between_reservoirs.checks,
        changing_cloaks.checks,
        tracked_cloaks.checks,
    )
    total = len(CLAIMS) + len(groups) + 3
    claims: list[tuple[Claim, dict[str, Finding]]] = []
    results: list[Check] = []
    with ExitStack() as stack:

        def claim_directory() -> None:
            stack.enter_context(locked(output))
            _refuse_other_results(output, size, options.get("overwrite", False))
            runner.begin()

        on_root(runner.comm, claim_directory)
        with progress_bar(
            "validation", options.get("progress", False) and runner.comm.rank == 0
        ) as tell:
            for claim in CLAIMS:
                claims.append((claim, {each.name: claim.examine(each) for each in subjects}))
                tell(len(claims), total)
            for done, group in enumerate(groups, len(CLAIMS) + 1):
                results += group(runner)
                tell(done, total)
            exact = {topic: list(forms(runner)) for topic, forms in closed_forms.TOPICS.items()}
            tell(total - 2, total)
            survey = open_questions.examine(runner)
            held = between_reservoirs.examine(runner)
            changing = changing_cloaks.examine(runner)
            tracked = tracked_cloaks.examine(runner)
            tell(total - 1, total)
            builder = buildable.IsotropicDesigns(runner)
            workshop, built = builder.examine(), builder.compared()
            results += builder.checks()
            tell(total, total)
        pictured = designs.DesignRuns(runner).pictured()
        fluxes = between_reservoirs.pictured(runner)
        flashes = changing_cloaks.pictured(runner)
        one_jump = tracked_cloaks.pictured(runner)
        ito = runner.run("compare", TIMES)
        shown: dict[str, Changes] = {
            "Itô": {},
            "Stratonovich": {"dynamics.form": "stratonovich"},
            "anti-Itô": {"dynamics.form": "anti-ito"},
            "Itô, ε = 0.2": REGULARISED,
        }
        schemes = {
            name: (runner.run("solve", TIMES | case), *(each.result(case) for each in subjects))
            for name, case in shown.items()
        }
        errors = {degree: checks.mesh_errors(runner, degree) for degree in checks.DEGREES}
        origin = provenance(runner.comm.size) | {
            "code": runner.code,
            "threads": ito.provenance["threads"],
            "seeds": "0, and 1 for the free runs",
            "seconds": round(time.perf_counter() - start),
        }
        validation = Validation(
            size, claims, survey, workshop, held, changing, tracked, exact, results, origin
        )

        def write() -> None:
            with atomic(output / RECORD) as scratch:
                scratch.write_text(json.dumps(validation.as_json(), indent=1))
            page = filled(
                "validation.html",
                validation=validation,
                sizes=runner.sizes,
                sigmas=SIGMAS,
                standard_errors=estimates.STANDARD_ERRORS,
                fit_accuracy=estimates.FIT_ACCURACY,
                schemes=embedded(figures.schemes_figure(schemes)),
                convergence=embedded(figures.convergence_figure(checks.MESH_SIZES, errors)),
                designs=embedded(figures.designs_figure(*pictured)),
                buildable=embedded(figures.buildable_figure(built)),
                held=embedded(figures.held_figure(fluxes)),
                switched=embedded(figures.switched_figure(changing_cloaks.DELAYS, flashes)),
                tracked=embedded(figures.tracked_figure(tracked_cloaks.START, *one_jump)),
                ito=all_printed(plots_of(ito)).values(),
            )
            save_page(output / REPORT, page)
            runner.finish()

        on_root(runner.comm, write)
    return validation


def _refuse_other_results(output: Path, size: str, overwrite: bool) -> None:
    """Refuse a directory with a report of another kind or size, unless ``overwrite`` is set."""
    if overwrite or not any((output / name).exists() for name in (RECORD, REPORT)):
        return
    try:
        same = json.loads((output / RECORD).read_text())["size"] == size
    except (OSError, KeyError, TypeError, ValueError):
        same = False
    if not same:
        raise InputError(
            f"{output} holds a report that is not of a {size} validation. "
            "Choose another directory, or pass --overwrite."
        )
