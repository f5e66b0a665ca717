"""The machine that a run finds itself on: ranks, cores, memory, caches and files.

Start at ``mpi``, whose rules all parallel code follows.
"""
