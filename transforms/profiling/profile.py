"""What a first pass learns about the rows: enough to choose a grid and a guide, and the labels."""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from pointsketch.sketches.toolkit import MAX_GROUPS, Ints, Pilot, PilotCollector
from pointsketch.transforms.profiling import extremes
from pointsketch.transforms.profiling.extremes import PILOT_ROWS, Bulk, Shell, Shells, witnesses_of
from pointsketch.transforms.rows import KEY, POINTS, TIME, Batch, Schema


@dataclass(frozen=True, eq=False)
class Profile:
    """`witnesses` are at most three rows that stand for all, over coordinates and `own_numbers`.

    `shells` are found only by a second look, around a bulk that the first one's `pilot` showed.
    """

    witnesses: list[list[float]]
    labels: Mapping[str, list[str]]
    pilot: Pilot | None = None
    has_deletes: bool = False
    shells: Shells = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    count: int = 0

    @property
    def has_many_keys(self) -> bool:
        return len(self.keys) > MAX_GROUPS

    def as_dict(self) -> dict[str, Any]:
        """All but the pilot as plain values, for their way from a worker to the launcher."""
        return asdict(replace(self, pilot=None))

    @classmethod
    def from_dict(cls, values: dict[str, Any], pilot: Pilot | None) -> Self:
        shells = {name: Shell(**shell) for name, shell in values["shells"].items()}
        return replace(cls(**values), pilot=pilot, shells=shells)


@dataclass(frozen=True)
class ProfileRequest:
    """What a pass is to find: a pilot of at least so many rows, and any shells around a bulk."""

    schema: Schema
    pilot_rows: int = 0
    bulk: Bulk | None = None
    span: int = 0
    """The length of a window in microseconds, by which the pilot tells its rows' slots apart."""


class Profiler:
    """A profile in the making, which depends on neither the rows' order nor their sharing out."""

    def __init__(self, request: ProfileRequest) -> None:
        self._request = request
        self._found = Profile([], {})
        self._pilots = PilotCollector(max(request.pilot_rows, PILOT_ROWS))

    @property
    def has_rows(self) -> bool:
        return bool(self._found.witnesses)

    def emptied(self) -> "Profiler":
        return Profiler(self._request)

    def add(self, batch: Batch) -> None:
        schema, bulk, points = self._request.schema, self._request.bulk, batch.arrays[POINTS]
        columns = [points, *(batch.arrays["number", n][:, None] for n in schema.own_numbers)]
        labels = {
            name: _few(np.unique(batch.arrays["label", name]).tolist())
            for name in schema.own_labels
        }
        self._pilots.add(points, batch.weights, _slots(batch, self._request.span))
        self.merge(
            Profile(
                witnesses=np.hstack([witnesses_of(values) for values in columns]).tolist(),
                labels=labels,
                has_deletes=bool((batch.weights < 0).any()),
                shells={} if bulk is None else extremes.shells_of(batch, bulk),
                keys=_few(_keys_in(batch)),
                count=int(batch.weights.sum()),
            )
        )

    def merge(self, other: Profile) -> None:
        if not other.witnesses:
            return
        if other.pilot is not None:
            self._pilots.merge(other.pilot)
        found = self._found
        labels = {
            name: _few(found.labels.get(name, []) + seen) for name, seen in other.labels.items()
        }
        self._found = Profile(
            witnesses=witnesses_of(np.array(found.witnesses + other.witnesses)).tolist(),
            labels=labels,
            has_deletes=found.has_deletes or other.has_deletes,
            shells=extremes.combine_shells([found.shells, other.shells]),
            keys=_few(found.keys + other.keys),
            count=found.count + other.count,
        )

    def profile(self) -> Profile:
        return replace(self._found, pilot=self._pilots.pilot())


def _slots(batch: Batch, span: int) -> Ints | None:
    """A number for each row that stands for its key and about its window, if rows have either."""
    slots = batch.arrays[TIME] // span << 32 if span and TIME in batch.arrays else None
    if KEY not in batch.arrays:
        return slots
    codes = np.array([zlib.crc32(name.encode(errors="replace")) for name in batch.key_names], int)
    return np.asarray(codes[batch.arrays[KEY]] + (0 if slots is None else slots))


def _keys_in(batch: Batch) -> list[str]:
    used = np.flatnonzero(np.bincount(batch.arrays[KEY])) if KEY in batch.arrays else ()
    return [batch.key_names[code] for code in used]


def _few(labels: list[str]) -> list[str]:
    """Enough labels to tell that there are too many."""
    return sorted(set(labels))[: MAX_GROUPS + 1]
