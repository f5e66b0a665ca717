"""The warnings about a case itself. No verdict can give them, since both solvers share the case."""

from collections.abc import Collection, Sequence

from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.report.function_names import function_warnings
from fpcloak.report.idle_changes import late_stage_warnings
from fpcloak.report.idle_keys import idle_warnings
from fpcloak.report.image_wording import staircase_warnings
from fpcloak.report.map_wording import reading_warnings
from fpcloak.report.surface_wording import surface_warnings
from fpcloak.report.unstated import is_about_a_default, unstated_warnings


def case_warnings(
    case: Case, *, used_elsewhere: Collection[str] = (), has_reservoirs: bool = False
) -> list[str]:
    """Return every warning about the case that needs no solve. It is not collective.

    ``used_elsewhere`` names the parameters that act outside the case, as in a fit's delay.
    ``has_reservoirs`` says that the case is a sample that ``transport`` puts between two.
    """
    return [
        *unstated_warnings(case, has_reservoirs),
        *reading_warnings(case),
        *surface_warnings(case),
        *staircase_warnings(case),
        *function_warnings(case),
        *idle_warnings(case, used_elsewhere),
        *late_stage_warnings(case),
    ]


def warnings_before_a_run(case: Case) -> list[str]:
    """Return the warnings of a case that is only shown, with what a solve would refuse in it."""
    try:
        case.check_walls()
        case.check_source()
    except InputError as error:
        return [f"Only transport can run this case. {error}", *case_warnings(case)]
    return case_warnings(case)


def restated_warnings(
    stored: Sequence[str], case: Case, has_reservoirs: bool = False
) -> tuple[str, ...]:
    """Return a stored result's warnings for an equal case, which may state more keys or fewer."""
    lasting = (text for text in stored if not is_about_a_default(text))
    return (*unstated_warnings(case, has_reservoirs), *lasting)
