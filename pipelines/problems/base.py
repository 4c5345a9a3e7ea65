"""What the command needs to know about a problem."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from pointsketch.pipelines.config.model import Model
from pointsketch.pipelines.rows.batch import POINTS, POSITION, Batch
from pointsketch.sketches import Grid, Result, Sketch, Updates
from pointsketch.sketches.core.arrays import Floats

if TYPE_CHECKING:
    from pointsketch.pipelines.config.job import Job

IMPROVING = "let the error vanish as the stream grows; takes inserts only"


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known when the sketches are made. A problem finds here all that it asked for."""

    columns: tuple[str, ...]
    memory: int | None
    seed: int
    grid: Grid
    magnitudes: Floats | None = None
    """The largest absolute value of each coordinate, then of each of the job's `own_numbers`."""

    own_numbers: tuple[str, ...] = ()
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Problem(Model):
    """A subclass's fields are its options, and the first line of its docstring is its help."""

    name: ClassVar[str]

    on_grid: ClassVar[bool] = True
    """Whether its sketch needs the job's grid."""

    as_items: ClassVar[bool] = False
    """Whether the columns are an item, which may be text, and not a point."""

    @abstractmethod
    def sketch(self, setup: Setup) -> Sketch[Any]:
        """An empty sketch for this problem."""

    @abstractmethod
    def accepts(self, sketch: Sketch[Any]) -> bool:
        """Whether a saved sketch can answer this problem."""

    @abstractmethod
    def solve(self, sketch: Any) -> Result:
        """The answer, from a sketch that this problem made or accepts."""

    def updates(self, batch: Batch) -> Updates:
        return Updates(batch.arrays[POINTS], batch.weights, positions=self._positions(batch))

    def check(self, job: "Job") -> None:
        """Raise `ValueError` if the job's other settings rule this problem out."""
        if self.positioned and job.streaming and not job.position_column:
            raise ValueError("messages have no row numbers, so --improving needs --position-column")
        if self.positioned and job.format == "debezium":
            raise ValueError("--improving takes inserts only; drop it to read a change stream")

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
        return False

    def _positions(self, batch: Batch) -> Any:
        return batch.arrays[POSITION] if self.positioned else None
