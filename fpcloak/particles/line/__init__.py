"""This package runs ``adaptive`` in 1D. Start at ``hop_kernel``.

The medium is cut into fine ``cells``. Their ``excursions`` give the law of a hop between nodes, and
``hop_table`` removes ever more nodes, so that there are hops for every scale of time.
"""
