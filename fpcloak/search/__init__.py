"""The solver in a loop: fitting a case to data, and designing one for a goal.

Both search over ``unknowns``, with the solves of ``fem/fixed/``. A fit is in ``fit_search``, and a
design in ``design_search``.
"""
