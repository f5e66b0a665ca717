"""Hold what all meshes share: ``simplices``, their ``sizing``, and their ``refinement``.

``radial`` and ``general`` make the meshes themselves.
"""
