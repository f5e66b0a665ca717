"""Π from histograms and in free space, the verdict, and how well the cloak hides.

Start at ``verdict``, which tests what ``quantities`` sets side by side.
"""
