"""When each of one key's windows is reported, and when it closes.

No service knows the times inside its messages, so the rules use the messages' stamps: when they
were published. Two readings of that clock matter. The *clock* is the latest stamp seen, and makes
results due. The *watermark* is the stamp before which every message has come, and closes windows.
So how fast a job reads decides nothing.

- A window is on time once it has ended and has had no new row for `settle`.
- It closes `lateness` after its end. If its first row was published after its end, as in a
  backfill, it closes `lateness` after its last row.
- A key's windows close in order. But none waits for the earlier ones for longer than its own first
  row came after its end, so a producer whose clock is stuck in the past holds no live window open.
  A running total's earlier windows then close with it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from pointsketch.transforms.rows import Interval, Windowing

_PATIENCE = 6
"""Rows that never pause hold a result back for at most this many times `settle`."""


@dataclass(frozen=True)
class PaneRules:
    windowing: Windowing
    settle: int
    lateness: int
    early: int | None


@dataclass(frozen=True)
class Pane:
    window: Interval
    timing: str
    index: int
    final: bool


@dataclass
class OpenWindow:
    """The stamps are those of its own rows. The other times are of any change, on the clock."""

    first_stamp: int
    last_stamp: int
    changed: int
    unreported_since: int | None
    panes: int = 0
    on_time: bool = False

    def note_change(self, clock: int) -> None:
        self.changed = clock
        if self.unreported_since is None:
            self.unreported_since = clock

    def absorb(self, other: "OpenWindow") -> None:
        self.first_stamp = min(self.first_stamp, other.first_stamp)
        self.last_stamp = max(self.last_stamp, other.last_stamp)
        self.panes = max(self.panes, other.panes)
        waiting = [at for at in (self.unreported_since, other.unreported_since) if at is not None]
        self.unreported_since = min(waiting, default=None)


@dataclass
class PaneSchedule:
    windows: dict[Interval, OpenWindow] = field(default_factory=dict)

    def record(
        self, rules: PaneRules, interval: Interval, stamps: Interval, clock: int
    ) -> Interval:
        """Note that rows of a slice have come. Returns the slice, or the session that holds it."""
        if rules.windowing.gap:
            return self._join_session(interval, stamps, clock)
        for window in rules.windowing.windows_of(*interval):
            self._touch(window, stamps, clock)
        return interval

    def note_change_from(self, moment: float, clock: int) -> None:
        """A running total has changed, for every window that ends after `moment`."""
        for (_, end), state in self.windows.items():
            if end > moment:
                state.note_change(clock)

    def fire(self, rules: PaneRules, clock: int, watermark: int, flush: bool) -> Iterator[Pane]:
        """The panes that are due, in order of window. With `flush`, all news is due."""
        for window, state, report_at, close_at in self._schedule(rules):
            final = close_at <= watermark
            has_news = state.unreported_since is not None
            if not (final or report_at <= clock or (flush and has_news)):
                continue
            settled_at = window[1] if flush else _settled_at(rules, window, state)
            if state.on_time:
                timing = "late" if has_news else "closing"
            else:
                timing = "on_time" if final or settled_at <= clock else "early"
            pane = Pane(window, timing, state.panes, final)
            state.panes += 1
            state.unreported_since = None
            state.on_time = timing != "early"
            if final:
                del self.windows[window]
            yield pane

    def next_times(self, rules: PaneRules) -> tuple[float, float]:
        """When a pane is next due by the clock, and when a window next closes by the watermark."""
        schedule = self._schedule(rules)
        if not schedule:
            return math.inf, math.inf
        _, _, reports, closings = zip(*schedule, strict=True)
        return min(reports), min(closings)

    def _schedule(self, rules: PaneRules) -> list[tuple[Interval, OpenWindow, float, float]]:
        schedule = []
        windows = sorted(self.windows)
        for window, close_at in zip(windows, self._closings(rules, windows), strict=True):
            state = self.windows[window]
            report_at = math.inf
            if state.unreported_since is not None or not state.on_time:
                report_at = _settled_at(rules, window, state)
            if rules.early and state.unreported_since is not None:
                report_at = min(report_at, state.unreported_since + rules.early)
            schedule.append((window, state, report_at, close_at))
        return schedule

    def _closings(self, rules: PaneRules, windows: list[Interval]) -> list[float]:
        closings = []
        latest = -math.inf
        for window in windows:
            state = self.windows[window]
            delay = state.first_stamp - window[1]
            grace_from = state.last_stamp if delay >= 0 else window[1]
            own = max(grace_from + rules.lateness, state.last_stamp + rules.settle)
            latest = max(latest, own)
            closings.append(min(latest, own + max(delay, 0)))
        if rules.windowing.cumulative:
            return list(accumulate(reversed(closings), min))[::-1]
        return closings

    def _touch(self, window: Interval, stamps: Interval, clock: int) -> None:
        state = self.windows.setdefault(window, OpenWindow(*stamps, clock, clock))
        state.first_stamp = min(state.first_stamp, stamps[0])
        state.last_stamp = max(state.last_stamp, stamps[1])
        state.note_change(clock)

    def _join_session(self, run: Interval, stamps: Interval, clock: int) -> Interval:
        """A session that grows is a new window, which replaces those that it covers."""
        touched = [(start, end) for start, end in self.windows if start < run[1] and run[0] < end]
        starts, ends = zip(run, *touched, strict=True)
        session = min(starts), max(ends)
        self._touch(session, stamps, clock)
        for window in touched:
            if window != session:
                self.windows[session].absorb(self.windows.pop(window))
        return session


def _settled_at(rules: PaneRules, window: Interval, state: OpenWindow) -> int:
    end = window[1]
    waiting_since = end if state.unreported_since is None else max(end, state.unreported_since)
    return max(end, min(state.changed + rules.settle, waiting_since + _PATIENCE * rules.settle))
