"""From sketches to a commit."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pointsketch.pipelines.storage.table import specs, state
from pointsketch.pipelines.storage.table.commits import Scope, Spool
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import spelt, spelt_all
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.state import View
from pointsketch.sketches import InputError, KMeansSketch, Notice, Sketch
from pointsketch.sketches.toolkit import fingerprint_of, space_of, to_bare_bytes, without_guide
from pointsketch.transforms.rows import Slot

_ALWAYS = -62_135_596_800_000_000, 253_402_214_400_000_000
"""The stored window of a job that has none: 0001-01-01/9999-12-31."""


@dataclass
class Writer:
    """Makes the rows of one problem. With no name for that, it goes by the sketches' kind."""

    folder: str
    problem: str | None = None
    settings: Mapping[str, Any] | None = None
    """A job's, which agree with the table's. By default they are the table's own."""
    like: Sketch[Any] | None = None
    """A new table's spec, with a guide that every key's goes on from. By default it has none."""
    _adopted: tuple[Sketch[Any], str, dict[str, Any]] | None = None

    def row(
        self, slot: Slot, sketch: Sketch[Any], complete: bool = True, addition: str | None = None
    ) -> tuple[Row, bytes]:
        """Raises `InputError` if the table has another spec, or keys where this has none."""
        like, spec, settings = self._table_for(sketch)
        if "key_column" in settings and (slot[0] is None) != (settings["key_column"] is None):
            has = f"a {settings['key_column']!r}" if settings["key_column"] else "no key"
            raise InputError(f"every row of {self.folder} has {has}, so it cannot take {slot[0]!r}")
        place = str(self.problem), *stored_slot(slot), settings.get("timezone")
        data = to_bare_bytes(sketch, canonical=True, like=like)
        return Row(*place, sketch.count, complete, addition, spec), data

    def timezone(self, sketch: Sketch[Any]) -> str | None:
        """The clock of the windows that such sketches have."""
        return self._table_for(sketch)[2].get("timezone")

    def name_of(self, sketch: Sketch[Any]) -> str:
        """For an addition that is known only by its rows, whatever guide they went by."""
        like = self._table_for(sketch)[0]
        if isinstance(sketch, KMeansSketch):
            return addition_name(fingerprint_of(sketch))
        return addition_name(to_bare_bytes(sketch, canonical=True, like=like))

    def _table_for(self, sketch: Sketch[Any]) -> tuple[Sketch[Any], str, dict[str, Any]]:
        if self._adopted is not None:
            with suppress(InputError):  # `adopt` then says how it differs
                without_guide(self._adopted[0]).__iadd__(without_guide(sketch))
                return self._adopted
        if self.problem is None:
            stored = specs.by_problem(self.folder).items()
            self.problem = next((n for n, like in stored if like.kind == sketch.kind), sketch.kind)
        if isinstance(sketch, KMeansSketch) and space_of(sketch).width is None:
            raise InputError("a table's KMeansSketch must know its columns; give it columns=")
        like = (
            self.like if self.like and isinstance(sketch, KMeansSketch) else without_guide(sketch)
        )
        spec = specs.adopt(self.folder, self.problem, like)
        self._adopted = *spec, {**(self.settings or specs.settings_of(self.folder, self.problem))}
        return self._adopted


def stored_slot(slot: Slot) -> Slot:
    return slot if slot[1] < slot[2] else (slot[0], *_ALWAYS)


def addition_name(identity: bytes) -> str:
    return hashlib.sha256(identity).hexdigest()[:16]


def commit(folder: str, rows: Iterable[tuple[Row, bytes]]) -> list[Row]:
    """Store a program's or a stream's rows. Returns what their windows held before."""
    with Spool.of(_once(rows)) as spool:
        if not spool.rows:
            return []
        view = View(folder, Scope.around(spool.rows), {}).renewed()
        commit_to(view, spool, may_fork=True)
        return view.rows


def commit_to(view: View, spool: Spool, *, may_fork: bool, dropped: Sequence[Row] = ()) -> None:
    """Make the rows count, all at once. The view's scope holds them, and those to be `dropped`.

    A guide grows here, since a commit is made in one place and a row may be made anywhere.
    """
    folder, rows = view.folder, spool.rows
    state.check_windows([*rows, *set(view.rows).difference(dropped)])
    names = specs.names_in(folder)
    for problem in {row.problem for row in rows}:
        own = [row for row in rows if row.problem == problem]
        if any(row.spec != names.get(problem) for row in own):
            raise InputError(f"another writer gave {folder} its spec meanwhile; run this job again")
        specs.settle(folder, problem, {}, adds=all(row.addition for row in own))
        guides = Guides(folder, problem, specs.load(folder, problem, names[problem]))
        if isinstance(guides.like, KMeansSketch):
            for row in own:
                spool.put(row, guides.continued(row.key, guides.opened(spool.data(row)), may_fork))
            guides.store(may_fork)
    view.append(rows, map(spool.data, rows), dropped)
    view.renewed().tidy()


def _once(rows: Iterable[tuple[Row, bytes]]) -> Iterator[tuple[Row, bytes]]:
    seen = set()
    for row, data in rows:
        if row.slot in seen:
            raise InputError(
                f"there are two sketches for the key {row.key!r} in {spelt(row.window)}"
            )
        seen.add(row.slot)
        yield row, data


def commit_panes(folder: str, panes: Iterable[tuple[Row, bytes]]) -> list[Notice]:
    """Store a stream's rows, which come in order, in as few commits as keep that order.

    Returns a warning if a closed window lost points, as when a job begins in the middle of one.
    """
    rounds: list[dict[Any, tuple[Row, bytes]]] = [{}]
    for row, data in panes:
        if row.addition is None:  # which leaves nothing of the slot's earlier panes
            for waiting in rounds:
                waiting.pop(row.slot, None)
        if all(row.slot in waiting for waiting in rounds):
            rounds.append({})
        next(waiting for waiting in rounds if row.slot not in waiting)[row.slot] = row, data
    shrunk = []
    for waiting in rounds:
        counts = {slot: row.count for slot, (row, _) in waiting.items() if row.addition is None}
        before = (row for row in commit(folder, waiting.values()) if row.complete)
        shrunk += [row.window for row in before if counts.get(row.slot, row.count) < row.count]
    text = f"in {spelt_all(shrunk)} this stream replaces a closed window by one with fewer points"
    remedy = "if it does not read all their rows again, run their job"
    return [Notice("table-window-shrunk", text, remedy)] if shrunk else []
