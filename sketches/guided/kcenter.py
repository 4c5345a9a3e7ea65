"""The guided sketch for k-center, its variants, diameter and furthest points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pointsketch.sketches.base.limits import MAX_K, at_least, whole
from pointsketch.sketches.constraints.quotas import check_groups, labels_of
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.guided import rings
from pointsketch.sketches.guided.guide import MAX_ANCHORS, Places
from pointsketch.sketches.guided.sketch import GuidedSketch, GuidedSpec, anchors_for
from pointsketch.sketches.kcenter.sketch import CoveringSketch, group_bits
from pointsketch.sketches.kcenter.summary import Balls
from pointsketch.sketches.tables.records import Block, Rows
from pointsketch.sketches.tables.store import Shapes

_USUAL_ALPHA = 4.0
_LEAST_SHARE, _MOST_SHARE = 1 / 16, 16
_BAND_LEVELS = 3
"""A band with few points loses about a tenth of them at one level, and so 1 in 1,000 at three."""


@dataclass(frozen=True, kw_only=True)
class GuidedKCenterSpec(GuidedSpec):
    groups: tuple[str, ...] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_groups(self.groups)

    @property
    def bits(self) -> tuple[int, ...]:
        return self.grid.bits + group_bits(self.groups)

    def shapes(self) -> Shapes:
        groups = len(self.groups) if self.groups else 1
        return {**super().shapes(), "rings": rings.shape(self.guide, groups)}


class GuidedKCenterSketch(
    GuidedSketch[GuidedKCenterSpec],
    CoveringSketch[GuidedKCenterSpec],
    kind="kcenter-guided",
    spec=GuidedKCenterSpec,
):
    """A sketch for k-center whose certain `upper` stays near the radius in any dimension.

    It fits anchors to a sample of the data, and counts the points in narrow rings around each. A
    stray falls in a ring that the crowd does not reach, and is recovered. If the data drifts far
    from the sample, the bounds stay certain but grow loose, and `warnings` says so.

    Args:
        grid: The grid on which the points lie.
        guide: The sample, as for `GuidedCoresetSketch`.
        k: The most centers that will be asked for.
        alpha: The paper's α, which trades accuracy for size. The number of anchors and the default
            memory go as 1/α², as the paper's dimension does, from α = 1 to 16.
        groups: The labels for fair k-center. Each update then carries one.
        memory: The most bytes that the sketch takes when saved. At α = 4 the default is 8 MB up to
            32 columns, 16 MB from 64 to 128, and 96 MB from 768; more if the anchors need it.
        seed: Sketches can be added only if their seeds, and all other arguments, are the same.

    Raises:
        InputError: No row of the sample is on the grid, or `memory` is too little.

    Example:
        >>> import numpy as np
        >>> points = np.random.default_rng(0).normal(size=(20_000, 32))
        >>> sketch = GuidedKCenterSketch(Grid([-100] * 32, 100), guide=points[:5000])
        >>> sketch.insert(points)
        >>> sketch.insert([50] * 32)
        >>> sketch.kcenter(k=1, outliers=1).outliers[:, :3].tolist()
        [[50.0, 50.0, 50.0]]
    """

    def __init__(
        self,
        grid: Grid,
        guide: Any,
        *,
        k: int = 20,
        alpha: float = _USUAL_ALPHA,
        groups: Sequence[Any] | None = None,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        k, labels = whole("k", k, 1, MAX_K), labels_of(groups)
        ratio = _USUAL_ALPHA / at_least("alpha", alpha, 1)
        share = min(max(ratio * ratio, _LEAST_SHARE), _MOST_SHARE)
        usual = 1e6 * min(max(8, min(grid.dimension / 4, 16), grid.dimension / 8), 96)
        fields = GuidedSpec.fitted(
            grid,
            guide,
            min(max(round(share * anchors_for(k)), k), MAX_ANCHORS),
            memory,
            seed,
            usual_memory=share * usual,
            band_levels=_BAND_LEVELS,
            label_bits=group_bits(labels),
        )
        super().__init__(GuidedKCenterSpec(**fields, groups=labels))

    @property
    def _labels(self) -> tuple[str, ...] | None:
        return self._spec.groups

    def _absorb_placed(self, block: Block, places: Places) -> None:
        super()._absorb_placed(block, places)
        rings.add(self._tables["rings"], self._spec.guide, places, block)

    def _balls(self, known: Rows, outliers: int) -> Balls:
        cells = self._cells_without(known)
        return rings.balls(self._tables["rings"], self._spec.guide, known, cells, outliers)
