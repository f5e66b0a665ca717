"""This package runs particles that switch states, are reset, or move in a medium that changes.

``driver`` cuts each path into ``legs``, which a kernel runs in a static medium. ``slicing`` gives
that medium for each slice of time, ``nodes`` chooses the slices, and ``switches`` holds the rates.
"""
