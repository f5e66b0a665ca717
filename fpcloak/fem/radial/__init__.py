"""Solve radial cloaks, on cells that follow their circles exactly, down to a singular ring.

Start at ``radial_medium`` for the coefficients, and at ``layered_mesh`` for the cells.
"""
