"""Solve any medium, on a mesh that follows its edges, is graded at its corners, and adapts.

Start at ``general_medium`` for the coefficients and the facet terms, and at
``adaptive_refinement`` for the sequence of meshes, which ``meshing`` makes.
"""
