"""All that reads a user's text and values. It gives plain numbers, arrays and tables.

Start at ``casefile``. Formulas are read in ``formula``, and images and tables in ``maps``.
"""
