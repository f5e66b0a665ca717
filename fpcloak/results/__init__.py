"""What the methods return, and how it is stored. Nothing here needs DOLFINx or Numba.

Start at ``outcome`` for what a result holds, at ``claims`` for who may write to a directory, and at
``directory`` for its files. What only the files of earlier releases need is in ``old_files``.
"""
