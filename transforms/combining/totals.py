"""Running totals: each window's sketch plus those of all the windows before it."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import grow
from pointsketch.transforms import hints, parts, windowing
from pointsketch.transforms.combining.shuffle import packed, unpacked
from pointsketch.transforms.hints import K, Pair

_Start = Callable[[Any], Sketch[Any] | None]
_Addend = tuple[int, bytes]
"""A window's last microsecond, and a sketch of some of its rows."""
_MILLISECOND = 1000
_ON_TIME, _LATE = PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE


class RunningTotals(beam.PTransform, windowing.MakesPanes):
    """Sketches in fixed windows, keyed or not, to the sum of each key's up to each window.

    So a delete may fall in a later window than its insert. Apply it after `Sketches.PerKey` or
    `Sketches.Globally`. A window in which a key has no sketch gives no output.

    On an unbounded source, a total is emitted once the watermark passes its window. A late sketch
    emits the totals of its window and of the later ones again, corrected. Each correction is a late
    pane with the next index, so a window's highest index is the right one. The sketches of the
    windows within the allowed lateness are kept for that.

    Args:
        start: Gives the sketch that a key's total starts from, such as a saved one, or None.

    Raises:
        InputError: The windows are not fixed ones, or their panes accumulate, which would count
            the same points again.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid, Updates
        >>> from pointsketch.transforms import Sketches
        >>> events = [(0, Updates([[1], [2]])), (60, Updates([1], weights=-1))]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create(events)
        ...         | beam.MapTuple(lambda time, block: beam.window.TimestampedValue(block, time))
        ...         | beam.WindowInto(beam.window.FixedWindows(60))
        ...         | Sketches.Globally(CoresetSketch(Grid(0, 9)))
        ...         | RunningTotals()
        ...         | beam.Map(lambda total: print(total.count))
        ...     )
        2
        1
    """

    def __init__(self, start: _Start | None = None) -> None:
        super().__init__()
        self._start = start

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        strategy = sketches.windowing
        if not windowing.is_fixed(sketches):
            raise InputError("running totals need fixed windows")
        if strategy.accumulation_mode != trigger.AccumulationMode.DISCARDING:
            raise InputError("running totals need discarding panes, or a point would count twice")
        addends = windowing.across_windows(sketches, "RunningTotals") | "Pack" >> beam.FlatMap(
            _pack
        )
        if sketches.is_bounded:
            totals = addends | beam.GroupByKey() | "Add" >> beam.FlatMap(_totals, self._start)
        else:
            lateness = strategy.allowed_lateness.micros
            totals = addends | "Add" >> beam.ParDo(_LiveTotals(self._start, lateness))
        return windowing.restored(totals, strategy, hints.with_values(sketches, Sketch))

    def _has_partial_panes(self, windowing: Any) -> bool:
        return False


@beam.typehints.with_input_types(Pair[K, Pair[int, Any]])
@beam.typehints.with_output_types(Iterator[Pair[K, _Addend]])
def _pack(element: tuple[Any, Any]) -> Iterator[Any]:
    key, (moment, (_, sketch)) = element
    return ((key, (moment, data)) for data in packed(sketch.to_bytes(canonical=False)))


def _totals(group: tuple[Any, Iterable[_Addend]], start: _Start | None) -> Iterator[Any]:
    key, addends = group
    for moment, total in _sums(_first(start, key), addends):
        yield windowing.in_window(key, moment, PaneInfo(True, True, _ON_TIME, 0, 0), total)


def _first(start: _Start | None, key: Any) -> Sketch[Any] | None:
    return start(None if key == windowing.NO_KEY else key) if start else None


def _sums(total: Any, addends: Iterable[_Addend]) -> Iterator[tuple[int, Sketch[Any]]]:
    """The total after each window, as a new sketch, since the one before may have been emitted."""
    by_window = defaultdict(list)
    for moment, data in addends:
        by_window[moment].append(data)
    for moment in sorted(by_window):
        for data in unpacked(by_window.pop(moment)):
            sketch: Sketch[Any] = Sketch.from_bytes(data)
            total = sketch if total is None else sketch.__iadd__(total)
            grow(total)
        yield moment, total


