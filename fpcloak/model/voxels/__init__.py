"""A medium that is an image of uniform cubes, or of squares in 2D, on the image's own grid."""
