"""facility."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.problems import printing
from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.sketches import BallCountSketch, CoresetSketch, Facilities
from pointsketch.sketches.toolkit import RANDOM_ORDER_TAKES_NO_DELETES
from pointsketch.transforms.rows import Intake
from pointsketch.transforms.toolkit import Distances, Labeller, NearestFacility, Passes

if TYPE_CHECKING:
    from pointsketch.transforms import SketchFn


class FacilityProblem(Problem):
    """the cost of opening facilities and connecting each point to one"""

    name = "facility"
    meaning = "sum of radii"
    result_type = Facilities
    starter_options: ClassVar = {"opening_cost": 1.0}

    opening_cost: float = option(..., "F", "the cost of each facility, in units of distance", gt=0)
    method: Literal["one-pass", "two-pass", "random-order"] = option(
        "one-pass", "NAME", "one-pass (the default), two-pass, or random-order for shuffled inserts"
    )

    def combine_fn(self, setup: Setup) -> "SketchFn":
        """For the methods with two passes, this is the first one's, which draws a sample."""
        from pointsketch.transforms import FacilityFn, SketchFn

        if self.passes:
            return SketchFn(CoresetSketch(setup.grid, memory=setup.memory, seed=setup.seed))
        return FacilityFn(setup.grid, self.opening_cost, memory=setup.memory, seed=setup.seed)

    def details(self, result: Facilities, columns: Sequence[str]) -> Iterator[str]:
        if result.cost is not None:
            yield f"opening and connecting to these facilities costs {printing.number(result.cost)}"
        if result.reach is not None:
            yield f"a point over {printing.number(result.reach)} from all of them opens its own"
        yield from super().details(result, columns)

    def check(self, settings: Settings) -> None:
        if self.passes and settings.start_from:
            raise ValueError(
                f"--method {self.method} must read every row, so it cannot --start-from a sketch"
            )
        if self.passes and settings.sketch_table:
            raise ValueError(
                f"--method {self.method} plans each window's sketch from its own rows, so they "
                "would not add up in a --sketch-table; use one-pass"
            )
        if self._in_random_order and (settings.envelopes or settings.primary_key):
            raise ValueError(RANDOM_ORDER_TAKES_NO_DELETES)
        if self._in_random_order and (clash := settings.given("session_gap", "id_column")):
            raise ValueError(
                "--method random-order reads the halves of a file apart, so it cannot go with "
                f"{clash[0]}"
            )

    def check_stream(self, settings: Settings) -> None:
        if self.passes:
            raise ValueError(
                f"--method {self.method} starts its second part when the first has ended, which on "
                "an unbounded source never happens; use one-pass"
            )

    def mismatch(self, sketch: Any) -> str | None:
        if sketch.opening_cost == self.opening_cost:
            return None
        return (
            f"the sketch was made for --opening-cost {sketch.opening_cost:g}, and answers for "
            "no other"
        )

    def takes_rows_into(self, sketch: Any) -> bool:
        return super().takes_rows_into(sketch) and not isinstance(sketch, BallCountSketch)

    @property
    def intake(self) -> Intake:
        refusal = RANDOM_ORDER_TAKES_NO_DELETES if self._in_random_order else None
        return Intake(refusal_of_deletes=refusal)

    @property
    def passes(self) -> Passes | None:
        if self.method == "one-pass":
            return None
        return Passes.of_facility(self.opening_cost, self._in_random_order)

    @property
    def _in_random_order(self) -> bool:
        return self.method == "random-order"

    @property
    def exact_meaning(self) -> str:
        return "cost"

    def labeller(self, result: Facilities, space: Distances) -> Labeller | None:
        if result.centers is None:
            return None
        reach = math.inf if result.reach is None else result.reach
        return NearestFacility(result.centers, space, 1, self.opening_cost, reach)
