"""Results, dead letters and snapshots, from their commit until they are safely written."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import astuple, replace

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.base import Sink, Topic
from pointsketch.pipelines.connectors.messages import Caveats
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.formats.writers import to_json
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results import delivery
from pointsketch.pipelines.results.answer import Answer, RowCounts
from pointsketch.pipelines.results.reading import parse_answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import writing
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.streaming.core import caveats
from pointsketch.pipelines.streaming.core.aggregator import Report
from pointsketch.pipelines.streaming.core.dead_letters import letter
from pointsketch.pipelines.streaming.local.checkpoint import Checkpoint, sealed, unsealed
from pointsketch.transforms.rows import Reject


class Outbox:
    """A file gets each line once. A topic or the terminal may get one again after a crash."""

    def __init__(
        self, plan: Plan, checkpoint: Checkpoint, on_answer: Callable[[Answer], None] | None
    ) -> None:
        job = plan.job
        self._plan = plan
        self._checkpoint = checkpoint
        self._on_answer = on_answer
        self._results = addresses.sink(job.output, job) if job.output else None
        self._letters = addresses.sink(job.dead_letter, job) if job.dead_letter else None

    def add_report(self, report: Report, rows: RowCounts, known: Caveats) -> None:
        if path := self._plan.sketch_path(report.branch, report.slot):
            self._add("sketch", report.sketch, path)
        if table := self._plan.job.sketch_table:
            row, data = report.table_row(self._plan)
            self._add("row", data, json.dumps([table, astuple(row)]))
        delivery.tell_advice(report.answers)
        for answer in report.answers:
            record = caveats.added_to(replace(answer, rows=rows).as_dict(), known)
            self._add("result", to_json(record).encode())

    def add_reject(self, reject: Reject) -> None:
        self._add("letter", letter(reject, self._letters))

    def send(self) -> None:
        """Write out all that is committed, and then drop it."""
        checkpoint = self._checkpoint
        if not checkpoint.number("SELECT EXISTS (SELECT * FROM outbox)"):
            return
        for path, data in self._waiting("sketch"):
            files.write(path, data)
        self._commit_rows()
        for kind, sink in ("result", self._results), ("letter", self._letters):
            if sink is not None and next(self._waiting(kind), None):
                self._write(sink, kind)
        if self._on_answer:
            for _, line in self._waiting("result"):
                self._on_answer(parse_answer(json.loads(line)))
        if self._letters is None:
            for _, line in self._waiting("letter"):
                monitor.tell(f"left out {Reject(**json.loads(line))}")
        with checkpoint.transaction():
            checkpoint.database.execute("DELETE FROM outbox")
            checkpoint.set_fact("appending", {})

    def _commit_rows(self) -> None:
        tables = defaultdict[str, list[tuple[Row, bytes]]](list)
        for name, data in self._waiting("row"):
            table, fields = json.loads(name)
            tables[table].append((Row(*fields), data))
        for table, rows in tables.items():
            for notice in writing.commit_panes(table, rows):
                monitor.warn(notice)

    def _add(self, kind: str, data: bytes, name: str = "") -> None:
        query = "INSERT INTO outbox (kind, name, value) VALUES (?, ?, ?)"
        self._checkpoint.database.execute(query, [kind, name, sealed(data)])

    def _waiting(self, kind: str) -> Iterator[tuple[str, bytes]]:
        query = "SELECT name, value FROM outbox WHERE kind = ? ORDER BY number"
        return ((name, unsealed(v)) for name, v in self._checkpoint.database.execute(query, [kind]))

    def _write(self, sink: Sink, kind: str) -> None:
        if isinstance(sink, Topic):
            lines = (line for _, line in self._waiting(kind))
            if kind == "result":
                sink.send_results(lines)
            else:
                sink.send(map(Outgoing, lines))
            return
        os.makedirs(os.path.dirname(sink.address), exist_ok=True)
        with open(sink.address, "ab") as file:
            is_regular = os.path.isfile(sink.address)
            if is_regular:
                file.truncate(self._length_before(sink.address))
                file.write(_missing_line_end(sink.address))
            for _, line in self._waiting(kind):
                file.write(line + b"\n")
                file.flush()
            if is_regular:
                os.fsync(file.fileno())

    def _length_before(self, path: str) -> int:
        """The file's length before these lines. It is committed first, for the next try."""
        lengths = self._checkpoint.fact("appending", {})
        size = os.path.getsize(path)
        lengths[path] = min(lengths.get(path, size), size)  # the file may have been rotated
        with self._checkpoint.transaction():
            self._checkpoint.set_fact("appending", lengths)
        return int(lengths[path])


def _missing_line_end(path: str) -> bytes:
    """Another program may have left the file in the middle of a line."""
    with open(path, "rb") as file:
        file.seek(max(os.path.getsize(path) - 1, 0))
        return b"" if file.read(1) in (b"", b"\n") else b"\n"
