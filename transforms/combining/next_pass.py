"""A pass whose sketches the user plans."""

from typing import Any

import apache_beam as beam

from pointsketch.sketches import Sketch
from pointsketch.transforms.combining.fns import SketchFn
from pointsketch.transforms.combining.later_passes import next_pass
from pointsketch.transforms.combining.merge import Merge, sketches_of


class NextPass(Merge):
    """Another pass over bounded input, in which each key has a sketch of a spec of its own.

    Apply it to two PCollections: the (key, sketch) pairs that were planned from an earlier pass,
    and (key, element) pairs. It emits each key's planned sketch with the elements added.

    Args:
        unplanned: The sketch whose spec a key gets if none was planned for it.
        **roles: What the fields of rows mean, as for `SketchFn`.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     planned = pipeline | "Plans" >> beam.Create([("a", F2Sketch(seed=7))])
        ...     items = pipeline | "Items" >> beam.Create([("a", "x"), ("a", "y")])
        ...     _ = (planned, items) | NextPass(F2Sketch()) | beam.Map(print)
        ('a', <F2Sketch of 2 points>)
    """

    def __init__(self, unplanned: Sketch[Any], **roles: Any) -> None:
        super().__init__()
        self._fn = SketchFn(unplanned, **roles)

    def expand(self, inputs: Any) -> beam.PCollection:
        planned, pairs = inputs
        totals = next_pass(
            planned, pairs, self._fn.template, self._fn.reader.fields, self._route, seeded=True
        )
        return sketches_of(totals)
