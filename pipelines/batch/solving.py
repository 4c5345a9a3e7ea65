"""From a batch job's sketches to its answers, as plain values for the way to the launcher."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.planning.plan import Branch, Plan
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.answer import Answer, slot_of
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.results.comparing import RecentWindows
from pointsketch.pipelines.results.reading import parse_answer, parse_result
from pointsketch.pipelines.results.tracking import AnswerTracker
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.reading import Question
from pointsketch.sketches import Coreset, Sketch
from pointsketch.sketches.toolkit import from_bare_bytes, to_bare_bytes
from pointsketch.transforms.rows import Slot
from pointsketch.transforms.steps import packed, unpacked_with_names


class Solve(beam.PTransform):
    """(slot, sketch) pairs to `records`. To compare or warm-start, a key's windows go in order."""

    def __init__(self, ids: ClusterIds, branch: Branch, session: Session) -> None:
        super().__init__()
        self._ids, self._branch, self._session = ids, branch, session

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        ids, branch, session = self._ids, self._branch, self._session
        if not (ids.plan.job.warm_start or ids.plan.job.compare):
            return sketches | beam.FlatMap(_solve, ids.plan, branch, session)
        by_key = beam.FlatMap(_by_key, session.scratch.spill).with_output_types(tuple[str, Any])
        in_order = beam.FlatMap(_solve_in_order, ids, branch, session)
        return sketches | by_key | beam.GroupByKey() | in_order


def save(plan: Plan, branch: Branch, slot: Slot, data: bytes) -> None:
    if path := plan.sketch_path(branch, slot):
        files.write(path, data)


def answers(
    plan: Plan,
    branch: Branch,
    slot: Slot,
    sketch: Sketch[Any],
    trackers: Mapping[str, AnswerTracker] | None = None,
) -> list[Answer]:
    """The branch's answers for a window. Its sketch is saved, if the job asks for that."""
    data = sketch.to_bytes()
    if not branch.saves_first_pass:
        save(plan, branch, slot, data)
    return answering.answers(plan, branch, slot, sketch, len(data), trackers)


def records(plan: Plan, branch: Branch, found: Sequence[Answer]) -> Iterator[dict[str, Any]]:
    """Each answer, with its place in the output."""
    for problem, answer in zip(branch.problems, found, strict=True):
        key, start, end = slot_of(answer)
        yield {
            "place": [start, end, key or "", plan.job.problems.index(problem)],
            "answer": answer.as_dict(),
            "coreset": None if answer.coreset is None else answer.coreset.as_dict(),
        }


def unpacked(record: dict[str, Any]) -> Answer:
    coreset = parse_result(Coreset, record["coreset"]) if record["coreset"] else None
    return replace(parse_answer(record["answer"]), coreset=coreset)


def _solve(element: tuple[Slot, Any], plan: Plan, branch: Branch, session: Session) -> list[Any]:
    with session.scratch.reporting():
        return list(records(plan, branch, answers(plan, branch, *element)))


def _by_key(element: tuple[Slot, Any], spill: str | None) -> Iterator[Any]:
    slot, sketch = element
    data = to_bare_bytes(sketch, canonical=False)
    return ((slot[0] or "", (slot, part)) for part in packed(data, spill))


def _solve_in_order(
    group: tuple[str, Iterable[Any]], ids: ClusterIds, branch: Branch, session: Session
) -> list[Any]:
    plan, found = ids.plan, list[Any]()
    with session.scratch.reporting():
        key, in_turn = group[0] or None, sorted(group[1], key=lambda each: each[0][1:])
        trackers = ids.first_trackers(key) if plan.job.warm_start else {}
        recent = RecentWindows(plan.job)
        if table := plan.job.sketch_table:
            recent.recall(Question(table, branch.name, keys=key), in_turn[0][0][1])
        for slot, data in unpacked_with_names(in_turn):
            sketch = from_bare_bytes(branch.likes[-1], data)
            own = answers(plan, branch, slot, sketch, trackers)
            ids.follow(trackers, branch, own)
            found += records(plan, branch, recent.compared(own, (slot[1], slot[2]), sketch))
    return found
