"""Where a job's cluster ids begin: in earlier results, in its snapshots, or at 0."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.reading import read_answers
from pointsketch.pipelines.results.tracking import AnswerTracker, label_of
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import (
    Setting,
)

if TYPE_CHECKING:  # a plan needs Beam, and a table of sketches is queried without it
    from pointsketch.pipelines.planning.plan import Branch, Plan

_MOST_REPLAYED = 100
"""Each snapshot that is replayed costs a solve."""


@dataclass(frozen=True, eq=False)
class ClusterIds:
    """`earlier` is from `earlier_trackers`."""

    plan: "Plan"
    earlier: dict[str | None, dict[str, AnswerTracker]] | None

    @classmethod
    def of(cls, plan: "Plan") -> Self:
        return cls(plan, earlier_trackers(plan.job))

    def first_trackers(self, key: str | None) -> dict[str, AnswerTracker]:
        """What a key's ids go on from, if anything."""
        if self.earlier is not None:
            return copy.deepcopy(self.earlier.get(key, {}))
        return self._replayed(key)

    def name_all(self, answers: Iterable[Answer]) -> list[Answer]:
        """For a finished job, whose answers take its problems in turn, in order of window."""
        if not self.plan.job.windowed and self.earlier is None:
            return list(answers)
        problems = self.plan.job.problems
        trackers: dict[str | None, dict[str, AnswerTracker]] = {}
        named = []
        for index, answer in enumerate(answers):
            if answer.key not in trackers:
                trackers[answer.key] = self.first_trackers(answer.key)
            label = label_of(problems[index % len(problems)], problems)
            tracker = trackers[answer.key].setdefault(label, AnswerTracker())
            named.append(tracker.named(answer))
            tracker.keep()
        return named

    def follow(
        self, trackers: dict[str, AnswerTracker], branch: "Branch", answers: list[Answer]
    ) -> None:
        """Let a key's trackers see the answers for its next window."""
        for problem, answer in zip(branch.problems, answers, strict=True):
            tracker = trackers.setdefault(
                label_of(problem, self.plan.job.problems), AnswerTracker()
            )
            tracker.named(answer)
            tracker.keep()

    def _replayed(self, key: str | None) -> dict[str, AnswerTracker]:
        """Snapshots hold no ids, but the same windows in the same order give the same ones."""
        trackers: dict[str, AnswerTracker] = {}
        for branch in self.plan.branches:
            if not branch.start or not any(problem.has_centers for problem in branch.problems):
                continue
            history = branch.start.history_of(key)
            if len(history) > _MOST_REPLAYED:
                text = (
                    f"over {_MOST_REPLAYED} snapshots are too many to replay, so ids start afresh"
                )
                monitor.warn(
                    Notice("fresh-ids", text, "give the earlier results as ", Setting("ids_from"))
                )
                continue
            for snapshot in history:
                end = snapshot.end or 0
                sketch = files.load_sketch(snapshot.path)
                slot = key, end - 1, end
                self.follow(
                    trackers,
                    branch,
                    answering.answers(self.plan, branch, slot, sketch, 0, trackers),
                )
        return trackers


def earlier_trackers(job: Job) -> dict[str | None, dict[str, AnswerTracker]] | None:
    """The trackers from --ids-from, by key and then by `label_of` their problem."""
    if not job.ids_from:
        return None
    answers = read_answers(job.ids_from)
    if not any(answer.cluster_ids for answer in answers):
        raise InputError(f"{job.ids_from} holds no results with cluster_ids")
    earlier = defaultdict[str | None, dict[str, AnswerTracker]](dict)
    for answer in answers:
        for problem in _askers(answer, job.problems):
            tracker = earlier[answer.key].setdefault(
                label_of(problem, job.problems), AnswerTracker()
            )
            tracker.remember(answer)
            tracker.keep()
    return dict(earlier)


def _askers(answer: Answer, problems: Sequence[Problem]) -> list[Problem]:
    """Those that go on from an answer: the only one of its name, or those with its options."""
    namesakes = [problem for problem in problems if problem.name == answer.problem]
    if len(namesakes) == 1:
        return namesakes
    return [problem for problem in namesakes if problem.options == answer.options]
