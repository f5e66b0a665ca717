"""Give the probability of each jump between two frames, from the equation's own propagator.

Start at ``fixed``. It gives each jump either to the modes of a mesh (``mesh_law``) or to an
expansion for short times (``local_law``), and ``law`` joins the two. Inside this package, lengths
are in L and times in L²/D0.
"""
