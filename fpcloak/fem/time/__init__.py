"""Solve a case that has stages, formulas of t or moving bounds.

``schedules`` turns its timetable into what ``algebra.in_time`` solves, and ``curves`` tabulates the
result; neither knows of meshes. ``mesh_systems`` gives the systems on a mesh, and ``moving_bounds``
those on a line whose ends move. Start at ``solving``.
"""
