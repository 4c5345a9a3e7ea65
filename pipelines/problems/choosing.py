"""choose-k."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.pipelines.problems.clustering import KMeansProblem
from pointsketch.pipelines.problems.sizing import ClusteringSizing, Sizing
from pointsketch.sketches import Choice
from pointsketch.sketches.toolkit import MAX_K

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn


class ChooseKProblem(Problem):
    """the cost for a range of k, and a suggestion"""

    name = "choose-k"
    meaning = "cost at the suggested k"
    result_type = Choice

    min_k: int = option(1, "K", "the least k to try; default: 1", ge=1, le=MAX_K)
    max_k: int = option(20, "K", "the largest; default: 20", ge=1, le=MAX_K)
    objective: Literal["kmeans", "kmedian"] = option(
        "kmeans", "NAME", "kmeans (the default) or kmedian"
    )

    def combine_fn(self, setup: Setup) -> "QueryFn":
        """Its sketch is that of k-means, so that either can be asked of the other's."""
        from pointsketch.transforms import QueryFn

        like = KMeansProblem(k=self.max_k).combine_fn(setup).create_accumulator()
        return QueryFn(like, self.query, **self.arguments)

    @property
    def query(self) -> str:
        return "choose_k"

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_dump()

    @property
    def sizing(self) -> Sizing:
        return ClusteringSizing(self.max_k)

    def details(self, result: Choice, columns: Sequence[str]) -> Iterator[str]:
        if result.ks is None or result.costs is None:
            return
        rows = [["k", "cost", "from", "to", ""]]
        for k, costs in zip(result.ks.tolist(), result.costs.tolist(), strict=True):
            rows.append(
                [str(k), *map(printing.number, costs), "suggested" if k == result.k else ""]
            )
        yield from (line.rstrip() for line in printing.aligned(rows, left=0))
