"""This package reads a map's values from a file or from a labelled array. Start at ``map_file``."""
