"""This package checks the paper's claims, and the solvers themselves. Start at ``run``."""
