"""Trajectories: paths that are recorded at evenly spaced frames, and go on from each of them.

Start with ``sampling``. ``recorders`` has what runs the paths of each kind of case.
"""
