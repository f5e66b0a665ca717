"""Give what the refinements of a general medium share in every dimension."""

import numpy as np

from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.model.fields.scalars import place

# The quadrature points of a longer cell may all miss a feature.
_MOST_WIDTHS_PER_CELL = 12.0


class GeneralRefinement(Refinement):
    """This refinement serves a general medium, and warns of features that it misses."""

    def caveats(self, domain: MeshDomain) -> list[str]:
        """Return a warning for each formula with a feature far narrower than its cell."""
        case, warnings = domain.scaled.case, []
        for feature in case.general.features:
            if not len(peaks := feature.peaks):
                continue
            mine, cell, _ = locate(domain, peaks.points)
            spans = np.zeros(len(peaks))
            spans[mine] = np.ptp(domain.cells.corners[cell], axis=1).max(axis=1)
            spans = domain.total(spans) / peaks.widths
            if spans.max() > _MOST_WIDTHS_PER_CELL:
                worst, length = spans.argmax(), case.box.length_scale
                where = place(case.box.to_case(peaks.points[worst]))
                warnings.append(
                    f"The mesh is too coarse for a feature of {feature.key} at "
                    f"{where}, about {peaks.widths[worst] * length:.0e} "
                    "wide, so the error may far exceed its estimate. Raise fem.max_unknowns, and "
                    "remove or refine fem.mesh and fem.mesh_size."
                )
        return warnings
