"""facility."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.sketches import (
    BallCountSketch,
    CoresetSketch,
    Facilities,
    FacilitySketch,
    InputError,
    Sketch,
)
from pointsketch.sketches.facility.balls import NO_DELETES

if TYPE_CHECKING:
    from pointsketch.pipelines.config.job import Job


class Facility(Problem):
    """the cost of opening facilities and connecting each point to one"""

    name: ClassVar[str] = "facility"

    opening_cost: float = option(..., "F", "the cost of each facility, in units of distance", gt=0)
    method: Literal["one-pass", "two-pass", "random-order"] = option(
        "one-pass", "NAME", "one-pass (the default), two-pass, or random-order for shuffled inserts"
    )

    def check(self, job: "Job") -> None:
        if self.method == "one-pass":
            return
        if job.streaming:
            raise ValueError(
                f"--method {self.method} starts its second part when the first has ended, which on "
                "an unbounded source never happens; use one-pass"
            )
        if job.start_from:
            raise ValueError(
                f"--method {self.method} must read every row, so it cannot --start-from a sketch"
            )
        if self.method == "random-order" and job.format == "debezium":
            raise ValueError(NO_DELETES)
        if self.method == "random-order" and (clash := job.given("session_gap", "id_column")):
            raise ValueError(
                "--method random-order reads the halves of a file apart, so it cannot go with "
                f"{clash[0]}"
            )

    def sketch(self, setup: Setup) -> Sketch[Any]:
        """For the methods with two parts, this is the sketch of the first."""
        if self.method == "one-pass":
            return FacilitySketch(
                setup.grid, self.opening_cost, memory=setup.memory, seed=setup.seed
            )
        return CoresetSketch(setup.grid, memory=setup.memory, seed=setup.seed)

    def second_part(self, first: Any) -> BallCountSketch:
        return BallCountSketch(first, self.opening_cost, random_order=self.method == "random-order")

    def accepts(self, sketch: Sketch[Any]) -> bool:
        return isinstance(sketch, FacilitySketch | BallCountSketch)

    def solve(self, sketch: FacilitySketch | BallCountSketch) -> Facilities:
        if sketch.opening_cost != self.opening_cost:
            raise InputError(
                f"the sketch was made for --opening-cost {sketch.opening_cost:g}, and answers for "
                "no other"
            )
        return sketch.facility()
