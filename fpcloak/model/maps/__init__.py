"""Fields from measured values: a ``map`` is laid on the box by ``gridding``, and filled in by
``interpolation``. Its file is read in ``inputs.maps``.
"""
