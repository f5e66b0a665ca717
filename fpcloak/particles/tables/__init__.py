"""A general medium as arrays. Python builds them once, and kernels read them at each step.

``coefficient_lookup`` reads the ``coefficient_table``, and ``distance_query`` the ``edge_table``.
The rows of those and of the ``corner_table`` have named fields: ``edges[index].zones[1]``.
"""
