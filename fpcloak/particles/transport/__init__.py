"""This package measures long-time transport by particles. Start at ``measure``.

Long paths from the ``pore_space`` give ``displacements`` in a periodic medium, or ``crossings``
between two faces.
"""
