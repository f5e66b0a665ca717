"""Hold what all meshes share: ``simplices``, their ``sizing``, ``generation`` and ``refinement``.

``radial`` and ``general`` make the meshes themselves.
"""
