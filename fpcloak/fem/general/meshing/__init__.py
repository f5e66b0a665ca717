"""Meshes of a general medium. In 2D: ``outlines`` → ``first_mesh`` → ``adaptive_mesh`` →
``mesh_to_cells``. In 1D: ``line_mesh``. In 3D: ``solid_mesh``.
"""
