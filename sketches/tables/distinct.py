"""Uniform sampling of distinct keys (ℓ0 sampling), after "Streaming Facility Location in High
Dimension via New Geometric Hashing".

A key goes to one bucket of a `[stratum][column]` table, in stratum j with probability 2^-(j+1). A
bucket with one key gives it up, and the empty buckets tell how likely that was. Every key is
treated alike, whatever its weight, so the keys given up are a uniform sample.
"""

from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.base.numba_internals import trailing_zeros
from pointsketch.sketches.tables.hashing import below, mix, salts
from pointsketch.sketches.tables.records import Layout, Rows, padded, scatter

_KEY_BITS = (30, 30)
_KEY_WORDS = 3
_MEMBER_STRATA = 4

MEMBER_FIELDS = _MEMBER_STRATA * _KEY_WORDS
"""The data fields that the second level of a two-level sampler takes."""


def stratum_chances(strata: int) -> Floats:
    """The chance of each stratum. The last one takes all that would go deeper."""
    return 0.5 ** np.minimum(np.arange(strata) + 1, strata - 1)


def strata_of(checksums: Ints, seed: int, purpose: str, strata: int) -> Ints:
    """Each row's stratum, drawn by `stratum_chances`, and anew for each purpose."""
    return np.asarray(uniform_addresses(checksums, salts(seed, purpose, 1)[0], 1, strata)[0])


@dataclass(frozen=True, eq=False)
class KeySample:
    """Keys drawn uniformly, each with probability `chance`, and their weights and data."""

    keys: Ints
    weights: Ints
    data: Ints
    """For each key, the weighted sums of its data fields, as residues."""

    chance: float

    @property
    def distinct(self) -> float:
        """The estimated number of live keys."""
        return len(self.keys) / self.chance


@dataclass(frozen=True)
class KeySampler:
    """The ℓ0 sampler with data fields (Lemma 4.8), for keys of 60 bits."""

    columns: int
    strata: int
    fields: int

    def __post_init__(self) -> None:
        whole("columns", self.columns, 1, 2**28)
        whole("strata", self.strata, 1, 32)
        whole("fields", self.fields, 0, 1024)

    @property
    def shape(self) -> tuple[int, int]:
        return self.strata * self.columns, padded(_KEY_WORDS + self.fields)

    def add(self, table: Ints, seed: int, keys: Ints, weights: Ints, data: Ints) -> None:
        """Add each key with its weight, and with its row of `data`, which is already weighted."""
        block = _layout(seed).pack(_key_rows(keys, weights))
        records = np.zeros((len(keys), self.shape[1]), np.int64)
        records[:, :_KEY_WORDS] = block.weighted[:, :_KEY_WORDS]
        records[:, _KEY_WORDS : _KEY_WORDS + self.fields] = data
        scatter(
            table,
            uniform_addresses(
                block.checksums, salts(seed, "keys", 1)[0], self.columns, self.strata
            ),
            records,
        )

    def sample(self, table: Ints, seed: int) -> KeySample:
        found, rows = _layout(seed).singletons(table)
        # A key's own bucket would be empty without it, but is one among many.
        empty = (table[:, 0] == 0).reshape(self.strata, -1).mean(axis=1)
        chance = stratum_chances(self.strata) @ empty
        own = stratum_chances(self.strata)[found // self.columns].mean() if len(found) else 0
        data = table[found, _KEY_WORDS : _KEY_WORDS + self.fields]
        return KeySample(_keys(rows), rows.weights, data, float(chance + own / self.columns))


def member_data(members: Ints, weights: Ints, seed: int) -> Ints:
    """The data fields that turn a `KeySampler` into the two-level sampler of Lemma 3.3.

    They hold a small sampler of the same kind over the `members` that were added with each key.
    """
    block = _layout(seed).pack(_key_rows(members, weights))
    strata = strata_of(block.checksums, seed, "members", _MEMBER_STRATA)
    data = np.zeros((len(members), _MEMBER_STRATA, _KEY_WORDS), np.int64)
    data[np.arange(len(members)), strata] = block.weighted[:, :_KEY_WORDS]
    return data.reshape(len(members), MEMBER_FIELDS)


def draw_members(data: Ints, seed: int) -> tuple[Ints, Ints]:
    """For each sampled key, a uniformly random member and its weight, which is 0 on failure."""
    found, rows = _layout(seed).singletons(np.ascontiguousarray(data).reshape(-1, _KEY_WORDS))
    owners, first = np.unique(found // _MEMBER_STRATA, return_index=True)
    members, weights = np.zeros((2, len(data)), np.int64)
    members[owners], weights[owners] = _keys(rows)[first], rows.weights[first]
    return members, weights


def _layout(seed: int) -> Layout:
    return Layout.of(_KEY_BITS, seed)


def _key_rows(keys: Ints, weights: Ints) -> Rows:
    return Rows((keys >> np.array([[0], [30]]) & 2**30 - 1).astype(np.uint32), weights)


def _keys(rows: Rows) -> Ints:
    return np.asarray(rows.columns[0] | rows.columns[1].astype(np.int64) << 30)


@kernel
def uniform_addresses(checksums: Ints, salt: int, columns: int, strata: int) -> Ints:
    addresses = np.empty((1, len(checksums)), np.int64)
    for i in range(len(checksums)):
        hashed = mix(checksums[i] ^ salt)
        stratum = trailing_zeros(hashed | 1 << (strata - 1))
        addresses[0, i] = stratum * columns + below(hashed, columns)
    return addresses
