"""Facility location in two linear passes: a sample, then ball counts with it as a side input."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import apache_beam as beam

from pointsketch.sketches import BallCountSketch, CoresetSketch, Facilities, Grid, InputError
from pointsketch.transforms import merge
from pointsketch.transforms.combine import SketchFn


class _TwoPasses(beam.PTransform):
    def __init__(
        self,
        grid: Grid,
        opening_cost: float,
        *,
        random_order: bool = False,
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._first = CoresetSketch(grid, memory=memory, seed=seed)
        self._random_order = random_order
        self._plan = partial(BallCountSketch, opening_cost=opening_cost, random_order=random_order)
        self._unplanned = self._plan(self._first)

    def _inputs(self, given: Any) -> tuple[beam.PCollection, beam.PCollection]:
        if isinstance(given, tuple) != self._random_order:
            raise InputError("random_order takes the stream's two halves; two passes take it whole")
        first, second = given if self._random_order else (given, given)
        for elements in first, second:
            if not elements.is_bounded:
                raise InputError(
                    "the second pass starts when the first has ended, which an unbounded source "
                    "never does; use Facility"
                )
            if not merge.fires_once(elements.windowing):
                raise InputError(
                    "two passes need the default trigger, and windows that do not merge"
                )
        return first, second

    def _per_key(self, first: beam.PCollection, second: beam.PCollection) -> beam.PCollection:
        plan, unplanned = self._plan, self._unplanned
        samples = first | "FirstPass" >> merge.PerKey(SketchFn(self._first))
        planning = beam.MapTuple(lambda key, sketch: (key, plan(sketch)))
        plans = samples | "Plan" >> planning.with_output_types(samples.element_type)

        def like(key: Any, planned: Mapping[Any, BallCountSketch]) -> BallCountSketch:
            return planned.get(key, unplanned)

        # The plans go in too, so that a key with no second half still gets its result.
        count = merge.SketchPerKey(like, beam.pvalue.AsDict(plans), also=plans)
        counted = second | "SecondPass" >> count
        answer = beam.MapTuple(lambda key, sketch: (key, sketch.facility()))
        return counted | "Answer" >> answer.with_output_types(tuple[Any, Facilities])


class TwoPassFacility:
    """Emits `Facilities` for a bounded PCollection, which it consumes twice.

    With `random_order`, apply it to a pair of PCollections, the first and second half of a
    shuffled stream of inserts. Each is then consumed once.
    """

    class PerKey(_TwoPasses):
        def expand(self, pairs: Any) -> beam.PCollection:
            return self._per_key(*self._inputs(pairs))

    class Globally(_TwoPasses):
        def expand(self, elements: Any) -> beam.PCollection:
            first, second = self._inputs(elements)
            keyed = first | "KeyFirst" >> beam.WithKeys(0), second | "KeySecond" >> beam.WithKeys(0)
            return self._per_key(*keyed) | "Unkey" >> beam.Values()
