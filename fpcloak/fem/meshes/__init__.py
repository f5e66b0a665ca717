"""What all meshes share: ``simplices`` as plain arrays, their ``sizing``, and the ``refinement``
that goes on until the tolerance is met. ``radial`` and ``general`` make the meshes themselves.
"""
