"""Any medium, as both solvers see it. Start at ``zoned_medium``, which ``building`` makes.

The ``parts`` of a case cut the box into ``zones``, which meet at ``edges`` and ``corners``.
``jump_law`` and ``wedge`` give the physics there, and ``validity`` refuses what cannot be computed.
"""
