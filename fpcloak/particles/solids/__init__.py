"""This package runs the ``adaptive`` scheme among the solids of a 3D medium. Start at ``kernel``.

A particle finds the nearest faces in trees of their triangles, and takes one of the ``steps``.
``tracing`` follows each step through the faces that it meets.
"""
