"""A cloak of materials that exist: two shells round a disc, and a graded field round a diamond."""

from study import Study

import fpcloak as fp
from fpcloak.report.terminal import aligned
from fpcloak.validation.buildable import IsotropicDesigns
from fpcloak.validation.figures import buildable_figure
from fpcloak.validation.runner import SIZES, Runner

study = Study("buildable_cloak", __doc__)
# `fpcloak validate` has the same section, so the cases are in the package.
builder = IsotropicDesigns(Runner(study.output, SIZES[study.size], {}))
cloaks, compared = builder.examine(), builder.compared()

if fp.is_root():
    for heading, rows in cloaks.tables():
        print(heading, aligned(rows), "", sep="\n")
    study.save(buildable_figure(compared), "buildable")
    study.record(cloaks.as_json())
