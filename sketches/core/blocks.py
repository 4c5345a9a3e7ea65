"""The doubling blocks into which "Asymptotically exact streaming algorithms" cuts a stream.

A record's block comes from its position, not from when it is read, so the sketches stay linear.
"""

from collections.abc import Mapping

import numpy as np

from pointsketch.sketches.base.arrays import Ints
from pointsketch.sketches.base.errors import BadRowsError
from pointsketch.sketches.core.updates import Updates, as_integers, as_weights

BLOCK_BITS = 6
MAX_POSITION = 2**53

NO_DELETES = (
    "an improving sketch takes inserts only, since no small sketch has vanishing error under "
    "deletes; the fixed-size sketch takes them"
)


def positions_of(updates: Updates, rows: int) -> Ints:
    """The checked positions of a block of inserts."""
    if reasons := deletes_in(updates, rows):
        raise BadRowsError(reasons)
    return as_integers("position", updates.positions, rows, 0, MAX_POSITION)


def deletes_in(updates: Updates, rows: int) -> Mapping[int, str]:
    return dict.fromkeys(np.flatnonzero(as_weights(updates.weights, rows) < 0).tolist(), NO_DELETES)


def block_of(positions: Ints, first: int, blocks: int) -> Ints:
    """Block 0 has the `first` positions, and block i those from first · 2^(i − 1) on."""
    return np.minimum(np.frexp(positions // first)[1], blocks - 1).astype(np.int64)
