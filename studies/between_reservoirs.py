"""The paper's cloak between two reservoirs, under each form: steady, and on the way there."""

from study import Study

import fpcloak as fp
from fpcloak.report.terminal import aligned
from fpcloak.validation.between_reservoirs import examine, pictured
from fpcloak.validation.figures import held_figure
from fpcloak.validation.runner import SIZES, Runner

study = Study("between_reservoirs", __doc__)
# `fpcloak validate` has the same section, so the cases and the rules are in the package.
runner = Runner(study.output, SIZES[study.size], {})
held, fluxes = examine(runner), pictured(runner)

if fp.is_root():
    print(aligned(held.table()), "", held, "", sep="\n")
    study.save(held_figure(fluxes), "reservoirs")
    study.record(held.as_json())
