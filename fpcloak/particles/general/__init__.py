"""This package runs the ``adaptive`` scheme in any medium. Start at ``walk_kernel``.

Packs of particles look at their ``surroundings``, and take ``bulk_steps`` or ``departures`` from
edges. ``scalar_walk`` has all that is rare.
"""
