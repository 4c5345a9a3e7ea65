"""A file's results, sorted into the runs that made them, and its comparisons."""

import json
from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pointsketch.pipelines.formats.detection import naming
from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.report import land, shown
from pointsketch.pipelines.results.answer import Answer, RowCounts, meaning_of, slot_of
from pointsketch.pipelines.results.reading import checked_answer, raw_records
from pointsketch.sketches import InputError


@dataclass(frozen=True, eq=False)
class _Entry:
    """One result. A file's has no `pane_index`, and has the `rows` of its whole job."""

    key: str | None
    start: int
    end: int
    pane_index: int | None
    rows: RowCounts | None
    shown: Record

    @property
    def pane(self) -> tuple[Any, ...]:
        return self.key, self.start, self.end, self.pane_index

    @property
    def figures(self) -> tuple[Any, ...]:
        return self.shown["count"], self.shown["estimate"]

    @property
    def maturity(self) -> tuple[int, int]:
        """A merged session replaces those that it covers, and a later pane an earlier one."""
        return self.end - self.start, self.pane_index or 0


class _Run:
    """One job's results for one problem. No window of a key lies within another."""

    def __init__(self, heading: str, meaning: str) -> None:
        self.heading, self.meaning = heading, meaning
        self._histories: dict[str | None, list[_Entry]] = defaultdict(list)
        self._panes: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    @property
    def entries(self) -> list[_Entry]:
        return [entry for history in self._histories.values() for entry in history]

    def contradicts(self, entry: _Entry) -> bool:
        """Whether this run has answered for that window, or has given that pane other figures."""
        if entry.pane_index is None:
            return bool(self._nested_with(entry))
        return self._panes.get(entry.pane, entry.figures) != entry.figures

    def add(self, entry: _Entry) -> None:
        self._panes[entry.pane] = entry.figures
        nested, history = self._nested_with(entry), self._histories[entry.key]
        if all(other.maturity <= entry.maturity for other in nested):
            for other in nested:
                history.remove(other)
            insort(history, entry, key=lambda each: each.start)

    def hand_over(self, rows: RowCounts | None, heir: "_Run") -> None:
        """Give up the results of the job with these `rows`, if they have joined another job's."""
        if any(entry.rows != rows for entry in self.entries):
            for entry in self.entries:
                if entry.pane_index is None and entry.rows == rows:
                    self._histories[entry.key].remove(entry)
                    heir.add(entry)

    def _nested_with(self, entry: _Entry) -> list[_Entry]:
        history = self._histories[entry.key]
        first = bisect_left(history, entry.start, key=lambda each: each.end)
        last = bisect_right(history, entry.end, key=lambda each: each.start)
        touching = history[first:last]
        return [
            each for each in touching if (each.start - entry.start) * (each.end - entry.end) <= 0
        ]


class Contents:
    """All that the page shows."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._latest: dict[tuple[Any, ...], _Run] = {}
        self._diffs: list[Record] = []
        self._rows: RowCounts | None = None
        self.regions: set[land.Region] = set()

    @classmethod
    def read(cls, path: str) -> "Contents":
        contents = cls()
        with naming(path):
            for number, raw in enumerate(raw_records(path), 1):
                if raw:
                    contents.add(number, raw)
        return contents

    def __bool__(self) -> bool:
        return bool(self._runs or self._diffs)

    def add(self, number: int, raw: Any) -> None:
        """Take a file's row, which is JSON text or a mapping. Raises `InputError`."""
        try:
            if _is_diff(raw):
                self._diffs.append(shown.of_diff(shown.RecordedDiff.model_validate_json(raw)))
            else:
                self._add_answer(checked_answer(number, raw))
        except InputError:
            raise
        except (ValueError, TypeError, IndexError):
            raise InputError(
                f"row {number} is not a pointsketch result (its fields do not fit together); "
                "make one with --output or --json"
            ) from None

    def as_dict(self) -> dict[str, Any]:
        namesakes: Counter[str] = Counter()
        problems = []
        for run in self._runs:
            namesakes[run.heading] += 1
            number = namesakes[run.heading]
            entries = sorted(run.entries, key=lambda entry: (entry.start, entry.key or ""))
            name = run.heading if number == 1 else f"{run.heading}, run {number}"
            results = [entry.shown for entry in entries]
            problems.append({"name": name, "meaning": run.meaning, "results": results})
        regions = sorted(self.regions, key=str) if self.regions and land.has_shorelines() else ()
        return {
            "problems": problems,
            "diffs": self._diffs,
            "rows": self._rows and asdict(self._rows),
            "land": {region.name: land.outlines(region) for region in regions},
        }

    def _add_answer(self, answer: Answer) -> None:
        record = shown.of_answer(answer) | self._map_of(answer)
        entry = _Entry(*slot_of(answer), answer.pane_index, answer.rows, record)
        kind = _kind_of(answer)
        earlier = self._latest.get(kind)
        if earlier is None or earlier.contradicts(entry):
            self._latest[kind] = _Run(_heading(answer), meaning_of(answer))
            self._runs.append(self._latest[kind])
            if earlier:
                earlier.hand_over(answer.rows, self._latest[kind])
        self._latest[kind].add(entry)
        self._rows = answer.rows or self._rows

    def _map_of(self, answer: Answer) -> Record:
        if answer.metric != "geo" or answer.preview is None:
            return {}
        places = np.array([*answer.preview.points, *answer.preview.centers])
        self.regions.add(region := land.Region.around(places))
        return {"region": region.name, "west": land.western_edge(places[:, 1])}


def _is_diff(raw: Any) -> bool:
    if isinstance(raw, str) and '"count_before"' in raw:
        with suppress(ValueError, TypeError, RecursionError):
            return "problem" not in json.loads(raw)
    return False


def _kind_of(answer: Answer) -> tuple[Any, ...]:
    """What all the results of one run have in common."""
    columns = answer.columns and {name.partition("=")[0] for name in answer.columns}
    place = answer.key is None, answer.window_end is None, answer.roles.get("key_column")
    sense = frozenset(columns or ()), answer.metric, bool(answer.cumulative), answer.assigned
    return _heading(answer), *place, *sense


def _heading(answer: Answer) -> str:
    options = ", ".join(f"{name} = {value}" for name, value in answer.options.items())
    return f"{answer.problem} ({options})" if options else answer.problem
