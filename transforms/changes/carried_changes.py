"""What `Upsert` does for a user's rows alone: reading their order, and rewriting their ops."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from pointsketch.sketches import InputError
from pointsketch.transforms.changes.carrying import RECORD, Carrier, row_in, stamped
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.rows import envelope, live_rows, numbers, ops, order, times, upserts
from pointsketch.transforms.rows.batch import ORDER, Batch
from pointsketch.transforms.rows.chunk import Chunk
from pointsketch.transforms.rows.decoder import decode
from pointsketch.transforms.rows.names import find, fold
from pointsketch.transforms.rows.schema import Schema
from pointsketch.transforms.rows.spelling import Spelling

_NEW_OP_COLUMN = "op"
_OLD_IMAGES = {"-u", "update_preimage", "update_before"}
_SPELLINGS: tuple[tuple[Any, Any], ...] = (
    ("insert", "delete"), ("false", "true"), ("2", "1"), (False, True), (1, -1), (0, 1), (2, 1),
)  # fmt: skip
"""Ways to say insert and delete. A column gets the first that suits its name and its type."""


@dataclass(frozen=True)
class Changes(Carrier):
    key: tuple[str, ...]
    op_column: str | None
    position_column: str | None

    def reads(self, name: str) -> bool:
        named = [*self.key, self.op_column or "", self.position_column or ""]
        named += [*ops.MARKED_COLUMNS, *order.POSITION_COLUMNS, order.TIME_COLUMN]
        parents = [other.partition(".")[0] for other in named]
        return name.startswith(envelope.PREFIX) or fold(name) in map(fold, named + parents)

    def loaded(self, chunk: Chunk, moments: Any) -> tuple[Batch, dict[int, str]]:
        op = self._op_among(chunk.table.column_names)
        schema = Schema(as_points=False, op=op, position=self.position_column, primary_key=self.key)
        decoded = decode(chunk, schema, Spelling(), None)
        batch = decoded.batch
        words, own = batch.arrays[ORDER], moments[batch.rows]
        unplaced = words[:, order.KIND] == order.UNPLACED
        words[unplaced, order.KIND], words[unplaced, order.LOW] = order.TIMED, own[unplaced]
        words[:, order.SENT] = own
        words[:, order.OFFSET] = ~_are_old_images(chunk, op)[batch.rows]
        words[:, order.ROW] = times.now() * 1000 + batch.rows
        return batch, {reject.row or 0: reject.reason for reject in decoded.rejects}

    def unloaded(self, batch: Batch) -> Iterator[Any]:
        pairs = zip(batch.arrays[RECORD], (batch.weights < 0).tolist(), strict=True)
        return stamped([self._with_op(element, is_delete) for element, is_delete in pairs], batch)

    def _op_among(self, names: Any) -> str | None:
        return self.op_column or ops.marked_among(names) or find(envelope.OP, names)

    def _with_op(self, element: Any, is_delete: bool) -> Any:
        row = row_in(element)
        fields = kinds.fields_of(row)
        name = _field_for(self, tuple(fields))
        kind: Any = type(fields.get(name))
        word = _spelling(name, kind)[is_delete]
        if name in fields or isinstance(row, Mapping):
            changed = kinds.with_fields(row, {name: word})
        else:
            changed = beam.Row(**fields, **{name: word})
        return changed if row is element else (element[0], changed)


@lru_cache(maxsize=64)
def _field_for(changes: Changes, names: tuple[str, ...]) -> str:
    if op := changes._op_among(names):
        return find(op, names) or op
    if find(_NEW_OP_COLUMN, names):
        raise InputError(f"the rows have a field {_NEW_OP_COLUMN!r}; name it as op_column")
    return _NEW_OP_COLUMN


@lru_cache(maxsize=64)
def _spelling(name: str, kind: type) -> tuple[Any, Any]:
    alike_first = sorted(_SPELLINGS, key=lambda pair: type(pair[0]) is not kind)
    for pair in alike_first:
        if ops.parse(pa.array(pair), name, upserts=False)[0].tolist() == [1, -1]:
            return pair
    raise InputError(f"column {name!r} has no way to say insert and delete")


def _are_old_images(chunk: Chunk, op: str | None) -> Any:
    """An update may come as two rows with one position, of which the old one goes first."""
    if not op or not (name := find(op, chunk.table.column_names)):
        return np.zeros(len(chunk.rows), bool)
    old = _OLD_IMAGES | ({"delete", "d", "-"} if op == envelope.OP else set())
    words = numbers.as_text(chunk.table[name]).to_pylist()
    return np.array([(word or "").lower() in old for word in words], bool)


def refuse_ties(changes: Batch) -> None:
    """A PCollection has no order, so the rows that are left must not depend on their arrival."""
    words = changes.arrays[ORDER].copy()
    words[:, order.ROW] *= -1
    backward = replace(changes, arrays={**changes.arrays, ORDER: words})
    one, other = (
        dict(zip(live_rows.keys_of(left), left.arrays[RECORD], strict=True))
        for left in map(upserts.latest_rows, (changes, backward[::-1]))
    )
    for key in one.keys() | other.keys():
        if not _are_equal(one.get(key), other.get(key)):
            raise InputError(
                "nothing tells which of a key's changes is the last, for the row "
                f"{one.get(key, other.get(key))!r:.200}; give a position_column that does"
            )


def _are_equal(one: Any, other: Any) -> bool:
    if one is other or one is None or other is None:
        return one is other
    rows = [kinds.fields_of(row_in(element)) for element in (one, other)]
    first, second = kinds.table_of_rows(rows, list({**rows[0], **rows[1]})).to_pylist()
    return repr(first) == repr(second)
