"""From batches of rows to one sketch for each key and window.

Windows are a part of the key, in Beam's global window, so that every runner treats them alike.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from pointsketch.pipelines.batch.growing import GrownSlices
from pointsketch.pipelines.planning.plan import Branch, Plan
from pointsketch.sketches import Sketch, Updates
from pointsketch.transforms import NextPass, RunningTotals, Sketches
from pointsketch.transforms.rows import Batch, Slot, Windowing, sessions

Choice = Callable[[str, Slot], bool]

_KeyedSketch = beam.typehints.Tuple[Any, Sketch]


class WindowSketches(beam.PTransform):
    """Batches to (slot, sketch) pairs: rows go into slices, and slices into windows.

    If there is a `wanted`, it says which inputs' rows go into which slices.
    """

    def __init__(
        self, plan: Plan, branch: Branch, spill: str | None, wanted: Choice | None = None
    ) -> None:
        super().__init__(branch.name)
        self._wanted = wanted
        self._spill = spill
        self._plan = plan
        self._branch = branch

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        like: Any = self._branch.templates[0]
        windowing = self._plan.windowing
        cut = beam.FlatMap(_slices, self._plan, self._branch, self._wanted)
        updates = batches | "Cut" >> cut.with_output_types(tuple[Any, Updates])
        merge = Sketches.PerKey(like).with_fanout(self._plan.job.fanout)
        grown = GrownSlices(self._plan, self._branch, self._spill)
        slices = updates | "Slices" >> (
            grown if self._branch.grows else merge.with_spill(self._spill)
        )
        if windowing.slides:
            spread = beam.FlatMap(_to_windows, windowing).with_output_types(_KeyedSketch)
            return (
                slices
                | "Spread" >> spread
                | "Windows" >> Sketches.PerKey(like).with_spill(self._spill)
            )
        if windowing.cumulative and not self._branch.grows:
            return self._running_totals(slices)
        if windowing.gap:
            by_key = slices | "ByKey" >> beam.Map(_packed) | beam.GroupByKey()
            return by_key | "Join" >> beam.FlatMap(_sessions, self._branch).with_output_types(
                _KeyedSketch
            )
        return slices

    def _running_totals(self, slices: beam.PCollection) -> beam.PCollection:
        """Local days differ in length, so a slice's first millisecond stands for it."""
        start = self._branch.start
        slotted = beam.Map(_slotted, self._plan.windowing).with_output_types(_KeyedSketch)
        return (
            slices
            | "Stamp" >> beam.Map(_stamped).with_output_types(_KeyedSketch)
            | "Window" >> beam.WindowInto(FixedWindows(Duration(micros=1000)))
            | RunningTotals(start.total if start else None)
            | "Slot" >> slotted
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )


class ReadAgain(beam.PTransform):
    """The last pass's (slot, sketch) pairs, and the batches again, to this pass's pairs."""

    def __init__(self, plan: Plan, branch: Branch, number: int) -> None:
        super().__init__(f"{branch.name} pass {number + 1}")
        self._plan = plan
        self._branch = branch
        self._unplanned: Any = branch.templates[number]

    def expand(self, inputs: tuple[beam.PCollection, beam.PCollection]) -> beam.PCollection:
        previous, batches = inputs
        planning = beam.Map(_planned, self._branch).with_output_types(_KeyedSketch)
        planned = previous | "Plan" >> planning
        slots = beam.pvalue.AsList(planned | beam.Keys())
        cut = beam.FlatMap(_window_updates, self._plan.windowing, self._branch, slots)
        updates = batches | "Cut" >> cut.with_output_types(tuple[Any, Updates])
        return (planned, updates) | NextPass(self._unplanned).with_fanout(self._plan.job.fanout)


def _slices(batch: Batch, plan: Plan, branch: Branch, wanted: Choice | None) -> Iterator[Any]:
    for slot, rows in plan.windowing.cut(batch):
        if wanted is None or wanted(batch.source, slot):
            yield plan.not_before_start(slot), branch.updates(rows)


def _to_windows(element: tuple[Slot, Any], windowing: Windowing) -> Iterator[Any]:
    (key, start, end), sketch = element
    for window in windowing.windows_of(start, end):
        yield (key, *window), sketch


def _stamped(element: tuple[Slot, Any]) -> Any:
    (key, start, _), sketch = element
    return TimestampedValue((key, sketch), Timestamp(micros=start))


def _slotted(
    element: tuple[Any, Any], windowing: Windowing, window: Any = beam.DoFn.WindowParam
) -> tuple[Any, Any]:
    key, sketch = element
    return (key, *windowing.slice_at(window.start.micros)), sketch


def _packed(element: tuple[Slot, Any]) -> tuple[Any, Any]:
    """A key's slices wait as bytes, so only one session's sum is ever unpacked."""
    (key, start, end), sketch = element
    return key, (start, end, sketch.to_bytes(canonical=False))


def _sessions(element: tuple[Any, Iterable[Any]], branch: Branch) -> Iterator[Any]:
    key, slices = element
    waiting = sorted(slices, reverse=True)
    for start, end in sessions((first, last) for first, last, _ in waiting):
        total = branch.like.empty()
        while waiting and waiting[-1][0] < end:
            total += Sketch.from_bytes(waiting.pop()[2])
        yield (key, start, end), total


def _planned(element: tuple[Slot, Any], branch: Branch) -> tuple[Any, Any]:
    slot, sketch = element
    assert branch.lead.passes is not None
    return slot, branch.lead.passes.plan(sketch)


def _window_updates(
    batch: Batch, windowing: Windowing, branch: Branch, planned: Iterable[Slot]
) -> Iterator[Any]:
    """Each window's sketch has a spec of its own, so a row goes to every window that holds it."""
    for (key, start, end), rows in windowing.cut(batch):
        slots: set[Slot] = set()
        if not windowing.gap:
            slots |= {(key, *window) for window in windowing.windows_of(start, end)}
        if windowing.cumulative or windowing.gap:
            slots |= {s for s in planned if s[0] == key and windowing.holds(s[1:], start)}
        updates = branch.updates(rows)
        yield from ((slot, updates) for slot in slots)
