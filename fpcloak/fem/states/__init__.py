"""The linear system of a case with states, resetting or a medium that changes, on one mesh.

Start at ``systems.py``, which gives the system of ``system.py`` for any time. Each state is one of
its ``blocks``, and ``switching`` moves mass between them at the quadrature points.
"""
