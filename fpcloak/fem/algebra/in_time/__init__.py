"""Solve  d(M u)/dt + K u = f  where K, M and f change in time, knowing only ``LinearSystem``.

Start at ``piecewise.evolve_in_time``. A constant span is one Krylov evolution. In a driven one the
system is interpolated in time (``interpolation``), projected on a few dozen directions
(``reduced``), and stepped by Radau's method (``radau``) until more directions change nothing
(``driven``). A period becomes one small matrix, whose powers give all later ones (``periodic``).
"""
