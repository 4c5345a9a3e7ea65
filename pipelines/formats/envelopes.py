"""Change envelopes as rows: an update is a delete of its old image and an insert of its new one."""

import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from pointsketch.pipelines.formats import debezium, maxwell
from pointsketch.pipelines.formats.events import Event, Row
from pointsketch.transforms.rows import (
    KEYED_TABLE,
    SNAPSHOT,
    Chunk,
    Reject,
    Tally,
    Wanted,
    chunk_of,
    envelope,
    find,
    fold,
    order,
    unchanged,
)

_READERS = {"debezium": debezium.event_of, "maxwell": maxwell.event_of}

_TABLE_FIELDS = "name", "db", "database", "keyspace", "shard", "schema", "table", "collection"
_KEY_NAMES = {"id", "_id", "uuid", "pk"}

_SNAPSHOT_MARKS = 1024
"""Snapshots are tallied by a hash of their position, so that a tally stays small."""


def chunk_of_records(
    source: str,
    records: Iterable[tuple[int, Any]],
    rejects: list[Reject],
    envelopes: str | None,
    wanted: Wanted | None,
) -> Chunk:
    """A chunk from numbered records, which are rows unless `envelopes` names their format.

    Envelopes give the table's columns, and what they say about a change as columns `source.*`.
    """
    if not envelopes:
        return chunk_of(source, records, rejects, wanted)
    opener = _Opener(wanted)

    def rows() -> Iterator[tuple[int, Any]]:
        for row, record in records:
            try:
                if event := _READERS[envelopes](record, opener.coordinates):
                    yield from [(row, change) for change in opener.rows_of(event)]
            except (ValueError, RecursionError) as error:
                rejects.append(Reject(source, row, str(error), record))

    return replace(chunk_of(source, rows(), rejects, wanted), tally=opener.tally)


def _table_of(event: Event) -> list[str]:
    """The parts of its table's full name."""
    return [str(event.source[name]) for name in _TABLE_FIELDS if event.source.get(name)]


