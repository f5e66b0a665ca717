"""Solve  M du/dt + K u = f  for all times at once. Start at ``system``, and then ``evolution``.

An evolution builds a ``krylov`` space from a system's ``resolvents``. These modules know nothing of
a case, or of PETSc. The rest are the solvers that a mesh gives its system.
"""
