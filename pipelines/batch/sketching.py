"""From batches of rows to one sketch for each key and window."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam

from pointsketch.pipelines import snapshots
from pointsketch.pipelines.plan import Branch, Plan
from pointsketch.pipelines.rows.batch import Batch
from pointsketch.pipelines.windows import Slot, Windowing, sessions
from pointsketch.sketches import Sketch, Updates
from pointsketch.transforms.merge import SketchPerKey

# Windows are a part of the key, in Beam's global window, so that every runner treats them alike.
_Slotted = beam.typehints.Tuple[Any, Sketch]


class WindowSketches(beam.PTransform):
    """Batches to (slot, sketch) pairs: rows go into slices, and slices into windows."""

    def __init__(self, plan: Plan, branch: Branch) -> None:
        super().__init__(branch.name)
        self._plan, self._branch = plan, branch

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        plan, branch = self._plan, self._branch
        like, windowing = branch.like, plan.windowing
        cut = beam.FlatMap(_slices, windowing, branch).with_output_types(tuple[Any, Updates])
        slices = (
            batches
            | "Cut" >> cut
            | "Slices" >> SketchPerKey(lambda *_: like, fanout=plan.job.fanout)
        )
        if windowing.slides:
            spread = beam.FlatMap(_to_windows, windowing).with_output_types(_Slotted)
            return slices | "Spread" >> spread | "Windows" >> SketchPerKey(lambda *_: like)
        if not (windowing.cumulative or windowing.gap):
            return slices
        # A key's slices wait as bytes, so only the running sum is ever unpacked.
        packed = beam.MapTuple(
            lambda slot, sketch: (slot[0], (slot, sketch.to_bytes(canonical=False)))
        )
        by_key = slices | "ByKey" >> packed | beam.GroupByKey()
        join = _running_totals if windowing.cumulative else _sessions
        return by_key | "Join" >> beam.FlatMap(join, branch, plan.job.start_from).with_output_types(
            _Slotted
        )


def second_part(
    plan: Plan, branch: Branch, firsts: beam.PCollection, batches: beam.PCollection
) -> beam.PCollection:
    """Facility location's ball counts, with each window's first sketch as a side input."""
    problem = branch.two_parts
    assert problem is not None
    windowing, label, unplanned = (
        plan.windowing,
        f"{branch.name} balls",
        problem.second_part(branch.like),
    )
    planned = beam.MapTuple(lambda slot, first: (slot, problem.second_part(first)))
    plans = firsts | f"{label}/Plan" >> planned.with_output_types(_Slotted)

    def to_windows(batch: Batch, known: Mapping[Slot, Any]) -> Iterator[Any]:
        for (key, start, end), rows in windowing.cut(batch):
            windows = {
                (key, *window) for window in windowing.windows_of(start, end) if not windowing.gap
            }
            if windowing.cumulative or windowing.gap:
                windows |= {
                    slot for slot in known if slot[0] == key and windowing.holds(slot[1:], start)
                }
            updates = problem.updates(rows)
            yield from ((slot, updates) for slot in windows)

    known = beam.pvalue.AsDict(plans)
    updates = batches | f"{label}/Cut" >> beam.FlatMap(to_windows, known).with_output_types(
        tuple[Any, Updates]
    )
    count = SketchPerKey(
        lambda slot, known: known.get(slot, unplanned), known, fanout=plan.job.fanout, also=plans
    )
    return updates | f"{label}/Count" >> count


def _slices(batch: Batch, windowing: Windowing, branch: Branch) -> Iterator[Any]:
    for slot, rows in windowing.cut(batch):
        yield slot, branch.problems[0].updates(rows)


def _to_windows(element: tuple[Slot, Any], windowing: Windowing) -> Iterator[Any]:
    slot, sketch = element
    for window in windowing.windows_of(*slot[1:]):
        yield (slot[0], *window), sketch


def _running_totals(
    element: tuple[Any, Iterable[Any]], branch: Branch, start_from: str | None
) -> Iterator[Any]:
    key, slices = element
    total = (
        snapshots.latest(start_from, branch.like, branch.name, key) if start_from else branch.like
    )
    for slot, data in sorted(slices):
        total = total + Sketch.from_bytes(data)
        yield slot, total


def _sessions(element: tuple[Any, Iterable[Any]], branch: Branch, _: None) -> Iterator[Any]:
    key, slices = element
    waiting = sorted(slices, reverse=True)
    for start, end in sessions(slot[1:] for slot, _ in waiting):
        total = branch.like.empty()
        while waiting and waiting[-1][0][1] < end:
            total += Sketch.from_bytes(waiting.pop()[1])
        yield (key, start, end), total