@beam.typehints.with_input_types(Pair[K, _Addend])
class _LiveTotals(beam.DoFn):
    """Addends wait for their window's end. They are then kept until no late one can precede them.

    After that they are in the stored total, whose parts after the first are in `more`. `panes` has
    the last index of each window that was corrected. Savepoints hold these names and coders.
    """

    _ADDEND = beam.coders.TupleCoder([beam.coders.VarIntCoder(), beam.coders.BytesCoder()])
    _WAITING = userstate.BagStateSpec("waiting", _ADDEND)
    _REPORTED = userstate.BagStateSpec("reported", _ADDEND)
    _TOTAL = userstate.ReadModifyWriteStateSpec("total", _ADDEND)
    _MORE = userstate.BagStateSpec("more", _ADDEND)
    _PANES = userstate.ReadModifyWriteStateSpec("panes", beam.coders.BytesCoder())
    _ENDED = userstate.TimerSpec("ended", userstate.TimeDomain.WATERMARK)

    def __init__(self, start: _Start | None, lateness: int) -> None:
        super().__init__()
        self._start = start
        self._lateness = lateness

    def process(
        self,
        element: tuple[Any, _Addend],
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        ended: Any = beam.DoFn.TimerParam(_ENDED),
    ) -> None:
        _, addend = element
        waiting.add(addend)
        ended.set(Timestamp(micros=addend[0]), dynamic_timer_tag=str(addend[0]))

    @userstate.on_timer(_ENDED)
    def on_ended(
        self,
        key: Any = beam.DoFn.KeyParam,
        now: Any = beam.DoFn.TimestampParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        reported: Any = beam.DoFn.StateParam(_REPORTED),
        stored: Any = beam.DoFn.StateParam(_TOTAL),
        more: Any = beam.DoFn.StateParam(_MORE),
        panes: Any = beam.DoFn.StateParam(_PANES),
    ) -> Iterator[Any]:
        kept, settled = list(reported.read()), stored.read()
        floor = settled[0] if settled else -(2**63)
        emitted = {floor, *(moment for moment, _ in kept)}
        # Portable runners cut a timer's time down to whole milliseconds.
        if not (due := _take_due(waiting, floor, max(now.micros + _MILLISECOND - 1, *emitted))):
            return
        indices = dict.fromkeys(emitted, 0) | dict(json.loads(panes.read() or b"[]"))
        changed_from = min(moment for moment, _ in due)
        closed_until = max(moment for moment, _ in kept + due) - self._lateness
        first = _stored_total([settled, *more.read()]) if settled else _first(self._start, key)
        last_closed = None
        for moment, total in _sums(first, kept + due):
            if moment <= max(closed_until, floor):
                last_closed = moment, total.to_bytes(canonical=False)
            if moment >= changed_from:
                index = indices[moment] = indices.get(moment, -1) + 1
                pane = PaneInfo(not index, False, _LATE if index else _ON_TIME, index, index)
                yield windowing.in_window(key, moment, pane, total)
        if last_closed:
            floor, data = last_closed
            head, *rest = ((floor, part) for part in parts.cut(data))
            stored.write(head)
            _rewrite(more, rest)
            _rewrite(reported, [addend for addend in kept + due if addend[0] > floor])
        else:
            for addend in due:
                reported.add(addend)
        corrected = [(moment, n) for moment, n in sorted(indices.items()) if n and moment >= floor]
        panes.write(json.dumps(corrected).encode())


def _take_due(waiting: Any, floor: int, until: int) -> list[_Addend]:
    """The waiting addends up to a time. A late one that lacks some of its parts waits on."""
    addends = [(max(moment, floor), data) for moment, data in waiting.read()]
    joiner = parts.Joiner[int]()
    wholes = joiner.wholes(addend for addend in addends if addend[0] <= until)
    due = [(moment, part) for moment, data in wholes for part in parts.cut(data)]
    if due:
        _rewrite(waiting, joiner.left_over() + [addend for addend in addends if addend[0] > until])
    return due


def _stored_total(stored: list[_Addend]) -> Sketch[Any]:
    ((_, data),) = parts.joined(stored)
    return Sketch.from_bytes(data)


def _rewrite(bag: Any, values: Iterable[_Addend]) -> None:
    bag.clear()
    for value in values:
        bag.add(value)
