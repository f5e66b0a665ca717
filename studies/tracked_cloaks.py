"""How many tracked jumps reveal a cloak to an observer who sees only what is outside it."""

from study import Study

import fpcloak as fp
from fpcloak.report.terminal import aligned
from fpcloak.validation.figures import tracked_figure
from fpcloak.validation.runner import SIZES, Runner
from fpcloak.validation.tracked_cloaks import START, examine, pictured

study = Study("tracked_cloaks", __doc__)
# `fpcloak validate` has the same section, so the cases and the rules are in the package.
runner = Runner(study.output, SIZES[study.size], {})
tracked, laws = examine(runner), pictured(runner)

if fp.is_root():
    print(aligned(tracked.table()), tracked, "", sep="\n\n")
    study.save(tracked_figure(START, *laws), "tracked")
    study.record(tracked.as_json())
