"""The ways to advance a particle. ``choice`` picks one for a case."""
