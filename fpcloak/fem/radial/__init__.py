"""The exact geometry of radial media: polar cells and the ring."""
