"""This package solves the Langevin equation by particles. Start at ``ensemble``.

That runs them on ``workers`` and counts them in a ``tally``. ``scheme_choice`` picks one of six
kinds of kernel:

- ``solids``: exits from balls and traced flights, among the solids of a 3D medium.
- ``radial``: exact exits from balls and shells, for a radial cloak in a plain box.
- ``general``: exits from ellipses and hops at edges, for any medium.
- ``line``: hops between ever fewer nodes, in 1D.
- ``image``: steps along the rows of an image's voxels.
- ``fixed_step``: the paper's scheme, and underdamped particles.

``switching`` drives the four ``adaptive`` kernels of general media through states and time.
``tables`` holds a general medium in a form that kernels can read. ``numerics`` has what all use.
"""
