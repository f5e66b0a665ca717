"""Long-time transport with states or over a period, from the matrices of a mesh or a grid alone.

Start at ``coefficients``. A ``cycle`` is one period, cut into the ``time_steps`` of a collocation.
"""