class _Opener:
    """Turns events into rows, and tallies what the user should hear of."""

    def __init__(self, wanted: Wanted | None) -> None:
        self.coordinates = set(map(fold, wanted.numbers if wanted else ()))
        self.tally = Tally()
        self._names = set(map(fold, wanted.names)) if wanted else None
        self._key = set(map(fold, wanted.primary_key if wanted else ()))
        lengths = wanted.lengths if wanted and wanted.primary_key else {}
        self._large = [name for name, n in lengths.items() if n >= unchanged.LARGE_ARRAY]
        self._in_binlog = defaultdict[str, set[str]](set)
        self._key_names_the_source = any(part.startswith(envelope.PREFIX) for part in self._key)

    def rows_of(self, event: Event) -> Iterator[Row]:
        if event.op != "d" and event.after is None:
            raise ValueError(f"op {event.op!r} needs an object in after")
        context = {f"source.{name}": value for name, value in event.source.items()}
        if self._names is not None:
            context = {name: value for name, value in context.items() if fold(name) in self._names}
        if self._key:
            context[envelope.ORDER] = order.of_event(event.position, event.source, event.op == "r")
            if not self._key_names_the_source:
                self.tally.seen.add((KEYED_TABLE, "", ".".join(_table_of(event))))
        elif self._names is None or envelope.ID in self._names:
            context[envelope.ID] = self._id(event)
        before = self._key_to_delete(event) if self._key else self._point_to_delete(event)
        if before is not None:
            yield {**before, **context, envelope.OP: "delete"}
        if event.op != "d":
            yield {**self._new_row(event), **context, envelope.OP: "insert"}

    def _new_row(self, event: Event) -> Row:
        """With a placeholder for each array that PostgreSQL may have left out as unchanged."""
        row = event.after or {}
        if not self._large or event.op != "u" or event.source.get("lsn") is None:
            return row
        old_names = (name for name, value in (event.before or {}).items() if value is not None)
        has_old_row = not all(map(self._is_of_key, old_names))
        names = (find(name, list(row)) or name for name in self._large if "." not in name)
        nulls = [] if has_old_row else [name for name in names if row.get(name) is None]
        self.tally.note([unchanged.NULL_OR_UNCHANGED] if nulls else [])
        return row | dict.fromkeys(nulls, unchanged.IN_FLOATS)

    def _key_to_delete(self, event: Event) -> Row | None:
        """Only the key is taken, since a connector may fill the other columns with zeros."""
        old, new = (
            {name: value for name, value in (image or {}).items() if self._is_of_key(name)}
            for image in (event.before, event.after)
        )
        if event.op == "d" and not old and "ord" not in event.source:  # MongoDB's is in its message
            raise ValueError("the delete does not hold the primary key")
        moved = event.op == "u" and old and old != new and None not in old.values()
        return old if event.op == "d" or moved else None

    def _is_of_key(self, name: str) -> bool:
        return any(fold(name) in (part, part.partition(".")[0]) for part in self._key)

    def _point_to_delete(self, event: Event) -> Row | None:
        if event.op not in ("u", "d"):
            return None
        if not event.before or self._lacks_old_values(event, event.before):
            raise ValueError(
                "before holds only the key, so the old point is unknown; "
                "give --primary-key, or set REPLICA IDENTITY FULL on the table"
            )
        if event.op == "d" and sum(map(bool, event.before.values())) == 1 < len(event.before):
            point = [v for name, v in event.before.items() if fold(name) in self.coordinates]
            self.tally["zero_filled"] += bool(point) and not any(point)
        return event.before

    def _lacks_old_values(self, event: Event, before: Row) -> bool:
        """Whether coordinates are missing because most of the row is, and not for a mere NULL.

        An update with no old values has no such fields at all, so its nulls are real ones.
        """
        known = {fold(n) for n, value in before.items() if value is not None or event.op == "u"}
        names = {*map(fold, before), *map(fold, event.after or ()), *self.coordinates}
        lost = {n for n in self.coordinates if n.partition(".")[0] not in known | {"source"}}
        return bool(lost) and (lost == self.coordinates or 2 * len(known) <= len(names))

    def _id(self, event: Event) -> str:
        """Text that is the same for an event and its repeats, and for no other event.

        Equal rows of a table with no key can share a position. A snapshot is never resumed at its
        old position, so those all count. In the log they may be repeats, and the id is doubtful.
        """
        table = _table_of(event)
        if event.op == "r":
            self._tally_snapshot(event, ".".join(table))
        own_names = _KEY_NAMES | {f"{fold(name).removesuffix('s')}_id" for name in table[-1:]}
        sure = event.exact or not own_names.isdisjoint(map(fold, event.after or event.before or ()))
        if event.mark is None or (event.op == "r" and not sure):
            return os.urandom(16).hex()
        parts = table, event.mark, event.op, event.before, event.after
        text = json.dumps(parts, sort_keys=True, default=str)
        if event.op != "r" and "row" in event.source:
            self._tally_binlog(repr((table, event.mark)), text)
        return text if sure else envelope.DOUBTFUL + text

    def _tally_binlog(self, position: str, text: str) -> None:
        """All the statements of a compressed MySQL transaction have one position.

        One that undoes and redoes a change there cannot be told from a repeat.
        """
        known = self._in_binlog[position]
        if len(known) > (text in known):
            self.tally["recurring" if text in known else "sharing_positions"] += 1
        known.add(text)

    def _tally_snapshot(self, event: Event, table: str) -> None:
        kind = str(event.source.get("snapshot")).lower()
        if kind == "incremental":
            self.tally["incremental_snapshot"] += 1
        elif kind not in ("none", "false") and event.mark and "ord" not in event.source:
            mark = zlib.crc32(ascii(event.mark).encode()) % _SNAPSHOT_MARKS
            self.tally.seen.add((SNAPSHOT, table, str(mark)))
