"""What the methods return, and how it is stored. Nothing here needs DOLFINx or Numba."""
