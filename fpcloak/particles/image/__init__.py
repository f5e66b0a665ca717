"""This package moves particles through the voxels of an image. Start at ``voxel_kernel``.

A step moves along each axis in turn, by the exact law of diffusion along that row of voxels
(``axis_move``). That keeps the equilibrium exactly, and errs only where a face ends. Steps shorten
towards the ends that matter most (``sharp_edges``). With states or time, ``voxel_legs`` takes the
same steps.
"""
