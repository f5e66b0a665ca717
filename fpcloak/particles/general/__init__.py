"""The ``adaptive`` scheme in any medium. Start at ``step``, which looks at the ``surroundings`` and
takes an exit from an ellipse or one of the ``…_hops``.

``walk_kernel`` repeats it: by ``vector_walk`` away from edges, and by ``scalar_walk`` near them.
"""
