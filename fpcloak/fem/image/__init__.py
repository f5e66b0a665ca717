"""Solve by finite elements on an image's own grid.

Two schemes solve each problem: mixed elements, which conduct too little, and trilinear ones, which
conduct too much. The answer is their mean, and its error is estimated from their gap.
"""
