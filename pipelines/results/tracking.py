"""Giving answers their cluster ids."""

from collections.abc import Sequence
from dataclasses import replace

from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results.answer import Answer, distances_of, slot_of
from pointsketch.transforms.toolkit import Clusters, Tracker


class AnswerTracker(Tracker):
    """The tracker of `TrackClusters`, for answers."""

    def named(self, answer: Answer) -> Answer:
        if (clusters := _clusters_of(answer)) is None:
            return answer
        return replace(answer, cluster_ids=self.ids_for(slot_of(answer)[2], clusters))

    def remember(self, answer: Answer) -> None:
        """Go on from an answer that has its ids already."""
        if (clusters := _clusters_of(answer)) is not None:
            self.go_on_from(slot_of(answer)[2], clusters, answer.cluster_ids or ())


def _clusters_of(answer: Answer) -> Clusters | None:
    return Clusters.of(answer.result, distances_of(answer), answer.spreads)


def label_of(problem: Problem, problems: Sequence[Problem]) -> str:
    """Its name, and its number among those of that name. Its options may change between runs."""
    namesakes = [other for other in problems if other.name == problem.name]
    return f"{problem.name} {namesakes.index(problem)}"
