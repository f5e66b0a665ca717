"""This package reads a user's text and values, and gives plain numbers, arrays and tables.

Start at ``casefile``. Formulas are read in ``formula``, and images and tables in ``maps``.
"""
