"""What the methods return, and how it is stored. Nothing here needs DOLFINx or Numba.

Start at ``outcome`` for what a result holds, and at ``directory`` for its files.
"""
