"""Messages, which hold one row or many, as one batch of checked rows.

Messages are decoded together, since most of the cost of a small one is overhead. One that gives a
bad row there is decoded again by itself, so that no message's fate depends on its neighbours.
"""

import base64
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from pointsketch.pipelines.connectors.messages import Caveats, Messages
from pointsketch.pipelines.formats import json_lines
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.streaming.core import caveats, message_keys
from pointsketch.pipelines.streaming.core.payloads import MAX_MESSAGE_BYTES, Payloads
from pointsketch.sketches import Grid, InputError
from pointsketch.sketches.toolkit import (
    Ints,
    space_of,
    spoken,
)
from pointsketch.transforms.rows import (
    POINTS,
    STAMP,
    TIME,
    Batch,
    Chunk,
    Decoded,
    Reject,
    Tally,
    about_columns,
    decode,
    find,
    gaps_in,
    ops,
    times,
    usual_length,
)

_DOUBTED_ROWS = 50
"""So many rows of each batch are looked at for columns that seem to have a role."""


@dataclass
class MessageRows:
    """What some messages held."""

    batches: list[Batch] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    caveats: Caveats = field(default_factory=dict)

    @property
    def batch(self) -> Batch | None:
        """The good rows, each with its time and its message's stamp."""
        filled = [batch for batch in self.batches if len(batch)]
        return Batch.concatenate(filled) if filled else None

    def add(self, decoded: Decoded) -> None:
        self.batches.append(decoded.batch)
        self.rejects += decoded.rejects
        self.tally += decoded.tally


