"""Solve many similar cases on one mesh and at one degree, as a search needs them.

Start at ``discretisation``. All of it works on one rank, since a search spreads whole solves.
"""
