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

    def __init__(
        self, passes: Passes, number: int, fields: Fields, route: Route, template: Any
    ) -> None:
        super().__init__()
        self._passes, self._fields, self._route = passes, fields, route
        self._number, self._template = number, template

    def expand(self, inputs: Any) -> beam.PCollection:
        totals, pairs = inputs
        planned = totals | "Plan" >> beam.Map(_planned, self._passes)
        # Every key of this pass was in the last, but for one that only a second half has.
        later = beam.Map(_later_template, self._template, self._passes, self._number)
        template = beam.pvalue.AsSingleton(totals.pipeline | beam.Create([None]) | later)
        return next_pass(planned, pairs, template, self._fields, self._route)


def next_pass(
    planned: beam.PCollection, pairs: beam.PCollection, template: Any, fields: Fields, route: Route
) -> beam.PCollection:
    """A worker looks up just the plans of the keys that it meets."""
    specs = template, beam.pvalue.AsMultiMap(planned)
    bundles = sketch_bundles(pairs.windowing, fields, route, *specs)
    # The planned sketches go in too, so that a key with no element still gets its output.
    seeds = beam.FlatMap(_seed, route)
    parts = pairs | "Bundles" >> bundles, planned | "Seeds" >> seeds
    return shuffle.add_up(parts | beam.Flatten(), fields, route, *specs)


def _later_template(_: None, first: Template, passes: Passes, number: int) -> Template:
    return Template(passes.likes(first.like)[number])


@beam.typehints.with_input_types(Pair[K, Any], Any)
@beam.typehints.with_output_types(Pair[K, Sketch])
def _planned(pair: tuple[Any, Any], passes: Passes) -> tuple[Any, Any]:
    return pair[0], passes.plan(pair[1].sketch)


@beam.typehints.with_input_types(Pair[K, Sketch], Any)
@beam.typehints.with_output_types(Iterator[Pair[K, bytes]])
def _seed(pair: tuple[Any, Any], route: Route) -> Iterator[Any]:
    key, sketch = pair
    parts = shuffle.packed(to_bare_bytes(sketch, canonical=False), route.spill)
    return ((key, part) for part in parts)
