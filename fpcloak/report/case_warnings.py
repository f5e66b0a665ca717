"""The warnings about a case itself. No verdict can give them, since both solvers share the case."""

from fpcloak.model.case import Case
from fpcloak.report.map_wording import reading_warnings


def case_warnings(case: Case) -> list[str]:
    """Return every warning about the case that needs no solve. It is not collective."""
    return reading_warnings(case)
