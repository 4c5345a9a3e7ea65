"""All that the command knows about a problem. Nothing outside this package names one."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import PrivateAttr

from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.problems import printing, released
from pointsketch.pipelines.problems.sizing import Sizing
from pointsketch.sketches import Coreset, Grid, KMeansSketch, Result, Sketch
from pointsketch.sketches.toolkit import Floats, Reals
from pointsketch.transforms.rows import Intake
from pointsketch.transforms.toolkit import Distances, Labeller, NearestCenter, Passes

if TYPE_CHECKING:  # Beam takes a second to import, and a saved sketch is queried without it
    from pointsketch.transforms import SketchFn

IMPROVING = "let the error vanish as the stream grows; takes inserts only"


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known when a job's sketches are made, from its settings and its first pass.

    Attributes:
        columns: The coordinates' names.
        memory: The size of one sketch in bytes, or None for its default.
        seed: The sketches' randomness.
        grid: The job's grid.
        magnitudes: If a problem needs them, the largest absolute value of each column, by name.
        labels: The values of each column of labels.
        surveyed: Whether the job left the spec to the command, so that no saved sketch has it.
        trimmed: Whether the grid's bounds leave out rows that are both inserted and deleted.
        guide: The sample to which its sketch is to fit a guide, if any.
        epsilon: The relative error from which its sketch is sized, if the first pass chose one.
        like: For k-means and its kin, the sketch that was chosen, unless it is to be on the grid.

    Example:
        >>> Setup(("x",), memory=None, seed=0, grid=Grid(0, 9)).grid.dimension
        1
    """

    columns: tuple[str, ...]
    memory: int | None
    seed: int
    grid: Grid
    magnitudes: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    surveyed: bool = False
    trimmed: bool = False
    guide: Reals | None = None
    epsilon: float | None = None
    like: KMeansSketch | None = None


class Problem(released.ReleasedMembers):
    """A problem as the command sees it: its options, its CombineFn, and how its result is used.

    A subclass's pydantic fields are its options, which become flags and keys of a job file, and
    its docstring is its help. It sets `name`, `meaning` and `result_type`, and defines
    `combine_fn`. It may override `query`, `arguments`, `cost_power` and `details`. The other
    members serve the built-in problems. docs/architecture.md has an example.
    """

    name: ClassVar[str]
    """Its command, and its name in a job file."""

    meaning: ClassVar[str]
    """What a result's `estimate` is, for the table and the report."""

    result_type: ClassVar[type[Result]] = Result
    """Its results are read back as this, field by field."""

    cost_power: ClassVar[float | None] = None
    """For `assign`: a row goes to the nearest center, and costs its distance to this power."""

    on_grid: ClassVar[bool] = True
    """Whether its sketch needs the job's grid."""

    starter_options: ClassVar[Mapping[str, Any]] = {}
    """What `init` writes for its required options."""

    _points: dict[str, list[list[float]]] = PrivateAttr(default_factory=dict)
    """The arguments that were read from its `point_files`."""

    @abstractmethod
    def combine_fn(self, setup: Setup) -> "SketchFn":
        """Its CombineFn, a `QueryFn`, which defines its sketch and its query."""

    @property
    def query(self) -> str:
        """The method of the sketch that its CombineFn calls. A saved sketch is asked directly."""
        return self.name

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of that method."""
        return {}

    def details(self, result: Any, columns: Sequence[str]) -> Iterator[str]:
        """The lines that the table prints below a result's summary."""
        centers = getattr(result, "centers", None)
        sizes, categories = getattr(result, "sizes", None), getattr(result, "categories", None)
        table = printing.points("center", centers, columns, sizes, categories=categories)
        kept = printing.kept_values(result)
        yield from (*kept, *table) if getattr(result, "examples", None) else (*table, *kept)
        if (certain := getattr(result, "certain_upper", None)) is not None and not result.exact:
            yield f"whatever the sample's luck, the cost is at most {printing.number(certain)}"

    # Its parts

    @property
    def intake(self) -> Intake:
        """What its sketch takes from the rows."""
        return released.intake_of(self)

    @property
    def sizing(self) -> Sizing:
        """How its sketch is sized and guided, where the job leaves that open."""
        return released.sizing_of(self)

    @property
    def passes(self) -> Passes | None:
        """The passes after the first, if it reads the rows again."""
        return released.passes_of(self)

    @property
    def point_files(self) -> Mapping[str, str]:
        """The files of points that its options name, by the argument that takes each."""
        return {}

    def with_points(self, points: Mapping[str, Floats]) -> Self:
        """A copy whose `arguments` have the points of those files."""
        copy = self.model_copy()
        copy._points = {name: rows.tolist() for name, rows in points.items()}
        return copy

    # Checks

    def check(self, settings: Settings) -> None:
        """Raise `ValueError` if the job's other settings rule this problem out."""
        if self.positioned and (settings.envelopes or settings.primary_key):
            raise ValueError("--improving takes inserts only; drop it to read a change stream")

    def check_alone(self, settings: Settings) -> None:
        """Raise `ValueError` for a setting that would have no effect in a job of this alone."""

    def check_stream(self, settings: Settings) -> None:
        """Raise `ValueError` if it cannot run on a stream."""
        if self.positioned and not settings.position_column:
            raise ValueError("messages have no row numbers, so --improving needs --position-column")

    # Saved sketches

    def check_saved(self) -> None:
        """Raise `InputError` if its options need rows, which a saved sketch lacks."""

    def accepts(self, sketch: Sketch[Any]) -> bool:
        """Whether a saved sketch is of a kind that answers this problem."""
        return hasattr(sketch, self.query)

    def mismatch(self, sketch: Any) -> str | None:
        """Why a sketch of such a kind still cannot answer, if it cannot."""
        return None

    def takes_rows_into(self, sketch: Sketch[Any]) -> bool:
        """Whether a job's rows can go into a sketch with this one's spec."""
        carried = []
        if self.intake.group:
            carried.append("groups")
        if self.positioned:
            carried.append("positions")
        if "kept" in sketch.extras:
            carried.append("kept")
        return self.accepts(sketch) and list(sketch.extras) == carried and not self.passes

    def coordinates_of(self, sketch: Sketch[Any]) -> tuple[str, ...] | None:
        """The names of the coordinates, among a saved sketch's columns."""
        return sketch.columns

    # Results

    @property
    def options(self) -> dict[str, Any]:
        """The options that a result records."""
        return self.model_dump(mode="json", exclude_defaults=True)

    @property
    def coreset_file(self) -> str | None:
        """Where the weighted points of `coreset_of` are to be written, if anywhere."""
        return None

    def coreset_of(self, sketch: Any) -> Coreset | None:
        return None

    @property
    def has_centers(self) -> bool:
        return hasattr(self.result_type, "centers")

    def marks(self, result: Any) -> Floats | None:
        """The points of a result that the report draws."""
        return getattr(result, "centers", None)

    @property
    def exact_meaning(self) -> str:
        """What the `estimate` from `assign` is."""
        return self.meaning

    def labeller(self, result: Any, space: Distances) -> Labeller | None:
        """What `assign` applies to rows, or None if this result labels none."""
        if self.cost_power is None or result.centers is None:
            return None
        return NearestCenter(result.centers, space, self.cost_power)
