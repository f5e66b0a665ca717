"""States, stages and formulas of t, each of which is the case with some keys changed.

Start at ``timetable.py``, which gives the solvers a static case for any state and time.
"""
