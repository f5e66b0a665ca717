"""Mesh a 3D medium that has solids.

``flat_faces`` and ``quadrics`` are the surfaces, which ``cad_model`` cuts against each other.
``skin`` triangulates them to the sizes of ``size_octree``, and ``filling`` adds the tetrahedra.
``curving`` and ``untangling`` bend those, and ``tagging`` says what lies beyond each facet.
``own_mesh`` adopts the user's tetrahedra instead, and ``fidelity`` checks either kind.
"""
