"""Python tabulates a general medium as arrays once, and kernels read them at each step.

``coefficient_lookup`` reads the ``coefficient_table``, and ``distance_query`` the ``edge_table``
through an ``edge_view``. Rows have named fields, for one particle or a pack: ``edge.zones[1]``.
"""
