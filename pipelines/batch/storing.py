"""Storing a batch job's sketches in its table.

The workers hand their rows to the launcher, which commits them once the whole job has succeeded and
it is known where they came from.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch import provenance
from pointsketch.pipelines.batch.read import SplitReader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.batch.sketch_table import GatherRows
from pointsketch.pipelines.batch.sketching import WindowSketches
from pointsketch.pipelines.planning import table_settings
from pointsketch.pipelines.planning.plan import Branch, Plan
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import commits, specs, writing
from pointsketch.pipelines.storage.table.arrivals import arrival_of
from pointsketch.pipelines.storage.table.commits import CommitFile, Scope, Spool
from pointsketch.pipelines.storage.table.rows import Contribution, Row, RowSlot
from pointsketch.pipelines.storage.table.state import View
from pointsketch.pipelines.storage.table.writing import Writer
from pointsketch.transforms.rows import Slot, listing


@dataclass(frozen=True, eq=False)
class Storer:
    plan: Plan
    reader: SplitReader

    @property
    def _session(self) -> Session:
        return self.reader.session

    def outputs(
        self, batches: beam.PCollection, sketches: Mapping[Branch, beam.PCollection]
    ) -> dict[str, beam.PCollection]:
        """What `commit` needs of the job's pipeline."""
        found = batches | provenance.Contributions(self.plan.windowing)
        return {"contributions": found, "draft": self._draft(sketches, "rows")}

    def commit(self, outputs: Mapping[str, list[Any]]) -> None:
        """Raises `InputError`, with nothing stored, if the rows do not fit the table."""
        job, folder = self.plan.job, str(self.plan.job.sketch_table)
        rejects = provenance.places_of(self._session.scratch.lines("rejects"), self.plan)
        with Spool.of(_drafted(outputs["draft"])) as made, Spool.of([]) as spool:
            rows = {row.slot: row for row in made.rows}
            new = _with_rejects(_with_inputs(made.rows, outputs["contributions"]), rejects)
            windows = [row.window for row in new] + [slot[1:] for _, slot in rejects if slot]
            if not windows:
                return
            span = min(start for start, _ in windows), max(end for _, end in windows)
            view = View.of(folder, Scope() if job.primary_key else Scope(span))
            names = [branch.name for branch in self.plan.branches]
            stored = [row for row in view.rows if row.problem in names]
            # With a primary key it has read all that the table was made of, and replaces it all.
            is_first = bool(job.primary_key) or not specs.settings_of(folder, names[0])
            arrival = arrival_of(new, [] if job.primary_key else stored, job.add_to_table, is_first)
            known = {row.slot: _inputs(row) - _inputs(arrival.rows.get(row.slot)) for row in new}
            partly = {
                slot: inputs for slot, inputs in known.items() if inputs and slot in arrival.rows
            }
            for slot, row in arrival.rows.items():
                if slot not in partly:
                    spool.put(row, made.data(rows[slot]))
            for row, data in self._sketched_without(partly):
                spool.put(replace(arrival.rows[row.slot], count=row.count), data)
            for row, data in self._marks(rejects, stored, new):
                spool.put(row, data)
            dropped = [row for row in stored if job.primary_key and row.slot not in rows]
            if spool.rows:
                table_settings.settle(job, names, self._session.inputs)
                writing.commit_to(view, spool, may_fork=False, dropped=dropped)
        if again := sorted(set[str]().union(*known.values())):
            monitor.tell(f"rows of {listing(again, 3)} that the table has already count once")
        for notice in arrival.notices:
            monitor.warn(notice)

    def _draft(self, sketches: Mapping[Branch, beam.PCollection], name: str) -> beam.PCollection:
        """The path of one scratch file with all their rows, unless there are none."""
        session, rows = self._session, []
        for branch, own in sketches.items():
            row = beam.Map(_row, self.plan.table_writers[branch.name], session)
            rows.append(own | f"{branch.name} row" >> row.with_output_types(Any))
        path = files.join(session.scratch.folder, f"table-{name}.parquet")
        gather = GatherRows(_write_draft, path, session.scratch.spill)
        return rows | "Table rows" >> beam.Flatten() | gather

    def _sketched_without(self, known: Mapping[RowSlot, set[str]]) -> Iterator[tuple[Row, bytes]]:
        """The rows of these slots, from a second read that leaves some inputs out of each."""
        if not known:
            return
        plan, session, sketches = self.plan, self._session, {}
        pipeline = session.runner.pipeline()
        batches, _ = self.reader.read(pipeline, "Rows", report=False)
        for branch in plan.branches:
            own = {slot[1:]: inputs for slot, inputs in known.items() if slot[0] == branch.name}
            step = WindowSketches(plan, branch, session.scratch.spill, _Unstored(own))
            sketches[branch] = batches | step
        outputs = {"draft": self._draft(sketches, "new rows")}
        yield from _drafted(session.collect("sketching the new rows", pipeline, outputs)["draft"])

    def _marks(
        self, rejects: Counter[tuple[str, Slot | None]], stored: list[Row], new: list[Row]
    ) -> Iterator[tuple[Row, bytes]]:
        """An empty addition for each stored slot of a window where this job has only bad rows."""
        windows, counts = {row.window for row in new}, Counter[Slot]()
        for (_, slot), count in rejects.items():
            if slot and slot[1:] not in windows:
                counts[slot] += count
        likes = {branch.name: branch.like for branch in self.plan.branches}
        for problem, slot in {(row.problem, (row.key, *row.window)) for row in stored}:
            if slot in counts:
                writer = self.plan.table_writers[problem]
                row, data = writer.row(slot, likes[problem].empty(), addition="rejected")
                yield replace(row, rejected=counts[slot]), data


