"""Sketching into guides that grow, so that a delete finds its insert in any window of its key."""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import IO, Any

import apache_beam as beam

from pointsketch.pipelines.planning.plan import Branch, Plan
from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import fixed_part, from_bare_bytes, grow, is_full
from pointsketch.transforms.rows import Slot
from pointsketch.transforms.steps import Route, add_shares, sketch_bundles, unpacked
from pointsketch.transforms.toolkit import Fields


class GrownSlices(beam.PTransform):
    """(slot, updates) pairs to (slot, sketch) pairs, which are running totals if the job's are.

    Workers make parts. If a key's slices will be added up, here or after the job, one step takes
    them in order, and each goes on from the guide of the one before.
    """

    def __init__(self, plan: Plan, branch: Branch, spill: str | None) -> None:
        super().__init__()
        self._plan, self._branch = plan, branch
        self._route = Route(plan.job.fanout, spill)

    def expand(self, updates: beam.PCollection) -> beam.PCollection:
        job, specs = self._plan.job, (self._branch.templates[0], None)
        parts = updates | "Bundles" >> sketch_bundles(
            updates.windowing, Fields(), self._route, *specs
        )
        parts = add_shares(parts, Fields(), self._route, *specs)
        windowing = job.windowing
        are_added = windowing.cumulative or windowing.slides or windowing.gap
        in_order = bool(are_added or job.save_sketch or job.sketch_table or job.compare)
        add = beam.FlatMap(_sketches, self._plan, self._branch)
        return (
            parts
            | "Key" >> beam.Map(_by_guide, in_order).with_output_types(tuple[str, Any])
            | "Group" >> beam.GroupByKey()
            | "Add" >> add.with_output_types(beam.typehints.Tuple[Any, Sketch])
        )


def _by_guide(part: tuple[Slot, bytes], in_order: bool) -> tuple[str, Any]:
    key, start, _ = part[0]
    return (key or "") if in_order else f"{start} {key}", part


def _sketches(group: tuple[str, Iterable[Any]], plan: Plan, branch: Branch) -> Iterator[Any]:
    with tempfile.TemporaryFile() as spool:
        slices = _by_slice(group[1], spool)
        key = slices[0][0][0]
        earlier = plan.guide_of(branch, key)
        if branch.start:
            earlier += branch.start.total(key)
        for slot, parts in slices:
            total = fixed_part(earlier)
            if plan.windowing.cumulative:
                total += earlier
            for data in unpacked(parts):
                total += from_bare_bytes(branch.like, data)
                if is_full(total):
                    grow(total)
            grow(total)
            yield slot, (earlier := total)


def _by_slice(parts: Iterable[Any], spool: IO[bytes]) -> list[tuple[Slot, Iterator[bytes]]]:
    """In order of time. The parts wait on the local disk, since they may be all of a key's rows."""
    places = defaultdict(list)
    for slot, data in parts:
        places[tuple(slot)].append((spool.tell(), len(data)))
        spool.write(data)

    def read(spans: list[tuple[int, int]]) -> Iterator[bytes]:
        for at, size in spans:
            spool.seek(at)
            yield spool.read(size)

    return [(slot, read(places[slot])) for slot in sorted(places, key=lambda slot: slot[1:])]
