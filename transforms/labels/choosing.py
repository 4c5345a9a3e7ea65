"""The labeller that goes with a result."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pointsketch.sketches import (
    AssignmentRule,
    Clustering,
    Covering,
    Cut,
    Facilities,
    PriceRule,
    Regression,
    Result,
)
from pointsketch.sketches.toolkit import Quotas, in_steps
from pointsketch.transforms.labels.base import Distances, Labeller, NearestCenter
from pointsketch.transforms.labels.constrained import ConstrainedCover, ConstrainedSum
from pointsketch.transforms.labels.unconstrained import Covers, NearestFacility, Predictions, Sides
from pointsketch.transforms.rows import Intake


def labeller_of(
    result: Result, space: Distances, intake: Intake, options: Mapping[str, Any] | None = None
) -> Labeller | None:
    """What labels rows by a built-in result, or None if it has no centers, cut or coefficients.

    The result alone is enough for labels. The `options` of its problem give the exact value, and
    with `outliers` or quotas they let a survey of the rows keep these exactly.
    """
    options, step = options or {}, space.weight_step
    quotas = Quotas.of(options.get("min_size"), options.get("capacity"), options.get("slack"), step)
    match result:
        case Clustering(rule=PriceRule() as priced):
            own = Quotas(priced.min_size, priced.capacity, priced.slack, quotas.step)
            return ConstrainedSum(priced, space, intake.group, quotas or own)
        case Clustering(centers=np.ndarray() as centers):
            return NearestCenter(centers, space, options.get("power", 2))
        case Covering(rule=AssignmentRule() as rule):
            return ConstrainedCover(rule, space, intake.group, quotas)
        case Covering(centers=np.ndarray() as centers):
            # No more than the allowed outliers lie beyond the certain bound.
            radius = None if result.outliers is None else result.upper
            return Covers(centers, space, int(in_steps(options.get("outliers", 0), step)), radius)
        case Facilities(centers=np.ndarray() as centers):
            reach = math.inf if result.reach is None else result.reach
            opening_cost = options.get("opening_cost", 0.0) / (step or 1)
            return NearestFacility(centers, space, 1, opening_cost, reach)
        case Cut() if result.oracle is not None:
            return Sides(result.oracle, space)
        case Regression(coefficients=np.ndarray() as coefficients):
            return Predictions(coefficients, intake.target)
    return None
