"""Particles in any medium: ``walk`` is ``adaptive``, and ``stepping`` takes steps of a fixed dt.

Lengths are often *reduced*: measured in the local metric, in which D = 1, so that a reduced length
squared is a time.
"""
