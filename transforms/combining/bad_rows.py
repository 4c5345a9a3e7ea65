"""The step behind `with_exception_handling`: it sets aside rows that a sketch would refuse."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.sketches import InputError, Sketch
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.elements import kinds, screening
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.elements.reader import RowReader, Shape
from pointsketch.transforms.elements.screening import BadRow
from pointsketch.transforms.gathering import BAD, Gathering, set_aside
from pointsketch.transforms.windowing import may_overlap


def without_bad_rows(
    pairs: beam.PCollection, fields: Fields, template: Any, keyed: bool, label: str
) -> tuple[beam.PCollection, beam.PCollection]:
    """The good (key, element) pairs, and a `BadRow` for each other row."""
    step = _ScreenByWindow if may_overlap(pairs.windowing) else _Screen
    screen = beam.ParDo(step(fields, keyed), template).with_outputs(BAD, main="good")
    outputs = pairs | label >> screen
    outputs.good.element_type = pairs.element_type
    outputs[BAD].element_type = Any
    return outputs.good, outputs[BAD]


class _Screen(Gathering):
    def __init__(self, fields: Fields, keyed: bool) -> None:
        super().__init__()
        self._fields = fields
        self._keyed = keyed
        self._like: Sketch[Any] | None = None

    def process(
        self, pair: Any, template: Template, held: Any = beam.DoFn.WindowedValueParam
    ) -> Iterator[Any]:
        if self._like is None:
            self._like = template.like
            self._reader = RowReader(self._fields, Shape.of(template.like))
        try:
            element = self._reader.picked(pair[1]) if self._fields.point else pair[1]
        except Exception as error:  # it is the user's function
            yield self._bad(held, pair[1], f"the point function failed: {error!r}")
            return
        is_named = kinds.is_row(element) and self._reader.reads(element)
        if is_named or kinds.is_point(element, self._reader.shape.width):
            yield from self.hold((held, element), element, group=is_named)
        else:
            yield from self._block(held, element)

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        assert self._like is not None
        faults = screening.faults_of_rows(self._reader, self._like, [row for _, row in waiting])
        for index, (held, _) in enumerate(waiting):
            yield self._bad(held, held.value[1], faults[index]) if index in faults else held

    def _block(self, held: WindowedValue, block: Any) -> Iterator[Any]:
        assert self._like is not None
        key, given = held.value
        try:
            faults = screening.faults_of_block(self._reader, self._like, block)
        except InputError as error:
            yield self._bad(held, given, str(error))
            return
        if not faults:
            yield held
        elif block is not given or screening.count_of(block) == 1 == len(faults):
            yield self._bad(held, given, faults[min(faults)])
        else:
            if good := np.delete(np.arange(screening.count_of(block)), list(faults)).tolist():
                yield held.with_value((key, kinds.taken(block, good)))
            for index, reason in sorted(faults.items()):
                yield self._bad(held, kinds.taken(block, [index]), reason)

    def _bad(self, held: WindowedValue, row: Any, reason: str) -> Any:
        return set_aside(held, BadRow((held.value[0], row) if self._keyed else row, reason))


class _ScreenByWindow(_Screen):
    def process(
        self,
        pair: Any,
        template: Template,
        held: Any = beam.DoFn.WindowedValueParam,
        _: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        return super().process(pair, template, held)
