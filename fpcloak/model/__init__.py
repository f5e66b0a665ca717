"""What is to be computed: the case, its cloak and its equation. NumPy and SciPy only."""
