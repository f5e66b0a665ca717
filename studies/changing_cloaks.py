"""A cloak that is switched on and off, and cloaks for particles that bind or are reset."""

from study import Study

import fpcloak as fp
from fpcloak.report.terminal import aligned
from fpcloak.validation.changing_cloaks import DELAYS, examine, pictured
from fpcloak.validation.figures import switched_figure
from fpcloak.validation.runner import SIZES, Runner

study = Study("changing_cloaks", __doc__)
# `fpcloak validate` has the same section, so the cases and the rules are in the package.
runner = Runner(study.output, SIZES[study.size], {})
changing, fluxes = examine(runner), pictured(runner)

if fp.is_root():
    print(*map(aligned, changing.tables()), changing, "", sep="\n\n")
    study.save(switched_figure(DELAYS, fluxes), "switched")
    study.record(changing.as_json())
