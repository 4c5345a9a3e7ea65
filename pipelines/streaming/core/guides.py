"""The guide that a key's slices share in a live job, so that they add exactly."""

from collections.abc import Iterable, Sequence
from typing import Any

from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.streaming.core import addends
from pointsketch.pipelines.streaming.core.addends import AddendStore
from pointsketch.pipelines.streaming.core.past import PastWindows
from pointsketch.pipelines.streaming.core.shard import GUIDES
from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import fixed_part, shared_sections, with_stages_of


class KeyGuides:
    """Every sum of a key's slices starts from its stored guide, and stores what that grew to."""

    def __init__(self, plan: Plan, store: AddendStore, past: PastWindows) -> None:
        self._plan, self._store, self._past = plan, store, past

    def empty(self, key: str) -> list[Sketch[Any]]:
        """A sketch for each branch."""
        if not self._plan.grows:
            return addends.empty(self._plan)
        if stored := next(iter(self._store.read(key, GUIDES)), None):
            return list(map(fixed_part, addends.sketches_in(stored)))
        if latest := next(self._past.newest_first(key), None):
            return list(map(fixed_part, latest))
        return [self._plan.guide_of(branch, key or None) for branch in self._plan.branches]

    def add(self, key: str, totals: list[Sketch[Any]], held: Iterable[bytes]) -> None:
        """Add addends to sketches that came from `empty`."""
        before = _stages(totals)
        addends.add(self._plan, totals, held)
        if _stages(totals) != before:
            self._keep(key, totals)

    def trim(self, key: str, starts: Iterable[int]) -> None:
        """Forget the stages that neither these slices, which are all it has, nor its past use.

        A window that has left the job may be added to later ones, so its guide must go on.
        """
        job = self._plan.job
        if not self._plan.grows or (not job.cumulative and (job.save_sketch or job.sketch_table)):
            return
        guides = self.empty(key)
        held = [addends.sketches_in(each) for at in starts for each in self._store.read(key, at)]
        held += self._past.newest_first(key)
        trimmed = [
            with_stages_of(guide, (own[n] for own in held if own)) for n, guide in enumerate(guides)
        ]
        if _stages(trimmed) != _stages(guides):
            self._keep(key, trimmed)

    def forget(self, key: str) -> None:
        if self._plan.grows:
            self._store.remove(key, GUIDES)

    def _keep(self, key: str, sketches: Sequence[Sketch[Any]]) -> None:
        self._store.remove(key, GUIDES)
        self._store.add(key, GUIDES, addends.of_sketches([sketch.empty() for sketch in sketches]))


def _stages(sketches: Sequence[Sketch[Any]]) -> list[list[str]]:
    return [list(shared_sections(sketch)) for sketch in sketches]
