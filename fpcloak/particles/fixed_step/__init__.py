"""``paper`` and the underdamped schemes take steps of a fixed dt. Start at ``updates``.

``radial_kernel`` runs them in vector lanes, and ``general_kernel`` by ``tracing`` through edges.
"""
