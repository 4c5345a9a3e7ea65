"""The sketches of a key's recent windows in a live job's state, for --compare."""

import itertools
from collections.abc import Container, Iterator, Sequence
from typing import Any

from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.core.addends import AddendStore
from pointsketch.pipelines.streaming.core.shard import PAST, Shard
from pointsketch.sketches import Sketch
from pointsketch.transforms.rows import Interval
from pointsketch.transforms.toolkit import is_within, windows_before


class PastWindows:
    """Each window's last pane is one addend, with a sketch for each branch."""

    def __init__(self, job: Job, shard: Shard, store: AddendStore) -> None:
        self._span, self._merge = job.compared_span, bool(job.session_gap)
        self._places, self._store = shard.past, store

    def before(self, key: str, moment: int, branch: int) -> Iterator[Sketch[Any]]:
        """The sketches that a window which starts then is compared with."""
        places = self._places.get(key, {})
        for window in windows_before(moment, self._span, places):
            yield self._read(key, places[window])[branch]

    def newest_first(self, key: str) -> Iterator[list[Sketch[Any]]]:
        """In the order of their panes, so that the first has the key's latest guide."""
        return (self._read(key, place) for place in reversed(self._places.get(key, {}).values()))

    def keep(self, key: str, window: Interval, sketches: Sequence[Sketch[Any]]) -> None:
        """In place of its last pane, or of the sessions that it has taken in."""
        if not self._span:
            return
        for other in list(self._places.get(key, ())):
            if other == window or (self._merge and window[0] <= other[0] < window[1]):
                self._remove(key, other)
        places = self._places.setdefault(key, {})
        used = set(places.values())
        places[window] = next(place for place in itertools.count(PAST, -1) if place not in used)
        self._store.add(key, places[window], addends.of_sketches(sketches))

    def trim(self, key: str, first_start: int) -> None:
        """Keep only what a window that starts then, or later, may be compared with."""
        for window in list(self._places.get(key, ())):
            if not (self._span and is_within(window, self._span, first_start)):
                self._remove(key, window)

    def keep_only(self, keys: Container[str]) -> None:
        for key in [key for key in self._places if key not in keys]:
            for window in list(self._places[key]):
                self._remove(key, window)

    def _read(self, key: str, place: int) -> list[Sketch[Any]]:
        (addend,) = self._store.read(key, place)
        return addends.sketches_in(addend)

    def _remove(self, key: str, window: Interval) -> None:
        self._store.remove(key, self._places[key].pop(window))
        if not self._places[key]:
            del self._places[key]
