"""Why Itô cloaks, and whether a diamond can: six designs side by side, and what each costs."""

from study import Study

import fpcloak as fp
from fpcloak.report.terminal import aligned
from fpcloak.validation.designs import DesignRuns
from fpcloak.validation.figures import designs_figure
from fpcloak.validation.open_questions import examine
from fpcloak.validation.runner import SIZES, Runner

study = Study("open_questions", __doc__)
# `fpcloak validate` has the same section, so the cases and the rules are in the package.
runner = Runner(study.output, SIZES[study.size], {})
survey, pictured = examine(runner), DesignRuns(runner).pictured()

if fp.is_root():
    for heading, rows in survey.tables():
        print(heading, aligned(rows), "", sep="\n")
    print("Answers", survey, "", sep="\n")
    study.save(designs_figure(*pictured), "designs")
    study.record(survey.as_json())
