"""``adaptive`` for radial media: exact exits from balls and between concentric spheres."""
