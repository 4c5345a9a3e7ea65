"""Keeping each key's cluster ids in a live job's state."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.results.cluster_ids import ClusterIds
from pointsketch.pipelines.results.tracking import AnswerTracker, label_of
from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.core.addends import AddendStore
from pointsketch.pipelines.streaming.core.shard import CLUSTERS, Shard

_REMEMBERED_WINDOWS = 100
"""A key that is silent for so many windows loses its clusters, so that old keys leave the state."""


class KeyClusters:
    """One key's trackers, read from the store when it is made."""

    def __init__(self, cluster_ids: ClusterIds, shard: Shard, store: AddendStore, key: str) -> None:
        self._plan = cluster_ids.plan
        self._shard = shard
        self._store = store
        self._key = key
        if key in shard.named_until:
            self.trackers = _read(store, key)
        else:
            self.trackers = cluster_ids.first_trackers(key or None)
            for tracker in self.trackers.values():
                tracker.next_id = max(tracker.next_id, shard.unused_id)

    def named(self, problems: Sequence[Problem], answers: Sequence[Answer]) -> list[Answer]:
        named = []
        for problem, answer in zip(problems, answers, strict=True):
            label = label_of(problem, self._plan.job.problems)
            tracker = self.trackers.setdefault(label, AnswerTracker(self._shard.unused_id))
            named.append(tracker.named(answer))
        return named

    def save(self, open_ends: Collection[int]) -> None:
        arrays: dict[Any, Any] = {}
        for label, tracker in self.trackers.items():
            tracker.keep(open_ends)
            arrays |= {(label, *name): array for name, array in tracker.as_arrays().items()}
        self._store.remove(self._key, CLUSTERS)
        self._store.add(self._key, CLUSTERS, addends.of_arrays(arrays))
        windowing = self._plan.windowing
        memory = _REMEMBERED_WINDOWS * (windowing.period or windowing.gap)
        memory += self._plan.job.compared_span  # its past windows are forgotten with them
        self._shard.named_until[self._key] = self._shard.clock + memory


def forget_silent_keys(shard: Shard, store: AddendStore) -> None:
    """The shard remembers their highest id, so a key that comes back never reuses one."""
    for key, until in list(shard.named_until.items()):
        if key not in shard.keys and until <= shard.watermark:
            used = [tracker.next_id for tracker in _read(store, key).values()]
            shard.unused_id = max([shard.unused_id, *used])
            store.remove(key, CLUSTERS)
            del shard.named_until[key]


def _read(store: AddendStore, key: str) -> dict[str, AnswerTracker]:
    (addend,) = store.read(key, CLUSTERS)
    by_label = defaultdict[str, dict[Any, Any]](dict)
    for (label, *name), array in addends.arrays_in(*addends.opened(addend)).items():
        by_label[label][tuple(name)] = array
    return {label: AnswerTracker.from_arrays(arrays) for label, arrays in by_label.items()}
