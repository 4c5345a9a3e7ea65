"""Where a job's cluster ids begin: in earlier results, in its snapshots, or at 0."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results import answering
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.reading import read_answers
from pointsketch.pipelines.results.tracking import Tracker
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

_MOST_REPLAYED = 100
"""Each snapshot that is replayed costs a solve."""


@dataclass(frozen=True, eq=False)
class ClusterIds:
    """`earlier` holds the trackers from --ids-from, by key and then by `label_of` their problem."""

    plan: Plan
    earlier: dict[str | None, dict[str, Tracker]] | None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        if not (path := plan.job.ids_from):
            return cls(plan, None)
        earlier = defaultdict[str | None, dict[str, Tracker]](dict)
        answers = read_answers(path)
        if not any(answer.cluster_ids for answer in answers):
            raise InputError(f"{path} holds no results with cluster_ids")
        for answer in answers:
            for problem in _askers(answer, plan.job.problems):
                label = label_of(problem, plan.job.problems)
                tracker = earlier[answer.key].setdefault(label, Tracker())
                tracker.remember(answer)
                tracker.keep()
        return cls(plan, dict(earlier))

    def first_trackers(self, key: str | None) -> dict[str, Tracker]:
        """What a key's ids go on from, if anything."""
        if self.earlier is not None:
            return copy.deepcopy(self.earlier.get(key, {}))
        return self._replayed(key)

    def name_all(self, answers: Iterable[Answer]) -> list[Answer]:
        """For a finished job, whose answers take its problems in turn, in order of window."""
        if not self.plan.job.windowed and self.earlier is None:
            return list(answers)
        problems = self.plan.job.problems
        trackers: dict[str | None, dict[str, Tracker]] = {}
        named = []
        for index, answer in enumerate(answers):
            if answer.key not in trackers:
                trackers[answer.key] = self.first_trackers(answer.key)
            label = label_of(problems[index % len(problems)], problems)
            tracker = trackers[answer.key].setdefault(label, Tracker())
            named.append(tracker.named(answer))
            tracker.keep()
        return named

    def _replayed(self, key: str | None) -> dict[str, Tracker]:
        """Snapshots hold no ids, but the same windows in the same order give the same ones."""
        trackers = defaultdict[str, Tracker](Tracker)
        for branch in self.plan.branches:
            if not branch.start or not any(problem.has_centers for problem in branch.problems):
                continue
            history = branch.start.history_of(key)
            if len(history) > _MOST_REPLAYED:
                monitor.tell(
                    f"warning: there are over {_MOST_REPLAYED} snapshots to replay, so cluster_ids "
                    "start afresh; give --ids-from with the earlier results"
                )
                continue
            for snapshot in history:
                end = snapshot.end or 0
                sketch = files.load_sketch(snapshot.path)
                answers = answering.answers(self.plan, branch, (key, end - 1, end), sketch, 0)
                for problem, answer in zip(branch.problems, answers, strict=True):
                    tracker = trackers[label_of(problem, self.plan.job.problems)]
                    tracker.named(answer)
                    tracker.keep()
        return dict(trackers)


def label_of(problem: Problem, problems: Sequence[Problem]) -> str:
    """Its name, and its number among those of that name. Its options may change between runs."""
    namesakes = [other for other in problems if other.name == problem.name]
    return f"{problem.name} {namesakes.index(problem)}"


def _askers(answer: Answer, problems: Sequence[Problem]) -> list[Problem]:
    """Those that go on from an answer: the only one of its name, or those with its options."""
    namesakes = [problem for problem in problems if problem.name == answer.problem]
    if len(namesakes) == 1:
        return namesakes
    return [problem for problem in namesakes if problem.options == answer.options]