class Decoder:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._payloads = Payloads.of(plan.job)

    def decode(self, messages: Messages) -> MessageRows:
        rows = MessageRows(caveats=dict(messages.gaps))
        messages = self._payloads.prepared(messages)
        lines: list[int] = []
        others: list[int] = []
        tombstones: list[int] = []
        for index, data in enumerate(messages.data):
            if data is None and self.plan.schema.primary_key:
                tombstones.append(index)
                continue
            is_lines = data and data[0] == ord("{") and len(data) <= MAX_MESSAGE_BYTES
            (lines if is_lines and not self._payloads.avro_schema else others).append(index)
        if lines:
            alike = messages.take(lines) if others or tombstones else messages
            self._together(alike, rows, as_lines=True)
        if others:
            self._together(messages.take(others), rows, as_lines=False)
        if tombstones:
            self._decode_tombstones(messages.take(tombstones), rows)
        if rows.rejects:
            rows.caveats[caveats.REJECTED] = int(messages.stamps.max())
        return rows

    def coordinates_in(self, messages: Messages) -> tuple[str, ...] | None:
        """The coordinates, with the length that most of the first messages give each array.

        None if no message has all the columns.
        """
        schema, found = self.plan.schema, Counter[tuple[str, ...]]()
        first = self._payloads.prepared(messages.take(range(min(len(messages), _DOUBTED_ROWS))))
        for index in range(len(first)):
            with suppress(Exception):  # a bad message is met again, and named, when it is decoded
                table = self._chunk_of(first.take([index]), MessageRows())[0].table
                columns = {name: table[find(name, table.column_names)] for name in schema.columns}
                if all(column.null_count < len(column) for column in columns.values()):
                    lengths = {name: n for name in columns if (n := usual_length(columns[name]))}
                    found[replace(schema, lengths=lengths).coordinates] += 1
        return found.most_common(1)[0][0] if found else None

    def _chunk_of(self, message: Messages, rows: MessageRows) -> tuple[Chunk, list[int]]:
        try:
            return self._joined(message, rows, as_lines=False)
        except json.JSONDecodeError:
            return self._joined(message, rows, as_lines=True)

    def _together(self, messages: Messages, rows: MessageRows, as_lines: bool) -> None:
        """Decode the messages at once. If any is at fault, find the faults one by one."""
        trial = MessageRows()
        try:
            chunk, counts = self._joined(messages, trial, as_lines)
            owners = np.repeat(np.arange(len(messages)), counts)
            trial.add(self._decoded(chunk, messages, owners, trial))
            faulty = np.unique([owners[(reject.row or 0) - 1] for reject in trial.rejects]).tolist()
        except Exception:  # whatever it was, `_alone` meets it again and names it
            self._by_halves(messages, rows, as_lines)
            return
        if not faulty:
            rows.batches += trial.batches
            rows.tally += trial.tally
            return
        for index in faulty:
            self._alone(messages.take([index]), rows)
        if sound := np.delete(np.arange(len(messages)), faulty).tolist():
            self._together(messages.take(sound), rows, as_lines)

    def _by_halves(self, messages: Messages, rows: MessageRows, as_lines: bool) -> None:
        if len(messages) == 1:
            self._alone(messages, rows)
            return
        middle = len(messages) // 2
        for half in range(middle), range(middle, len(messages)):
            self._together(messages.take(half), rows, as_lines)

    def _alone(self, message: Messages, rows: MessageRows) -> None:
        source = f"message {message.names[0]}"
        try:
            chunk, (count,) = self._chunk_of(message, rows)
            decoded = self._decoded(chunk, message, np.zeros(count, np.int64), rows)
        except Exception as error:  # a message that stopped the job would come back and stop it
            reason = (
                str(error) if isinstance(error, InputError) else f"it cannot be read: {error!r}"
            )
            rows.rejects.append(Reject(source, None, reason, _shown(message)))
            rows.tally += Tally.of(read=1, rejected=1)
            return
        rows.add(replace(decoded, rejects=[replace(r, source=source) for r in decoded.rejects]))

    def _joined(
        self, messages: Messages, rows: MessageRows, as_lines: bool
    ) -> tuple[Chunk, list[int]]:
        """One chunk, and how many of its row numbers each message has."""
        envelopes, wanted = self.plan.job.envelopes, self.plan.schema.wanted
        if as_lines:
            text, counts = _lines(messages.data)
            return json_lines.parse_lines(messages.source, text, 0, envelopes, wanted), counts
        source = messages.source
        each = [self._payloads.rows(data, source, wanted, rows.tally) for data in messages.data]
        values = [value for some in each for value in some]
        chunk = json_lines.from_values(messages.source, values, envelopes, wanted)
        return chunk, list(map(len, each))

    def _decoded(
        self, chunk: Chunk, messages: Messages, owners: Ints, rows: MessageRows
    ) -> Decoded:
        """`owners` holds the index of the message for each of the chunk's row numbers."""
        schema = self.plan.schema
        if schema.primary_key:
            chunk = message_keys.with_primary_key(chunk, schema.primary_key, messages, owners)
        moments = None if schema.time else self._times(messages)
        decoded = decode(chunk, schema, self.plan.job.spelling, self._screen)
        rows.tally.note(about_columns(schema, chunk.table[:_DOUBTED_ROWS]))
        senders = owners[decoded.batch.rows - 1]
        arrays = {**decoded.batch.arrays, STAMP: messages.stamps[senders]}
        if moments is not None:
            arrays[TIME] = moments[senders]
        batch = replace(decoded.batch, arrays=arrays)
        if schema.primary_key:
            batch = message_keys.with_arrival(batch, messages, senders)
        return replace(decoded, batch=batch)

    def _screen(self, batch: Batch) -> Mapping[int, str]:
        """A value that an update left out was screened when it came, so any good one stands in."""
        if POINTS in gaps_in(batch):
            grids = [g for b in self.plan.branches if isinstance(g := space_of(b.like), Grid)]
            points = batch.arrays[POINTS]
            grid = self.plan.limit or next(iter(grids), None)
            stand_in = np.clip(1.0, grid.lower, grid.upper) if grid else 0.0
            filled = np.where(np.isnan(points), stand_in, points)
            batch = replace(batch, arrays={**batch.arrays, POINTS: filled})
        return self.plan.screen(batch)

    def _decode_tombstones(self, tombstones: Messages, rows: MessageRows) -> None:
        """Each deletes the row that its key names. Among envelopes, a delete came before it."""
        job, columns = self.plan.job, self.plan.schema.primary_key
        keys = [message_keys.primary_key_in(key, columns) for key in tombstones.keys]
        named = [i for i, key in enumerate(keys) if None not in key]
        for index in () if job.envelopes else sorted(set(range(len(keys))) - set(named)):
            reason = f"a tombstone's key must be text or JSON that gives {', '.join(columns)}"
            message = tombstones.take([index])
            rows.rejects.append(
                Reject(f"message {message.names[0]}", None, reason, _shown(message))
            )
            rows.tally += Tally.of(read=1, rejected=1)
        if not named:
            return
        table = pa.table({name: [keys[i][j] for i in named] for j, name in enumerate(columns)})
        table = table.append_column(ops.DELETED_COLUMN, pa.repeat(True, len(named)))
        chunk = Chunk(tombstones.source, table, np.array(named) + 1)
        decoded = decode(
            chunk, replace(self.plan.schema, op=ops.DELETED_COLUMN), job.spelling, None
        )
        unknown = np.full(len(named), times.UNKNOWN)
        arrays = {**decoded.batch.arrays, STAMP: tombstones.stamps[named], TIME: unknown}
        deletes = replace(decoded.batch, arrays=arrays)
        rows.batches.append(message_keys.with_arrival(deletes, tombstones, np.array(named)))
        if not job.envelopes:
            rows.tally += Tally.of(read=len(named), deleted=len(named))

    def _times(self, messages: Messages) -> Ints:
        job = self.plan.job
        if not (name := job.time_attribute):
            return messages.published
        values = pa.array([attributes.get(name) for attributes in messages.attributes], pa.string())
        moments, reasons = times.parse(values, job.spelling)
        if reasons:
            reason = spoken(next(iter(reasons.values())), self.plan.schema.voice)
            raise InputError(f"attribute {name!r}: {reason}")
        return moments


def _lines(messages: Sequence[Any]) -> tuple[bytes, list[int]]:
    """The messages as one text, and the number of lines in each."""
    text = b"\n".join(messages)
    text.decode()  # which checks that it is UTF-8
    if text.count(b"\n") == len(messages) - 1 and b"\r" not in text:
        return text, [1] * len(messages)
    each = [data.strip().splitlines() for data in messages]
    return b"\n".join(line for lines in each for line in lines), list(map(len, each))


def _shown(message: Messages) -> dict[str, Any]:
    shown: dict[str, Any] = {}
    for name, value in ("data", message.data[0] or b""), ("key", message.keys[0]):
        try:
            shown |= {} if value is None else {name: value.decode()}
        except UnicodeDecodeError:
            shown[f"{name}_base64"] = base64.b64encode(value or b"").decode()
    return shown | {"attributes": dict(message.attributes[0])}
