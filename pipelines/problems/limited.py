"""The options that limit the centers of k-means, k-median and k-center."""

from collections.abc import Mapping
from typing import Any

from pointsketch.pipelines.config.model import Location, Model, option
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.config.units import Names
from pointsketch.pipelines.problems.base import Problem
from pointsketch.sketches.toolkit import Quotas
from pointsketch.transforms.rows import Intake
from pointsketch.transforms.toolkit import Distances, Labeller, labeller_of


class QuotaOptions(Model):
    """What every cluster must keep to"""

    min_size: int | None = option(None, "N", "the fewest points that a center takes", ge=1)
    capacity: int | None = option(None, "L", "the most points that a center takes", ge=1)
    group_column: str | None = option(None, "COLUMN", "the groups that --slack treats fairly")
    slack: float | None = option(
        None,
        "S",
        "each group's share of every cluster is within 1 ± S times its overall share",
        ge=0,
    )
    groups: Names | None = option(
        None, "A,B", "the group column's values; default: from a first pass", min_length=1
    )

    @property
    def quotas(self) -> Quotas:
        return Quotas.of(self.min_size, self.capacity, self.slack)


class LimitedProblem(QuotaOptions, Problem):
    fixed_centers: Location | None = option(None, "FILE", "centers that must be among the k")
    candidates: Location | None = option(
        None, "FILE", "the only places where any other center may be"
    )

    @property
    def point_files(self) -> Mapping[str, str]:
        return self.model_dump(include={"fixed_centers", "candidates"}, exclude_none=True)

    @property
    def limits(self) -> dict[str, Any]:
        """The query's arguments for those that were given."""
        quotas = {
            name: value for name, value in self.quotas.as_arguments().items() if value is not None
        }
        return quotas | self._points

    @property
    def intake(self) -> Intake:
        if self.group_column:
            return Intake(group=self.group_column, groups=self.groups)
        return super().intake

    def check(self, settings: Settings) -> None:
        super().check(settings)
        if self.min_size and self.capacity and self.min_size > self.capacity:
            raise ValueError("--min-size is above --capacity")
        if self.group_column and self.slack is None:
            raise ValueError("--group-column needs --slack")
        if self.groups and not self.group_column:
            raise ValueError("--groups needs --group-column")

    def labeller(self, result: Any, space: Distances) -> Labeller | None:
        return labeller_of(result, space, self.intake, {**self.arguments, "power": self.cost_power})
