"""Reading bounded rows again, into sketches that were planned key by key."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import to_bare_bytes
from pointsketch.transforms.combining import shuffle
from pointsketch.transforms.combining.bundles import sketch_bundles
from pointsketch.transforms.combining.shuffle import Route
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.hints import K, Pair
from pointsketch.transforms.passes import Passes


class LaterPass(beam.PTransform):
    """The last pass's totals, and the (key, element) pairs again, to this pass's totals."""

    def __init__(self, passes: Passes, fields: Fields, route: Route, template: Any) -> None:
        super().__init__()
        self._passes, self._fields, self._route = passes, fields, route
        self._template = template

    def expand(self, inputs: Any) -> beam.PCollection:
        totals, pairs = inputs
        planned = totals | "Plan" >> beam.Map(_planned, self._passes)
        if not self._passes.halves:  # these rows are those of the last pass, so no key is new
            return next_pass(
                planned, pairs, self._template, self._fields, self._route, seeded=False
            )
        unplanned = Template(self._passes.plan(self._template.like))
        return next_pass(planned, pairs, unplanned, self._fields, self._route, seeded=True)


def next_pass(
    planned: beam.PCollection,
    pairs: beam.PCollection,
    unplanned: Any,
    fields: Fields,
    route: Route,
    seeded: bool,
) -> beam.PCollection:
    """A worker looks up just the plans of the keys that it meets.

    If it is `seeded`, a planned key that has no element still gets its output. That takes a
    `Flatten`, behind which the local runner stalls if a later pass reads the same pairs.
    """
    specs = unplanned, beam.pvalue.AsMultiMap(planned)
    parts = pairs | "Bundles" >> sketch_bundles(pairs.windowing, fields, route, *specs)
    if seeded:
        parts = (parts, planned | "Seeds" >> beam.FlatMap(_seed, route)) | beam.Flatten()
    return shuffle.add_up(parts, fields, route, *specs)


@beam.typehints.with_input_types(Pair[K, Any], Any)
@beam.typehints.with_output_types(Pair[K, Sketch])
def _planned(pair: tuple[Any, Any], passes: Passes) -> tuple[Any, Any]:
    return pair[0], passes.plan(pair[1].sketch)


@beam.typehints.with_input_types(Pair[K, Sketch], Any)
@beam.typehints.with_output_types(Iterator[Pair[K, bytes]])
def _seed(pair: tuple[Any, Any], route: Route) -> Iterator[Any]:
    key, sketch = pair
    parts = route.packed(to_bare_bytes(sketch, canonical=False))
    return ((key, part) for part in parts)
