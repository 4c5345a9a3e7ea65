"""f2."""

from typing import TYPE_CHECKING

from pointsketch.pipelines.config.model import option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.problems.base import IMPROVING, Problem, Setup
from pointsketch.transforms.rows import Intake

if TYPE_CHECKING:
    from pointsketch.transforms import QueryFn


class F2Problem(Problem):
    """the sum of the squared frequencies of the items"""

    name = "f2"
    meaning = "sum of squared frequencies"
    on_grid = False

    improving: bool = option(False, "", IMPROVING)
    verbatim: bool = option(
        False, "", "tell 3.1 from 3.10; default: if the top of the input has both spellings"
    )

    def combine_fn(self, setup: Setup) -> "QueryFn":
        from pointsketch.transforms import F2Fn

        memory = None if self.improving else setup.memory
        return F2Fn(improving=self.improving, memory=memory, seed=setup.seed)

    def check_alone(self, settings: Settings) -> None:
        if self.improving and settings.memory:
            raise ValueError("an improving F2 sketch grows with its stream, and takes no --memory")

    @property
    def intake(self) -> Intake:
        return Intake(as_items=True, positioned=self.positioned, verbatim=self.verbatim)
