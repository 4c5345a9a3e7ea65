"""One sketch for each key and window of a bundle, in bounded memory."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow, TimestampCombiner
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.sketches.toolkit import fixed_part
from pointsketch.transforms.combining.accumulator import Accumulator
from pointsketch.transforms.combining.shuffle import ByKey, Route
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.hints import K, Pair
from pointsketch.transforms.windowing import may_overlap

BUNDLE_BYTES = 256_000_000
"""A bundle emits its least recently used sketches once they take more RAM than this."""

_OVERHEAD_BYTES = 2_000
_GLOBAL = GlobalWindow()


def sketch_bundles(
    windowing: Any, fields: Fields, route: Route, template: Any, planned: Any
) -> Any:
    """The transform from (key, element) pairs to (key, bytes) pairs, for `shuffle.add_up`.

    Beam spends several microseconds on each argument that it fills in, more than a row costs
    otherwise. So the plainest pipelines get a step that asks for none.
    """
    at_the_end = windowing.timestamp_combiner not in _PICK_TIME
    if windowing.is_default() and at_the_end and isinstance(template, Template) and planned is None:
        return beam.ParDo(_GlobalBundle(fields, route, windowing, template))
    step = _OverlappingBundle if may_overlap(windowing) else _WindowedBundle
    return beam.ParDo(step(fields, route, windowing), template, planned)


_PICK_TIME = {TimestampCombiner.OUTPUT_AT_EARLIEST: min, TimestampCombiner.OUTPUT_AT_LATEST: max}


@dataclass(slots=True)
class _Open:
    key: Any
    window: Any
    accumulator: Accumulator
    timestamp: Any
    size: int = 0


class _Bundle(ByKey):
    """Emits one sketch for each key and window, or more if they outgrow the limit."""

    def __init__(self, fields: Fields, route: Route, windowing: Any) -> None:
        super().__init__(fields, route)
        self._limit = BUNDLE_BYTES
        self._pick_time = _PICK_TIME.get(windowing.timestamp_combiner)

    def start_bundle(self) -> None:
        self._open: OrderedDict[Any, _Open] = OrderedDict()
        self._bytes = 0
        self._keys = beam.coders.FastPrimitivesCoder()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        return self._close(-1, 0)

    def _begin(self, slot: Any, key: Any, window: Any, timestamp: Any, *specs: Any) -> _Open:
        reader, like = self._like(key, *specs)
        self._open[slot] = _Open(
            key, window, Accumulator(reader, like, fixed_part(like)), timestamp
        )
        return self._open[slot]

    def _add(self, slot: Any, held: _Open, element: Any) -> list[WindowedValue]:
        """For an element that cannot just wait. Returns the sketches that must make room."""
        held.accumulator.add(element)
        before, held.size = held.size, held.accumulator.nbytes + _OVERHEAD_BYTES
        self._bytes += held.size - before
        self._open.move_to_end(slot)
        if held.accumulator.is_full:
            return list(self._emit(self._open.pop(slot)))
        return list(self._close(self._limit, 1))

    def _close(self, most_bytes: int, least_open: int) -> Iterator[WindowedValue]:
        while self._bytes > most_bytes and len(self._open) > least_open:
            yield from self._emit(self._open.popitem(last=False)[1])

    def _emit(self, held: _Open) -> Iterator[WindowedValue]:
        self._bytes -= held.size
        timestamp = held.timestamp if self._pick_time else held.window.max_timestamp()
        for data in self._route.packed(held.accumulator.to_bytes()):
            yield WindowedValue((held.key, data), timestamp, [held.window])


@beam.typehints.with_input_types(Pair[K, Any])
@beam.typehints.with_output_types(Pair[K, bytes])
class _GlobalBundle(_Bundle):
    def __init__(self, fields: Fields, route: Route, windowing: Any, template: Template) -> None:
        super().__init__(fields, route, windowing)
        self._template = template

    def process(self, pair: tuple[Any, Any]) -> Sequence[WindowedValue]:
        key, element = pair
        slot = key if type(key) in (str, int) else self._keys.encode(key)  # a key may be a list
        held = self._open.get(slot) or self._begin(slot, key, _GLOBAL, None, self._template, None)
        accumulator = held.accumulator
        if type(element) is accumulator.usual_type and len(accumulator.waiting) < accumulator.room:
            accumulator.waiting.append(element)
            return ()
        return self._add(slot, held, element)


@beam.typehints.with_input_types(Pair[K, Any], Any, Any)
@beam.typehints.with_output_types(Pair[K, bytes])
class _WindowedBundle(_Bundle):
    def process(
        self,
        pair: tuple[Any, Any],
        template: Template,
        planned: Any,
        whole: Any = beam.DoFn.WindowedValueParam,
    ) -> list[WindowedValue]:
        key, element = pair
        name = key if type(key) in (str, int) else self._keys.encode(key)
        timestamp: Any = whole.timestamp if self._pick_time else None
        (window,) = whole.windows
        slot = name, window
        held = self._open.get(slot) or self._begin(slot, key, window, timestamp, template, planned)
        if self._pick_time:
            held.timestamp = self._pick_time(held.timestamp, timestamp)
        total = held.accumulator
        if type(element) is total.usual_type and len(total.waiting) < total.room:
            total.waiting.append(element)
            return []
        return self._add(slot, held, element)


@beam.typehints.with_input_types(Pair[K, Any], Any, Any)
@beam.typehints.with_output_types(Pair[K, bytes])
class _OverlappingBundle(_WindowedBundle):
    def process(
        self,
        pair: tuple[Any, Any],
        template: Template,
        planned: Any,
        whole: Any = beam.DoFn.WindowedValueParam,
        _: Any = beam.DoFn.WindowParam,
    ) -> list[WindowedValue]:
        return super().process(pair, template, planned, whole)
