"""How fine the next stage of a guide is.

A stage need be no finer than the cost of all the live rows calls for. But the older rows may yet be
deleted, so it keeps some detail at its own rows' scale too. Both give way as more cells are in use,
which keeps the guide short in any order of the rows.
"""

import numpy as np

from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.kmeans import fitting
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.spec import KMeansSpec
from pointsketch.sketches.kmeans.stage import Stage

_FLOOR = 2.0
"""A cell is fine enough once its squared radius is this times ε times the square of the usual
distance to a center. On sorted and drifting rows, the excess cost was then below ε."""

_STAGES_TO_DOUBLE = 1.5
"""That doubles each time that the cells in use would fill this many more stages."""

_OWN_SHARE = 2
"""One in this many of a stage's anchors may be spent below that, on its own rows' detail."""

_MOST_LOOKAHEAD = 128
"""No anchor reaches further than this many of its own rows' usual distances, so that their steps
are still a hundredth of one."""


def next_stage(spec: KMeansSpec, loose: LooseRows, cells: Clouds) -> Stage:
    """The stage for net loose rows, beside the cells that are in use."""
    sizes, rows = spec.known_sizes, loose[: spec.known_sizes.fitted_rows]
    points, weights = rows.points.astype(np.float64), np.abs(rows.weights).astype(np.float64)
    few = slice(sizes.later_rows)
    share = float(np.abs(loose.weights).sum() / np.abs(rows.weights[few]).sum())
    new = Clouds.of_points(points[few], weights[few] * share)
    seen = Clouds.joined(new, cells)
    own = fitting.distances(new, spec.k, sizes.probes, spec.seed)
    spans = fitting.distances(seen, spec.k, sizes.probes, spec.seed) if len(cells) else own
    usual = fitting.ordered_sum(seen.weights * spans) / fitting.ordered_sum(seen.weights)
    detail = float(np.quantile(own, 0.5, method="lower"))
    crowding = 2 ** min(int(len(cells) / (_STAGES_TO_DOUBLE * sizes.anchors)), 40)
    fine = _FLOOR * spec.known_epsilon
    floor = min(fine * usual**2, (_MOST_LOOKAHEAD * detail) ** 2 or np.inf) * crowding
    request = fitting.Request(
        anchors=sizes.anchors,
        floor=floor,
        own_anchors=sizes.anchors // max(_OWN_SHARE, crowding),
        own_floor=min(fine * detail**2 * crowding, floor),
        probes=sizes.probes,
        spare_rows=sizes.later_rows // 4,
        seed=spec.seed,
    )
    return fitting.fit(points, weights, request)
