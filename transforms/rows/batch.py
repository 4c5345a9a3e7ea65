"""Checked rows, as arrays."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.toolkit import Floats, Ints
from pointsketch.transforms.rows import times

POINTS, ITEMS, KEY, TIME, ID, POSITION = "points", "items", "key", "time", "id", "position"
"""An `ID` is two words: see `digests`."""

ROW_KEY, ORDER = "row key", "order"
"""With a primary key: its two words, and the words of the change's `order`."""

STAMP = "stamp"
"""On a stream: the stamp of the row's message."""

FRACTION = "weight", "fraction"
"""What multiplies each weight, in a batch where some are not whole. Such a weight is then ±1."""

KEPT = "kept"
"""The user's own columns that go along with each row, as the bytes of a JSON object."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of one source. `arrays` holds each role that the job uses, with a row on its first axis.

    The roles are the constants above, and a pair for each other column: ("number", name) or
    ("label", name) if it is a problem's own, and ("shown", name) or ("measure", name) if a sketch
    keeps it. Keys are indices into `key_names`.
    """

    source: str
    rows: Ints
    weights: Ints
    arrays: Mapping[Any, NDArray[Any]] = field(default_factory=dict)
    key_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Any) -> "Batch":
        arrays = {role: _rows_of(array, chosen) for role, array in self.arrays.items()}
        return Batch(self.source, self.rows[chosen], self.weights[chosen], arrays, self.key_names)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.rows, self.weights, *self.arrays.values()))

    @property
    def real_weights(self) -> Ints | Floats:
        """The weights as the rows give them, fractions included."""
        return self.weights * self.arrays[FRACTION] if FRACTION in self.arrays else self.weights

    def in_weights(self, step: float | None) -> "Batch":
        """The batch whose `real_weights` are right, given that its `weights` count such steps."""
        if step is None:
            return self
        return replace(self, arrays={**self.arrays, FRACTION: np.full(len(self), step)})

    @property
    def kept_values(self) -> dict[str, NDArray[Any]]:
        """What a sketch may keep with the points, by name. A measure serves as text too."""
        roles = (role for kind in ("shown", "measure") for role in self.arrays if role[0] == kind)
        return {role[1]: self.arrays[role] for role in roles}

    @classmethod
    def concatenate(cls, batches: Sequence["Batch"]) -> "Batch":
        """The rows of batches with the same roles, under the first one's source."""
        if len(batches) == 1:
            return batches[0]
        arrays = {
            role: np.concatenate([batch.arrays[role] for batch in batches])
            for role in batches[0].arrays
            if role != FRACTION
        }
        if any(FRACTION in batch.arrays for batch in batches):
            fractions = [batch.arrays.get(FRACTION, np.ones(len(batch))) for batch in batches]
            arrays[FRACTION] = np.concatenate(fractions)
        key_names = tuple(dict.fromkeys(name for batch in batches for name in batch.key_names))
        if KEY in arrays:
            codes = {name: code for code, name in enumerate(key_names)}
            recoded = (np.array([codes[n] for n in b.key_names])[b.arrays[KEY]] for b in batches)
            arrays[KEY] = np.concatenate(list(recoded))
        rows = np.concatenate([batch.rows for batch in batches])
        weights = np.concatenate([batch.weights for batch in batches])
        return cls(batches[0].source, rows, weights, arrays, key_names)

    def sharded(self, role: str, shards: int) -> Iterator[tuple[int, "Batch"]]:
        """The rows of each shard of a role whose values are digests."""
        places = self.arrays[role][:, 0] % shards
        for shard in np.unique(places).tolist():
            yield shard, self[places == shard]

    def for_one_key(self) -> "Batch":
        """The batch without its keys, once they are known to be all the same."""
        arrays = {role: array for role, array in self.arrays.items() if role != KEY}
        return replace(self, arrays=arrays, key_names=())

    def record(self, i: int, columns: tuple[str, ...], key: str | None) -> dict[str, Any]:
        """A row as plain values. Its kept columns, if it has any, stand in for its point."""
        record: dict[str, Any] = {}
        if KEPT in self.arrays:
            record |= json.loads(self.arrays[KEPT][i])
        elif POINTS in self.arrays:
            record |= zip(columns, self.arrays[POINTS][i].tolist(), strict=True)
        elif ITEMS in self.arrays:
            record["fingerprints"] = self.arrays[ITEMS][i].tolist()
        own = {
            role[1]: array for role, array in self.arrays.items() if role[0] in ("number", "label")
        }
        record |= {name: np.asarray(array[i]).item() for name, array in own.items()}
        kept = {name: values[i].item() for name, values in self.kept_values.items()}
        record |= {name: value if value == value else None for name, value in kept.items()}
        time = times.iso(int(self.arrays[TIME][i])) if TIME in self.arrays else None
        weight = self.weights[i] * (self.arrays[FRACTION][i] if FRACTION in self.arrays else 1)
        extras = {"key": key, "time": time, "weight": weight.item()}
        return {name: value for name, value in extras.items() if value is not None} | record


def _rows_of(array: NDArray[Any], chosen: Any) -> NDArray[Any]:
    """array[chosen], but several times as fast for a few rows of a matrix that lies by column."""
    by_column = array.ndim == 2 and array.flags.f_contiguous
    if by_column and isinstance(chosen, np.ndarray) and chosen.dtype.kind == "i":
        return array.T.take(chosen, axis=1).T
    return np.asarray(array[chosen])
