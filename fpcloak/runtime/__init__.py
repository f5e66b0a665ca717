"""The machine that a run finds itself on: ranks, cores, memory, caches and files."""
