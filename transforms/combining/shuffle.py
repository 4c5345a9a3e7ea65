"""Adding up each key's sketches across a shuffle.

Sketches cross the shuffle as bytes, without their spec. Every step gets `specs`: one `Template`
for all keys, or a side input of each key's planned sketch beside a template for the others.
"""

import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import Metrics

from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import grow
from pointsketch.transforms.combining.accumulator import Accumulator
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.elements.reader import RowReader, Shape
from pointsketch.transforms.hints import K, Pair
from pointsketch.transforms.parts import MOST_BYTES, cut, joined, name_of

T = TypeVar("T")

_SPILLED_BYTES = 50_000
_IN_FILE = b"F"


@dataclass(frozen=True)
class Route:
    """How sketches travel."""

    fanout: int = 1
    spill: str | None = None
    grows: bool = False
    """Whether each key's total may grow its guide, since no later step adds it to another."""
    may_be_late: bool = False
    """Whether a sketch may be late. Its parts could then fall in different panes."""

    def packed(self, data: bytes) -> Iterator[bytes]:
        return packed(data, self.spill, MOST_BYTES if self.may_be_late else None)


class ByKey(beam.DoFn):
    """A step that holds accumulators of each key's spec."""

    def __init__(self, fields: Fields, route: Route) -> None:
        super().__init__()
        self._fields = fields
        self._route = route
        self._last: tuple[Sketch[Any], RowReader] | None = None

    def _like(self, key: Any, template: Template, planned: Any) -> tuple[RowReader, Sketch[Any]]:
        like = template.like if planned is None else next(iter(planned[key]), template.like)
        if self._last is None or self._last[0] is not like:
            self._last = like, RowReader(self._fields, Shape.of(like))
        return self._last[1], like


@beam.typehints.with_input_types(Pair[K, Iterable[bytes]], Any, Any)
@beam.typehints.with_output_types(Pair[K, Any])
class _AddUp(ByKey):
    """It emits nothing for an empty pane, which a runner may fire when a window ends."""

    def process(self, group: tuple[Any, Any], template: Template, planned: Any) -> Iterator[Any]:
        key, parts = group
        reader, like = self._like(key, template, planned)
        others = (Accumulator.of(reader, like, data) for data in unpacked(parts))
        if total := next(others, None):
            for other in others:
                total.take_in(other)
            if self._route.grows:
                grow(total.sketch)
            total.tally.note(template.notices)
            yield key, total.total()


@beam.typehints.with_input_types(Pair[Pair[K, int], Iterable[bytes]], Any, Any)
@beam.typehints.with_output_types(Pair[K, bytes])
class _AddShare(ByKey):
    """A share is no total, so it is sent on when it is full."""

    def process(self, group: tuple[Any, Any], template: Template, planned: Any) -> Iterator[Any]:
        (key, _), parts = group
        reader, like = self._like(key, template, planned)
        others = (Accumulator.of(reader, like, data) for data in unpacked(parts))
        while share := next(others, None):
            while not share.is_full and (other := next(others, None)):
                share.merge(other)
            yield from ((key, part) for part in self._route.packed(share.to_bytes()))


def add_up(parts: beam.PCollection, fields: Fields, route: Route, *specs: Any) -> beam.PCollection:
    """From what `sketch_bundles` emits to one (key, `Total`) pair for each key and window."""
    parts = add_shares(parts, fields, route, *specs)
    return parts | "Group" >> beam.GroupByKey() | "Add" >> beam.ParDo(_AddUp(fields, route), *specs)


def add_shares(parts: beam.PCollection, fields: Fields, route: Route, *specs: Any) -> Any:
    """Fewer parts, if the route has a fanout."""
    if route.fanout == 1:
        return parts
    return (
        parts
        | "Scatter" >> beam.Map(_scattered, route.fanout)
        | "GroupParts" >> beam.GroupByKey()
        | "AddParts" >> beam.ParDo(_AddShare(fields, route), *specs)
    )


def packed(data: bytes, spill: str | None = None, most: int | None = None) -> Iterator[bytes]:
    """A sketch's bytes as elements that any runner can shuffle.

    Under multi_threading, Beam may flush its buffer while a slow coder is half way through an
    element, so the encoding is done beforehand.
    """
    Metrics.counter("pointsketch", "sketches_shuffled").inc()
    Metrics.counter("pointsketch", "bytes_shuffled").inc(len(data))
    if spill is not None and len(data) >= _SPILLED_BYTES:
        path = FileSystems.join(spill, f"part-{uuid.uuid4().hex}")
        with FileSystems.create(path) as file:
            file.write(data)
        yield _IN_FILE + path.encode()
    else:
        yield from cut(data, most)


def unpacked(elements: Iterable[bytes]) -> Iterator[bytes]:
    """The inverse of `packed`, for the elements of several sketches in any order."""
    return (data for _, data in unpacked_with_names((None, element) for element in elements))


def unpacked_with_names(elements: Iterable[tuple[T, bytes]]) -> Iterator[tuple[T, bytes]]:
    """The same, where each element comes with something that its whole sketch is to keep."""
    return joined((about, _unspilled(element)) for about, element in elements)


def _unspilled(element: bytes) -> bytes:
    if not element.startswith(_IN_FILE):
        return element
    with FileSystems.open(element[1:].decode()) as file:
        return bytes(file.read())


@beam.typehints.with_input_types(Pair[K, bytes], int)
@beam.typehints.with_output_types(Pair[Pair[K, int], bytes])
def _scattered(pair: tuple[Any, Any], fanout: int) -> tuple[Any, Any]:
    """By content and not by chance, so that a stage that is tried again sends each part alike."""
    key, data = pair
    return (key, zlib.crc32(name_of(data)[::-1]) % fanout), data
