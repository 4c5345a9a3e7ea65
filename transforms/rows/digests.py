"""128-bit names for ids and primary keys, which are compared as they are written.

Checkpoints and savepoints hold them, so the hash is fixed; see docs/format.md.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pointsketch.sketches.toolkit import (
    Bools,
    Ints,
    kernel,
)
from pointsketch.transforms.rows.tally import Tally

_SEEDS = 0x243F6A8885A308D3, 0x13198A2E03707344
"""The first digits of π."""


def of_texts(columns: Sequence[pa.Array]) -> Ints:
    """A row of two words for each row of some columns of text. Null counts as empty."""
    state = np.tile(np.array(_SEEDS, np.uint64), (len(columns[0]), 1))
    for column in columns:
        text = column.fill_null("").cast(pa.large_binary())
        _, offsets, data = text.buffers()
        ends = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
        _absorb(state, np.frombuffer(data or b"", np.uint8).copy(), ends.copy())
    return state.view(np.int64)


def ids_of_updates(texts: pa.Array, deletes: Bools, doubtful: Bools) -> Ints:
    """The ids of updates. The two halves of an update may share a text, so a bit tells them apart.

    Another bit marks a `doubtful` id: one that two real rows could share.
    """
    ids = of_texts([texts])
    ids[:, 1] = ids[:, 1] & ~3 | np.where(deletes, 2, 0) | np.where(doubtful, 1, 0)
    return ids


def tally_of_repeats(dropped: Ints) -> Tally:
    return Tally.of(repeated=len(dropped), doubtful=int(np.count_nonzero(dropped[:, 1] & 1)))


def is_first(ids: Ints) -> Bools:
    """Whether no earlier row has the same words."""
    order = np.lexsort(ids.T)
    first = np.ones(len(ids), bool)
    first[order[1:]] = (ids[order[1:]] != ids[order[:-1]]).any(axis=1)
    return first


@kernel
def _mix(word: np.uint64) -> np.uint64:
    """The finalizer of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _absorb(state: NDArray[np.uint64], data: NDArray[np.uint8], ends: Ints) -> None:
    """Take in each row's length and then its bytes, by words, with two Feistel rounds for each."""
    for row in range(len(state)):
        start, stop = ends[row], ends[row + 1]
        left = state[row, 0] ^ _mix(state[row, 1] + np.uint64(stop - start))
        right = state[row, 1] ^ _mix(left)
        for at in range(start, stop, 8):
            word = np.uint64(0)
            for place in range(at, min(at + 8, stop)):
                word = word << np.uint64(8) | np.uint64(data[place])
            left ^= _mix(right + word)
            right ^= _mix(left)
        state[row, 0], state[row, 1] = left, right
