"""The methods that read bounded rows again, each time into a sketch planned from the last."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from pointsketch.sketches import BallCountSketch, LloydSketch, Sketch


@dataclass(frozen=True)
class Passes:
    """The passes after the first."""

    count: int
    plan: Callable[[Any], Sketch[Any]]
    """From one pass's sketch of a key and window to the empty one for the next."""
    query: str
    """The method of the last sketch that gives the result."""
    halves: bool = False
    """Whether the two passes each read one half of the rows."""
    keeps_first: bool = False
    """Whether the first pass's sketch is the one worth saving, and not the last one's."""

    @classmethod
    def of_lloyd(cls, objective: str, k: int, steps: int) -> Self:
        """The last pass moves no center. It finds the exact cost of those that are returned."""
        return cls(steps + 1, partial(_lloyd_step, objective, k), "clustering", keeps_first=True)

    @classmethod
    def of_facility(cls, opening_cost: float, random_order: bool) -> Self:
        plan = partial(BallCountSketch, opening_cost=opening_cost, random_order=random_order)
        return cls(1, plan, "facility", halves=random_order)

    def likes(self, first: Sketch[Any]) -> tuple[Sketch[Any], ...]:
        """The sketch of each pass, from the first one on, for a key that has no rows."""
        likes = [first]
        for _ in range(self.count):
            likes.append(self.plan(likes[-1]))
        return tuple(likes)


def _lloyd_step(objective: Any, k: int, previous: Any) -> LloydSketch:
    if isinstance(previous, LloydSketch):
        return previous.step()
    return LloydSketch(previous.grid, getattr(previous, objective)(k), objective)
