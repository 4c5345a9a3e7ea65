"""kmeans and kmedian."""

from typing import TYPE_CHECKING, Any, ClassVar

from pointsketch.pipelines.config.model import Location, flag, option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.pipelines.problems.limited import LimitedProblem
from pointsketch.pipelines.problems.sizing import ClusteringSizing, Sizing
from pointsketch.sketches import Clustering, Coreset, InputError, Sketch
from pointsketch.sketches.toolkit import LEAST_EPSILON, MAX_K, MOST_EPSILON, Design
from pointsketch.transforms.toolkit import Passes

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn


class _ClusteringProblem(LimitedProblem):
    result_type = Clustering
    starter_options: ClassVar = {"k": 10}

    k: int = option(..., "K", "the number of centers", ge=1, le=MAX_K)
    epsilon: float | None = option(
        None,
        "E",
        "size the sketch from k and this relative error, in place of --memory",
        ge=LEAST_EPSILON,
        le=MOST_EPSILON,
    )
    coreset: Location | None = option(
        None, "FILE", "also write the weighted coreset, as .csv, .jsonl, .parquet or .avro"
    )
    coreset_size: int | None = option(
        None, "N", "thin the coreset to at most this many points", ge=1
    )
    improving: bool = option(False, "", IMPROVING)
    refine: int = option(
        0,
        "N",
        "then take N exact steps of Lloyd's method, reading the files N + 1 more times",
        ge=0,
        le=100,
    )

    @property
    def arguments(self) -> dict[str, Any]:
        return {"k": self.k, **self.limits}

    @property
    def sizing(self) -> Sizing:
        if self.improving:
            return Sizing()
        return ClusteringSizing(self.k, epsilon=self.epsilon)

    @property
    def passes(self) -> Passes | None:
        return Passes.of_lloyd(self.name, self.k, self.refine) if self.refine else None

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if self.epsilon and (self.improving or settings.memory):
            raise ValueError(
                "--epsilon sets the size, so it cannot go with --memory or --improving"
            )
        if self.epsilon and settings.like:
            raise ValueError("--like sets the size, so leave out --epsilon")
        limits = [
            *self.point_files,
            *(n for n, v in self.quotas.as_arguments().items() if v is not None),
        ]
        if limits and (self.refine or self.improving):
            raise ValueError(f"{flag(limits[0])} cannot go with --refine or --improving")
        if self.point_files and settings.warm_start:
            raise ValueError(f"{flag(limits[0])} cannot go with --warm-start")
        if self.coreset_size and not self.coreset:
            raise ValueError("--coreset-size needs --coreset")
        if self.refine and self.coreset:
            raise ValueError("--refine cannot go with --coreset")
        if self.refine and settings.start_from:
            raise ValueError("--refine must read every row, so it cannot --start-from a sketch")

    def check_saved(self) -> None:
        if self.epsilon:
            raise InputError("a saved sketch has its size already, so leave out --epsilon")
        if self.refine:
            raise InputError("--refine reads the rows again, and a saved sketch holds none")

    def check_stream(self, settings: Settings) -> None:
        super().check_stream(settings)
        if self.refine:
            raise ValueError("--refine reads the rows again, which a stream cannot")
        if self.coreset:
            raise ValueError(
                "--coreset is for files; on a stream, use --save-sketch and query the sketches"
            )

    def takes_rows_into(self, sketch: Sketch[Any]) -> bool:
        return Problem.takes_rows_into(self.model_copy(update={"refine": 0}), sketch)

    @property
    def options(self) -> dict[str, Any]:
        about_the_file = "coreset", "coreset_size"
        return {key: value for key, value in super().options.items() if key not in about_the_file}

    @property
    def coreset_file(self) -> str | None:
        return self.coreset

    def coreset_of(self, sketch: Any) -> Coreset | None:
        return sketch.coreset(self.coreset_size, self.k, self.name) if self.coreset else None

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import QueryFn

        if self.slack is not None and not self.group_column:
            raise InputError("--slack needs --group-column")
        design = Design(self.k, self.epsilon, setup.memory, setup.seed, setup.guide, self.improving)
        return QueryFn(setup.like or design.on_grid(setup.grid), self.query, **self.arguments)


class KMeansProblem(_ClusteringProblem):
    """k centers with a low sum of squared distances"""

    name = "kmeans"
    meaning = "sum of squared distances"
    cost_power = 2


class KMedianProblem(_ClusteringProblem):
    """k centers with a low sum of distances"""

    name = "kmedian"
    meaning = "sum of distances"
    cost_power = 1