@dataclass(frozen=True)
class _Unstored:
    """Says whether an input's rows in a slot are wanted: it is one of these, and lacks them."""

    known: Mapping[tuple[str, int, int], Collection[str]]

    def __call__(self, source: str, slot: Slot) -> bool:
        key, start, end = writing.stored_slot(slot)
        return source not in self.known.get((key or "", start, end), [source])


def _row(element: tuple[Slot, Any], writer: Writer, session: Session) -> tuple[Row, bytes]:
    with session.scratch.reporting():
        return writer.row(*element)


def _write_draft(path: str, rows: Iterable[tuple[Row, bytes]]) -> str:
    commits.write_rows(path, rows)
    return path


def _drafted(paths: Sequence[str]) -> Iterator[tuple[Row, bytes]]:
    for path in paths:
        with files.open_version(path) as source:
            file = CommitFile(source, path, "run the job again")
            yield from ((row, file.sketch(place)) for place, row in enumerate(file.rows))


def _inputs(row: Row | None) -> set[str]:
    return {part.input for part in row.contributions} if row else set()


def _with_inputs(rows: list[Row], found: Iterable[tuple[Slot, dict[str, Any]]]) -> list[Row]:
    parts = defaultdict(list)
    for slot, fields in sorted(found, key=lambda each: each[1]["input"]):
        parts[tuple(slot)].append(Contribution(**fields))
    return [row.having(parts[row.key, *row.window]) for row in rows]


def _with_rejects(rows: list[Row], rejects: Counter[tuple[str, Slot | None]]) -> list[Row]:
    """A bad row counts against its own slot or, failing that, against all that it may be from."""
    by_place, counts = defaultdict[Any, list[Row]](list), Counter[Row]()
    for row in rows if rejects else ():
        for place in (row.key, *row.window), row.window, *_inputs(row):
            by_place[place].append(row)
    for (source, slot), count in rejects.items():
        own = by_place[slot] or by_place[slot[1:]] if slot else by_place[source] or rows
        counts.update(dict.fromkeys(own, count))
    return [replace(row, rejected=counts[row]) for row in rows]
