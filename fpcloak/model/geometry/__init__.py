"""What a user draws. Start at ``regions``: each has one of the ``shapes``, whose outline is made of
``curves``.
"""
