"""f2."""

from typing import TYPE_CHECKING, Any, ClassVar

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.pipelines.rows.batch import ITEMS, Batch
from pointsketch.sketches import F2Sketch, ImprovingF2Sketch, Result, Sketch, Updates

if TYPE_CHECKING:
    from pointsketch.pipelines.config.job import Job


class F2(Problem):
    """the sum of the squared frequencies of the items"""

    name: ClassVar[str] = "f2"
    on_grid: ClassVar[bool] = False
    as_items: ClassVar[bool] = True

    improving: bool = option(False, "", IMPROVING)

    def check(self, job: "Job") -> None:
        super().check(job)
        if self.improving and job.memory and len(job.problems) == 1:
            raise ValueError("an improving F2 sketch grows with its stream, and takes no --memory")

    def sketch(self, setup: Setup) -> Sketch[Any]:
        if self.improving:
            return ImprovingF2Sketch(seed=setup.seed)
        return F2Sketch(memory=setup.memory, seed=setup.seed)

    def accepts(self, sketch: Sketch[Any]) -> bool:
        return isinstance(sketch, F2Sketch | ImprovingF2Sketch)

    def updates(self, batch: Batch) -> Updates:
        return Updates(batch.arrays[ITEMS], batch.weights, positions=self._positions(batch))

    def solve(self, sketch: F2Sketch | ImprovingF2Sketch) -> Result:
        return sketch.f2()
