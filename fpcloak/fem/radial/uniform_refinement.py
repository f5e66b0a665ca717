"""Choose the meshes on which a radial medium is solved in turn, each finer throughout."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.radial.layered_mesh import generate
from fpcloak.fem.radial.msh_reader import read_mesh
from fpcloak.fem.radial.polar_cells import CurvedMesh
from fpcloak.fem.radial.radial_medium import MediumWithShells


class RadialRefinement(Refinement):
    """This refinement serves a radial medium, on the built-in mesh or the user's own."""

    medium: MediumWithShells

    def _mesh(self, sizing: Sizing) -> CurvedMesh:
        if self.settings.mesh is None:
            return generate(self.medium.cloak, sizing)
        return read_mesh(Path(self.settings.mesh), self.scaled)

    def _mesh_error(self, changes: Sequence[Array], degree: int) -> Array:
        if degree == 1 or self.settings.mesh is None:
            return super()._mesh_error(changes, degree)
        # A mesh that is not graded at the ring converges only as a power of the degree.
        before = changes[-2] if len(changes) > 1 else 0 * changes[-1]
        ratio = np.where(before > 0, changes[-1] / np.where(before > 0, before, 1), 0.75)
        return changes[-1] * np.clip(1.5 * ratio / np.maximum(1 - ratio, 1e-3), 1, degree)

    def caveats(self, domain: MeshDomain) -> list[str]:
        cloak, cells = self.medium.cloak, domain.cells
        if cloak.cut_shell < 0 or self.settings.mesh is None:
            return []
        depths = cells.depths[cells.shell == cloak.cut_shell]
        shallowest = min(domain.comm.allgather(depths[depths > 0].min(initial=math.inf)))
        if shallowest <= 100 * max(cloak.cut_depth, 1e-11):
            return []
        wanted = cloak.cut_depth * self.scaled.case.box.length_scale
        return [
            f"fem.mesh is not graded towards the ring, where this form has structure down to a "
            f"depth of {wanted:.0e}, so the error may exceed its estimate. 'fpcloak mesh' "
            "writes a graded one."
        ]
