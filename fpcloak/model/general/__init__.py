"""Any medium, as both solvers see it: zones, the edges between them, and the laws there.

Everything here is in units of L and L²/D0.
"""
