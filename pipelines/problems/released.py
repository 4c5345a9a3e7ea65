"""The members that problems from outside were first given, and the parts that they add up to.

A `Problem` now states its `intake`, its `sizing` and its `passes`. One that overrides these older
members gets those three from here, so it works as it did.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pointsketch.pipelines.config.model import Model
from pointsketch.pipelines.problems.sizing import Sizing
from pointsketch.sketches import Grid, Sketch, Updates
from pointsketch.transforms.rows import Batch, Intake
from pointsketch.transforms.toolkit import Passes


class ReleasedMembers(Model):
    """Each default is that of a problem with one pass over plain points."""

    as_items: ClassVar[bool] = False
    """Whether the columns are an item, which may be text, and not a point."""

    @property
    def positioned(self) -> bool:
        """Whether each update carries its position in the stream."""
        return bool(getattr(self, "improving", False))

    @property
    def own_numbers(self) -> tuple[str, ...]:
        """Numeric columns with a role in this problem."""
        return ()

    @property
    def own_labels(self) -> Mapping[str, Sequence[str] | None]:
        """Label columns with a role in this problem, and their values if these are known."""
        return {}

    @property
    def needs_magnitudes(self) -> bool:
        """Whether its `Setup` is to have the largest absolute value of each column."""
        return False

    def updates(self, batch: Batch) -> Updates:
        """What its sketch takes of these rows."""
        return Intake(as_items=self.as_items, positioned=self.positioned).updates(batch)

    def screen(self, batch: Batch) -> Mapping[int, str]:
        """The reason, by row, for each that the problem refuses although its sketch would not."""
        return {}

    def sized_memory(self, grid: Grid) -> int | None:
        """The memory that its options call for on this grid, if that is above the default."""
        return None

    def memory_among_many(self, grid: Grid) -> int | None:
        """The same for each of many keys. It may be below the default, to save time."""
        return self.sized_memory(grid)

    @property
    def guided_centers(self) -> int | None:
        """The centers that a guide would have to serve, or None if its sketch takes no guide."""
        return None

    def may_gain_from_guide(self, columns: int) -> bool:
        """Whether a first pass should keep a pilot, from which a guide could be fitted."""
        return False

    def gains_on(self, grid: Grid) -> bool:
        """Whether it does gain, now that the grid is known."""
        return True

    @property
    def extra_passes(self) -> int:
        """How often the rows are read again, each time into a sketch from `next_pass`."""
        return 0

    @property
    def reads_halves(self) -> bool:
        """Whether its two passes each read one half of every file."""
        return False

    @property
    def last_query(self) -> str:
        """After extra passes: the method of the last one's sketch that gives the result."""
        return str(self.query)  # type: ignore[attr-defined]

    @property
    def saves_first_pass(self) -> bool:
        """Whether --save-sketch means the first pass's sketch, and not the last one's."""
        return False

    def next_pass(self, previous: Any) -> Sketch[Any]:
        """The sketch for the next pass over a window's rows, planned from the last one's."""
        raise NotImplementedError(f"{type(self).__name__} has extra passes, but no next_pass")


def intake_of(problem: ReleasedMembers) -> Intake:
    group = next(iter(problem.own_labels), None)
    return _ReleasedIntake(
        problem.as_items, group=group, positioned=problem.positioned, problem=problem
    )


def sizing_of(problem: ReleasedMembers) -> Sizing:
    return _ReleasedSizing(problem)


def passes_of(problem: ReleasedMembers) -> Passes | None:
    if not problem.extra_passes:
        return None
    return Passes(
        count=problem.extra_passes,
        plan=problem.next_pass,
        query=problem.last_query,
        halves=problem.reads_halves,
        keeps_first=problem.saves_first_pass,
    )


@dataclass(frozen=True, kw_only=True)
class _ReleasedIntake(Intake):
    problem: ReleasedMembers

    @property
    def own_numbers(self) -> tuple[str, ...]:
        return self.problem.own_numbers

    @property
    def own_labels(self) -> Mapping[str, Sequence[str] | None]:
        return self.problem.own_labels

    @property
    def needs_magnitudes(self) -> bool:
        return self.problem.needs_magnitudes

    def updates(self, batch: Batch, keeping: bool = False) -> Updates:
        updates = self.problem.updates(batch)
        return replace(updates, kept=batch.kept_values) if keeping else updates

    def screen(self, batch: Batch) -> Mapping[int, str]:
        return self.problem.screen(batch)


@dataclass(frozen=True)
class _ReleasedSizing(Sizing):
    problem: ReleasedMembers

    @property
    def guided_centers(self) -> int | None:
        return self.problem.guided_centers

    def memory(self, grid: Grid) -> int | None:
        return self.problem.sized_memory(grid)

    def memory_among_many(self, grid: Grid) -> int | None:
        return self.problem.memory_among_many(grid)

    def may_gain_from_guide(self, columns: int) -> bool:
        return self.problem.may_gain_from_guide(columns)

    def gains_on(self, grid: Grid) -> bool:
        return self.problem.gains_on(grid)
