"""Peaks, wells and walls in formulas, which samples may miss. Start at ``resolution``.

``search`` bounds a formula over ever smaller boxes, and ``sensitivity`` says what change matters.
"""
