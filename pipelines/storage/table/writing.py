"""From sketches to a commit."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pointsketch.pipelines.storage.table import specs, state
from pointsketch.pipelines.storage.table.commits import Draft, Row
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import to_bare_bytes
from pointsketch.transforms.rows.windows import Slot


@dataclass
class Writer:
    """Makes the rows of one problem. With no name for that, it goes by the sketches' kind."""

    folder: str
    problem: str | None = None
    timezone: str | None = None
    source: str | None = None
    """If rows are added to the stored ones: where they are from, so that a repeat is known."""
    _spec: tuple[Sketch[Any], str] | None = None

    def row(self, slot: Slot, sketch: Sketch[Any], complete: bool = True) -> tuple[Row, bytes]:
        """Raises `InputError` if the table has another spec."""
        spec = self._spec_of(sketch)
        data, addition = to_bare_bytes(sketch, canonical=True), None
        if self.source is not None:
            addition = hashlib.sha256(self.source.encode() + data).hexdigest()[:16]
        row = Row(str(self.problem), *slot, self.timezone, sketch.count, complete, addition, spec)
        return row, data

    def _spec_of(self, sketch: Sketch[Any]) -> str:
        if self._spec is not None:
            with suppress(InputError):  # `adopt` then says how it differs
                self._spec[0].__iadd__(sketch.empty())
                return self._spec[1]
        if self.problem is None:
            stored = specs.by_problem(self.folder).items()
            self.problem = next((n for n, like in stored if like.kind == sketch.kind), sketch.kind)
        self._spec = sketch.empty(), specs.adopt(self.folder, self.problem, sketch)
        return self._spec[1]


def commit(folder: str, rows: Iterable[tuple[Row, bytes]]) -> list[Row]:
    """As `state.commit`. Raises `InputError` if a key and window come twice."""
    seen = set()

    def once() -> Iterator[tuple[Row, bytes]]:
        for row, data in rows:
            if row.slot in seen:
                window = state.spelt((row.start, row.end))
                raise InputError(f"there are two sketches for the key {row.key!r} in {window}")
            seen.add(row.slot)
            yield row, data

    with Draft.of(once()) as draft:
        return state.commit(folder, draft)
