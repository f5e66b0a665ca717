"""This package has the parts that every kernel uses, and none of them knows a medium.

They are compilation, random numbers, small vectors and matrices, SIMD lanes, and the exit from a
ball.
"""
