"""Solve  M du/dt + K u = 0  for all times at once. Start at ``evolution``.

It builds a ``krylov`` space from ``resolvents``, each of which is one of the ``linear_solvers``.
"""
