"""Radial media: concentric shells and their weight."""
