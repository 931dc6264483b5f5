"""Names for the arrays that pass between layers."""

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]
"""Vectors, one a row, C-contiguous."""

Vector = NDArray[np.float32]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]

Rows = NDArray[np.int64]
"""Row numbers. A store numbers rows in the order written and never reuses a number."""
