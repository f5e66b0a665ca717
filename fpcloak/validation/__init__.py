"""The validation run."""
