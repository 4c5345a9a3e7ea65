"""From sketches to a commit."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pointsketch.pipelines.storage.table import specs, state
from pointsketch.pipelines.storage.table.commits import Draft, Row
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.sketches import InputError, KMeansSketch, Sketch
from pointsketch.sketches.toolkit import fingerprint_of, space_of, to_bare_bytes, without_guide
from pointsketch.transforms.rows import Slot

_ALWAYS = -62_135_596_800_000_000, 253_402_214_400_000_000
"""The stored window of a job that has none: 0001-01-01/9999-12-31."""


@dataclass
class Writer:
    """Makes the rows of one problem. With no name for that, it goes by the sketches' kind."""

    folder: str
    problem: str | None = None
    timezone: str | None = None
    source: str | None = None
    """If rows are added to the stored ones: where they are from, so that a repeat is known."""
    like: Sketch[Any] | None = None
    """A new table's spec, with a guide that every key's goes on from. By default it has none."""
    _spec: tuple[Sketch[Any], str] | None = None

    def row(self, slot: Slot, sketch: Sketch[Any], complete: bool = True) -> tuple[Row, bytes]:
        """Raises `InputError` if the table has another spec."""
        like, spec = self._spec_of(sketch)
        slot = slot if slot[1] < slot[2] else (slot[0], *_ALWAYS)
        data, addition = to_bare_bytes(sketch, canonical=True, like=like), None
        if self.source is not None:  # the same rows have other bytes once a guide has grown
            contents = fingerprint_of(sketch) if isinstance(sketch, KMeansSketch) else data
            addition = hashlib.sha256(self.source.encode() + contents).hexdigest()[:16]
        row = Row(str(self.problem), *slot, self.timezone, sketch.count, complete, addition, spec)
        return row, data

    def _spec_of(self, sketch: Sketch[Any]) -> tuple[Sketch[Any], str]:
        if self._spec is not None:
            with suppress(InputError):  # `adopt` then says how it differs
                without_guide(self._spec[0]).__iadd__(without_guide(sketch))
                return self._spec
        if self.problem is None:
            stored = specs.by_problem(self.folder).items()
            self.problem = next((n for n, like in stored if like.kind == sketch.kind), sketch.kind)
        if isinstance(sketch, KMeansSketch) and space_of(sketch).width is None:
            raise InputError("a table's KMeansSketch must know its columns; give it columns=")
        like = (
            self.like if self.like and isinstance(sketch, KMeansSketch) else without_guide(sketch)
        )
        self._spec = specs.adopt(self.folder, self.problem, like)
        return self._spec


def commit(folder: str, rows: Iterable[tuple[Row, bytes]]) -> list[Row]:
    """As `state.commit`. Raises `InputError` if a key and window come twice."""
    seen = set()

    def once() -> Iterator[tuple[Row, bytes]]:
        for row, data in rows:
            if row.slot in seen:
                window = state.spelt((row.start, row.end))
                raise InputError(f"there are two sketches for the key {row.key!r} in {window}")
            seen.add(row.slot)
            yield row, _by_its_guide(folder, row, data)

    with Draft.of(once()) as draft:
        return state.commit(folder, draft)


def _by_its_guide(folder: str, row: Row, data: bytes) -> bytes:
    """A guide grows here, since a commit is made in one place and a row may be made anywhere."""
    like = specs.load(folder, row.problem, row.spec)
    if not isinstance(like, KMeansSketch):
        return data
    guides = Guides(folder, row.problem, like)
    sketch = guides.continued(row.key, guides.opened(data))
    return to_bare_bytes(sketch, canonical=True, like=sketch)
