"""Facility location in two linear passes: a sample, then ball counts with it as a side input."""

from functools import partial
from typing import Any, Unpack

import apache_beam as beam

from pointsketch.sketches import CoresetSketch, InputError
from pointsketch.transforms.combining import merge
from pointsketch.transforms.combining.template import AnyGrid, Unplanned, on_grid, required
from pointsketch.transforms.elements.fields import ColumnsAndRoles
from pointsketch.transforms.passes import Passes


class _TwoPasses(merge.Combine):
    def __init__(
        self,
        grid: AnyGrid = None,
        opening_cost: float | None = None,
        *,
        random_order: bool = False,
        memory: int | None = None,
        seed: int = 0,
        **roles: Unpack[ColumnsAndRoles],
    ) -> None:
        first = on_grid(grid, partial(CoresetSketch, memory=memory, seed=seed))
        if random_order and isinstance(first, Unplanned):
            raise InputError("random_order reads each half once, so it needs a grid")
        passes = Passes.of_facility(required("opening_cost", opening_cost), random_order)
        super().__init__(first, passes.query, passes=passes, **roles)

    def _per_key(self, pairs: beam.PCollection, keyed: bool, second: Any = None) -> tuple[Any, Any]:
        assert self._recipe.passes is not None
        if (second is not None) != self._recipe.passes.halves:
            raise InputError("random_order takes the stream's two halves; two passes take it whole")
        return super()._per_key(pairs, keyed, second)


class TwoPassFacility:
    """Emits `Facilities` for a bounded PCollection, which it consumes twice.

    With `random_order`, apply it to a pair of PCollections, the first and second half of a
    shuffled stream of inserts. Each is then consumed once.

    `PerKey` and `Globally` take the arguments of `FacilityFn`, and `random_order`. They raise
    `InputError` for an unbounded source, for merging windows and for triggers.

    Example:
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     points = pipeline | beam.Create([[0], [50]])
        ...     results = points | TwoPassFacility.Globally(opening_cost=2)
        ...     _ = results | beam.Map(lambda result: print(result.estimate))
        4.0
    """

    class PerKey(_TwoPasses, merge.PerKey):
        """(key, element) pairs to one (key, `Facilities`) pair for each key and window."""

    class Globally(_TwoPasses, merge.Globally):
        """Elements to one `Facilities` for each window."""
