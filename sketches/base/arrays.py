"""Names for the array types that the package passes around, and their dot product."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Reals = NDArray[np.float32 | np.float64]
"""Users' values, in the precision in which they came."""

Columns = NDArray[np.uint32]
"""Integer rows stored column by column: C-contiguous, of shape (columns, rows)."""


def dot(left: Floats, right: Floats) -> float:
    """Not through BLAS, whose threads wake for a long vector and then spin for 0.1 s."""
    return float(np.einsum("i,i", left, right))
