"""Turn the solved problem into what a user reads.

Start at ``fractions``, which has Π and the passage times. ``solution_fields`` evaluates P anywhere,
and ``error_estimates`` compares two solves.
"""
