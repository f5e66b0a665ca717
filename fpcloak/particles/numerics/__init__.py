"""What every kernel is made of: compilation, random numbers, small vectors and matrices, SIMD
lanes, and the exit from a ball. Nothing here knows a medium.
"""
