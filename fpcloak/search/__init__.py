"""Run the solver in a loop, to fit a case to data or to design one for a goal.

Both search over ``unknowns``, with the solves of ``fem/repeated/``. A fit is in ``fit_search``,
and a design in ``design_search``.
"""
