"""The manual's home of ``Shell``."""

from fpcloak.model.radial.shells import Shell

__all__ = ["Shell"]
