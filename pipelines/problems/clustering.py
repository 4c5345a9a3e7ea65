"""kmeans and kmedian."""

from typing import TYPE_CHECKING, Any, ClassVar

from pointsketch.pipelines.config.model import Location, option
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.sketches import Clustering, CoresetSketch, ImprovingCoresetSketch, Sketch
from pointsketch.sketches.core.limits import MAX_K

if TYPE_CHECKING:
    from pointsketch.pipelines.config.job import Job


class ClusteringProblem(Problem):
    k: int = option(..., "K", "the number of centers", ge=1, le=MAX_K)
    coreset: Location | None = option(
        None, "FILE", "also write the weighted coreset, as .csv, .jsonl, .parquet or .avro"
    )
    coreset_size: int | None = option(
        None, "N", "thin the coreset to at most this many points", ge=1
    )
    improving: bool = option(False, "", IMPROVING)

    def sketch(self, setup: Setup) -> Sketch[Any]:
        kind = ImprovingCoresetSketch if self.improving else CoresetSketch
        return kind(setup.grid, memory=setup.memory, seed=setup.seed)

    def accepts(self, sketch: Sketch[Any]) -> bool:
        return isinstance(sketch, CoresetSketch | ImprovingCoresetSketch)

    def check(self, job: "Job") -> None:
        super().check(job)
        if self.coreset_size and not self.coreset:
            raise ValueError("--coreset-size needs --coreset")
        if self.coreset and job.streaming:
            raise ValueError(
                "--coreset is for files; on a stream, use --save-sketch and query the sketches"
            )


class KMeans(ClusteringProblem):
    """k centers with a low sum of squared distances"""

    name: ClassVar[str] = "kmeans"

    def solve(self, sketch: CoresetSketch) -> Clustering:
        return sketch.kmeans(self.k)


class KMedian(ClusteringProblem):
    """k centers with a low sum of distances"""

    name: ClassVar[str] = "kmedian"

    def solve(self, sketch: CoresetSketch) -> Clustering:
        return sketch.kmedian(self.k)
