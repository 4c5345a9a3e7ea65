"""The stateful step of a live job: it holds each key's slices, and answers for their windows."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pointsketch.pipelines.connectors.messages import Caveats
from pointsketch.pipelines.planning.plan import Branch, Plan
from pointsketch.pipelines.planning.snapshots import no_snapshot
from pointsketch.pipelines.results import answering, comparing
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.core.addends import AddendStore
from pointsketch.pipelines.streaming.core.caveats import TOO_LATE
from pointsketch.pipelines.streaming.core.clusters import KeyClusters, forget_silent_keys
from pointsketch.pipelines.streaming.core.guides import KeyGuides
from pointsketch.pipelines.streaming.core.past import PastWindows
from pointsketch.pipelines.streaming.core.schedule import Pane, PaneRules
from pointsketch.pipelines.streaming.core.shard import TOTAL, Held, KeyState, Shard
from pointsketch.pipelines.streaming.core.slices import SliceRows
from pointsketch.sketches import Sketch
from pointsketch.transforms.rows import TIME, Interval, Reject, Slot, Tally, times

_FOLD_BYTES = 4_000_000
_FOLD_ADDENDS = _ADDEND_BYTES = 1000
"""A slice's addends are added up once they outweigh its last sum and pass either of the first two.
Each weighs at least the third. So each byte is written about twice, however small the batches."""


@dataclass(frozen=True, eq=False)
class Report:
    """One pane of one branch: its answers, and its sketch as it is saved."""

    branch: Branch
    slot: Slot
    sketch: bytes
    answers: list[Answer]

    def table_row(self, plan: Plan) -> tuple[Row, bytes]:
        """Its row for --sketch-table. Every pane replaces the one before."""
        writer, final = plan.table_writers[self.branch.name], bool(self.answers[0].final)
        return writer.row(self.slot, Sketch.from_bytes(self.sketch), complete=final)


@dataclass
class TurnedAway:
    rejects: list[Reject] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    caveats: Caveats = field(default_factory=dict)


class WindowAggregator:
    """Works on one shard and its addends. The driver stores both, at once, afterwards."""

    def __init__(
        self, cluster_ids: ClusterIds, shard: Shard, store: AddendStore, names: AddendStore
    ) -> None:
        """`names` holds the keys' clusters, which change far more often than their slices."""
        plan = cluster_ids.plan
        self._plan = plan
        self._cluster_ids = cluster_ids
        self._names = names
        self._shard = shard
        self._store = store
        self._past = PastWindows(plan.job, shard, store)
        self._guides = KeyGuides(plan, store, self._past)
        self._windowing = plan.windowing
        job = plan.job
        self._rules = PaneRules(self._windowing, job.settle, job.allowed_lateness, job.early)

    def add(self, parts: Sequence[SliceRows]) -> TurnedAway:
        """Take in rows, and give back those that are too late."""
        self._shard.clock = max(self._shard.clock, *(part.stamps[1] for part in parts))
        by_key = defaultdict(list)
        for part in parts:
            by_key[part.slot[0] or ""].append(part)
        turned_away = TurnedAway()
        for key, its_parts in by_key.items():
            state = self._shard.keys.get(key) or self._begin(key)
            if self._windowing.cumulative:
                self._add_to_total(key, state, its_parts)
            else:
                for part in its_parts:
                    self._add_to_windows(key, state, part, turned_away)
            if state.slices:
                self._shard.keys[key] = state
        return turned_away

    def fire(self, clock: int, watermark: int, flush: bool = False) -> Iterator[Report]:
        """The reports that are due. With `flush`, every row is then in one."""
        shard = self._shard
        shard.watermark = max(shard.watermark, watermark)
        shard.clock = max(shard.clock, clock, watermark)
        for key, state in list(shard.keys.items()):
            panes = list(state.schedule.fire(self._rules, shard.clock, shard.watermark, flush))
            if not panes:
                continue
            clusters = KeyClusters(self._cluster_ids, shard, self._names, key)
            for pane, sketches in zip(panes, self._sums(key, state, panes), strict=True):
                yield from self._reports(key, pane, sketches, clusters)
            clusters.save([end for _, end in state.schedule.windows])
            if closed := [pane.window for pane in panes if pane.final]:
                self._past.trim(key, min([closed[-1], *state.schedule.windows])[0])
                self._close(key, state, closed)
        forget_silent_keys(shard, self._names)
        self._past.keep_only(shard.named_until)

    def report_again(self) -> None:
        """Give every open window a new result, as if it had new rows."""
        for state in self._shard.keys.values():
            state.schedule.note_change_from(-math.inf, self._shard.clock)

    def next_times(self) -> tuple[float, float]:
        """When `fire` next has work: by the clock, and by the watermark."""
        shard = self._shard
        silent = (until for key, until in shard.named_until.items() if key not in shard.keys)
        report_at, close_at = math.inf, min(silent, default=math.inf)
        for state in self._shard.keys.values():
            reports, closes = state.schedule.next_times(self._rules)
            report_at = min(report_at, reports)
            close_at = min(close_at, closes)
        return report_at, close_at

    def _begin(self, key: str) -> KeyState:
        """The state of a key that is new, or was forgotten."""
        state = KeyState()
        if self._shard.closed:
            state.total_until = self._shard.closed[-1][1]
        if self._plan.lacks_start(key or None):
            monitor.warn(no_snapshot([repr(key)]))
        if self._plan.job.start_from:
            totals = [b.start.total(key or None) for b in self._plan.branches if b.start]
            self._replace(key, state, TOTAL, totals)
            _, state.total_until, _ = self._plan.not_before_start((key or None, TOTAL, TOTAL))
        return state

    def _add_to_total(self, key: str, state: KeyState, parts: Sequence[SliceRows]) -> None:
        """No row is too late for a running total. It shows in the next window that is open."""
        clock = self._shard.clock
        for part in parts:
            _, start, end = part.slot
            if start >= state.total_until:
                state.schedule.record(self._rules, (start, end), part.stamps, clock)
            self._hold(key, state, start if start >= state.total_until else TOTAL, part.addend)
        has_late_rows = any(part.slot[1] < state.total_until for part in parts)
        # A window that a wrong clock has opened in the future will not show them.
        if has_late_rows and all(start > clock for start, _ in state.schedule.windows):
            window = self._windowing.slice_at(state.total_until)
            last_stamp = max(part.stamps[1] for part in parts)
            state.schedule.record(self._rules, window, (last_stamp, last_stamp), clock)
        state.schedule.note_change_from(min(part.slot[1] for part in parts), clock)

    def _add_to_windows(self, key: str, state: KeyState, part: SliceRows, away: TurnedAway) -> None:
        timely, late = self._sort_out(state, part)
        for rows in timely:
            start, _ = state.schedule.record(
                self._rules, rows.slot[1:], rows.stamps, self._shard.clock
            )
            self._hold(key, state, start, rows.addend)
        if late:
            until = times.iso(self._shard.closed[-1][1])
            reason = (
                f"too late: its window closed, as have others up to {until}; see --allowed-lateness"
            )
            away.rejects += late.rejects(reason, self._plan.schema.coordinates)
            away.caveats[TOO_LATE] = self._shard.clock
            away.tally += Tally.of(too_late=late.count, rejected=late.count, deleted=-late.deletes)

    def _sort_out(
        self, state: KeyState, part: SliceRows
    ) -> tuple[list[SliceRows], SliceRows | None]:
        """The timely rows and the late ones. A row is too late if a window of it has closed."""
        if self._windowing.gap:
            return self._sort_out_run(state, part)
        for window in self._windowing.windows_of(*part.slot[1:]):
            if window not in state.schedule.windows and self._shard.has_closed(window[1] - 1):
                return [], part
        return [part], None

    def _sort_out_run(
        self, state: KeyState, part: SliceRows
    ) -> tuple[list[SliceRows], SliceRows | None]:
        """A session's run of rows may reach into a closed session with only some of them."""
        assert part.rows is not None
        moments = part.rows.arrays[TIME]
        late = np.zeros(part.count, bool)
        for start, end in self._shard.closed:
            late |= (moments < end) & (moments + self._windowing.gap > start)
        for start, end in state.schedule.windows if late.any() else ():
            late &= (moments < start) | (moments >= end)
        if not late.any():
            return [part], None
        timely = list(SliceRows.cut(self._plan, part.rows[~late]))
        return timely, SliceRows.of(part.slot, part.rows[late])

    def _hold(self, key: str, state: KeyState, start: int, addend: bytes) -> None:
        self._store.add(key, start, addend)
        held = state.slices.setdefault(start, Held())
        held.new_bytes += len(addend)
        held.new_pieces += 1
        outweigh = max(held.new_bytes, held.new_pieces * _ADDEND_BYTES) > held.folded_bytes
        if outweigh and (held.new_bytes > _FOLD_BYTES or held.new_pieces > _FOLD_ADDENDS):
            self._replace(key, state, start, self._sum(key, [start]))

    def _replace(self, key: str, state: KeyState, start: int, sums: list[Sketch[Any]]) -> None:
        addend = addends.of_sketches(sums)
        self._store.remove(key, start)
        self._store.add(key, start, addend)
        state.slices[start] = Held(folded_bytes=len(addend))

    def _sum(self, key: str, starts: Iterable[int]) -> list[Sketch[Any]]:
        totals = self._guides.empty(key)
        self._guides.add(key, totals, (p for at in starts for p in self._store.read(key, at)))
        return totals

    def _sums(
        self, key: str, state: KeyState, panes: Sequence[Pane]
    ) -> Iterator[list[Sketch[Any]]]:
        """Each pane's sketches. Running totals are built on each other, in place."""
        if not self._windowing.cumulative:
            for pane in panes:
                start, end = pane.window
                yield self._sum(key, (at for at in state.slices if start <= at < end))
            return
        totals = self._guides.empty(key)
        waiting = sorted(state.slices, reverse=True)
        for pane in panes:
            while waiting and waiting[-1] < pane.window[1]:
                self._guides.add(key, totals, self._store.read(key, waiting.pop()))
            yield totals

    def _reports(
        self, key: str, pane: Pane, sketches: Sequence[Sketch[Any]], clusters: KeyClusters
    ) -> Iterator[Report]:
        slot = key or None, *pane.window
        fields: dict[str, Any] = {
            "pane": pane.timing,
            "pane_index": pane.index,
            "final": pane.final,
        }
        for number, (branch, sketch) in enumerate(zip(self._plan.branches, sketches, strict=True)):
            data = sketch.to_bytes()
            answers = answering.answers(
                self._plan, branch, slot, sketch, len(data), clusters.trackers
            )
            answers = clusters.named(branch.problems, answers)
            if self._plan.job.compare:
                earlier = self._past.before(key, pane.window[0], number)
                answers = comparing.compared(answers, sketch, earlier)
            yield Report(branch, slot, data, [replace(answer, **fields) for answer in answers])
        self._past.keep(key, pane.window, sketches)

    def _close(self, key: str, state: KeyState, windows: Sequence[Interval]) -> None:
        """Drop the slices that no open window holds. A running total keeps their sum."""
        if self._windowing.cumulative:
            self._close_total(key, state, windows[-1][1])
            return
        for start, end in windows:
            self._shard.close((start if self._windowing.gap else end - self._windowing.period, end))
        for at in [at for at in state.slices if at < windows[-1][1]]:
            if not any(start <= at < end for start, end in state.schedule.windows):
                self._store.remove(key, at)
                del state.slices[at]
        if not state.schedule.windows:
            self._forget(key)
        else:
            self._guides.trim(key, state.slices)

    def _forget(self, key: str) -> None:
        del self._shard.keys[key]
        self._guides.forget(key)

    def _close_total(self, key: str, state: KeyState, until: int) -> None:
        closed = [at for at in state.slices if at < until]
        totals = self._sum(key, closed)
        for at in closed:
            self._store.remove(key, at)
            del state.slices[at]
        state.total_until = until
        # A key with a snapshot is kept even when empty, or it would start from that again.
        may_forget = not state.schedule.windows and not self._plan.job.start_from
        if may_forget and all(not total.count and total == total.empty() for total in totals):
            self._shard.close((TOTAL, until))
            self._forget(key)
        else:
            self._replace(key, state, TOTAL, totals)
            self._guides.trim(key, state.slices)
