"""This package runs ``adaptive`` for a radial cloak in a plain box. Start at ``hop_kernel``.

Python works out the ``exit_laws`` between ``nested_spheres`` once. Then ``lane_step`` moves many
particles at a time, by exits from balls or by ``sphere_hops``.
"""
