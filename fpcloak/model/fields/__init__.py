"""Coefficients that vary in space. Start at ``coefficients``, which turns what a user gave into
``scalars`` and ``tensors``.
"""
