"""Meshes as plain arrays, and gmsh."""
