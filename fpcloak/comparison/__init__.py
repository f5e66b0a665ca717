"""Π from histograms and in free space, the verdict, and how well the cloak hides."""
