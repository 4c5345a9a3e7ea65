"""What a sketch takes from checked rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pointsketch.sketches import Updates
from pointsketch.transforms.rows.batch import ITEMS, POINTS, POSITION, Batch


@dataclass(frozen=True)
class Intake:
    """By default, a sketch takes each row's point and weight."""

    as_items: bool = False
    """Whether the columns are an item, which may be text, and not a point."""
    target: str | None = None
    """A numeric column that follows the coordinates."""
    group: str | None = None
    groups: Sequence[str] | None = None
    """The values of the `group` column, if they are known."""
    positioned: bool = False
    """Whether each update carries its position in the stream."""
    refusal_of_deletes: str | None = None
    """Why a delete is a bad row, if it is one although the sketch would take it."""
    verbatim: bool = False
    """Whether items that spell one number in different ways are different items."""

    @property
    def takes_fractions(self) -> bool:
        """Whether a weight need not be whole, which only the exact least squares allow."""
        return bool(self.target) and not self.positioned

    @property
    def needs_magnitudes(self) -> bool:
        """Whether its sketch rounds each column by its largest absolute value."""
        return bool(self.target) and self.positioned

    @property
    def own_numbers(self) -> tuple[str, ...]:
        """The numeric columns that it reads besides the coordinates."""
        return (self.target,) if self.target else ()

    @property
    def own_labels(self) -> Mapping[str, Sequence[str] | None]:
        """The columns of labels that it reads, and their values if these are known."""
        return {self.group: self.groups} if self.group else {}

    def updates(self, batch: Batch, keeping: bool = False) -> Updates:
        """`keeping` says that the sketch keeps values with its points."""
        points = batch.arrays[ITEMS if self.as_items else POINTS]
        if self.target:
            points = np.vstack([points.T, batch.arrays["number", self.target]]).T
        groups = batch.arrays["label", self.group] if self.group else None
        positions = batch.arrays[POSITION] if self.positioned else None
        return Updates(
            points, batch.real_weights, groups, positions, batch.kept_values if keeping else None
        )

    def screen(self, batch: Batch) -> Mapping[int, str]:
        """The reason, by row, for each that is refused before its sketch sees it."""
        if not self.refusal_of_deletes:
            return {}
        return dict.fromkeys(np.flatnonzero(batch.weights < 0).tolist(), self.refusal_of_deletes)
