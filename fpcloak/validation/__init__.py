"""The validation run: the paper's claims, and the solvers' own checks. Start at ``run``."""
