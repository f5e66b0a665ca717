"""Mesh a general medium.

In 2D the steps are ``outlines`` → ``first_mesh`` → ``adaptive_mesh`` → ``mesh_to_cells``.
``line_mesh`` serves 1D, and ``solid_mesh`` 3D, through ``ball_mesh`` or the package ``solids``.
"""
