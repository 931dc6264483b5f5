"""A map that keeps a subspace turns a tall problem into a short one: its sketch.

`solve` takes the sketch's answer, or refines it with the sketch as a preconditioner. `streaming`
builds a sketch from rows that are seen once.
"""

from jlstream.solvers.least_squares.solve import Fit, lstsq

__all__ = ["Fit", "lstsq"]  # Released pickles name both here.
