"""Running a SketchFn over a PCollection, in bounded memory and with an optional merge tree."""

import functools
import operator
import random
import uuid
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import Metrics
from apache_beam.transforms import trigger
from apache_beam.utils.windowed_value import WindowedValue

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import SKETCH_SIGNATURE, whole
from pointsketch.transforms.combine import SketchFn, absorb

# Beam reads these hints when it builds a pipeline; to a type checker they are only values.
K: Any = beam.typehints.TypeVariable("K")
_Pair: Any = beam.typehints.Tuple

BUNDLE_BYTES = 256_000_000
"""A bundle emits its least recently used sketches once they take more RAM than this."""

_OVERHEAD_BYTES = 2_000
_SPILLED_BYTES = 50_000


class _Merge(beam.PTransform):
    """A transform that shuffles sketches and adds them up."""

    _fanout = 1
    _spill: str | None = None

    def with_fanout(self, fanout: int) -> Self:
        """Merge each key's sketches in several parts first, for keys with many bundles.

        Args:
            fanout: The number of parts.

        Returns:
            This transform.

        Raises:
            InputError: `fanout` is not a whole number from 1 to 100,000.

        Example:
            >>> from pointsketch.transforms import F2
            >>> F2.PerKey().with_fanout(32).display_data()["fanout"]
            32
        """
        self._fanout = whole("fanout", fanout, 1, 100_000)
        return self

    def with_spill(self, folder: str | None) -> Self:
        """Shuffle each large sketch as the name of a file in `folder`, which the caller deletes.

        This is for the local runner, which holds several copies of a whole shuffle in memory.

        Args:
            folder: A folder that all the workers can reach, or None to shuffle the bytes.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> from pointsketch.transforms import Sketches
            >>> transform = Sketches.PerKey(F2Sketch()).with_spill("scratch/parts")
        """
        self._spill = folder
        return self

    def default_label(self) -> str:
        return type(self).__qualname__


class _Combine(_Merge):
    def __init__(self, fn: SketchFn) -> None:
        self._fn = fn
        super().__init__()

    def display_data(self) -> dict[str, Any]:
        return {"combine_fn": self._fn, "fanout": self._fanout}


class PerKey(_Combine):
    """(key, element) pairs to one (key, output) pair for each key and window.

    A lifted `CombinePerKey` holds up to 100,000 accumulators with no limit in bytes, so the
    lifting is done here instead. Sessions and triggers need to see each element, and get Beam's.
    """

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        windowing = pairs.windowing
        if type(pairs.pipeline.runner).__name__ == "DaskRunner" and not windowing.is_default():
            raise InputError("DaskRunner ignores windows, and would merge them all into one")
        if not fires_once(windowing):
            if self._fanout > 1:
                raise InputError("fanout needs the default trigger, and windows that do not merge")
            return pairs | beam.CombinePerKey(self._fn)
        bundles = beam.ParDo(_SketchBundle(self._fn.create_accumulator()), {})
        sketches = _add_up_by_key(pairs | "Bundles" >> bundles, self._fanout, self._spill)
        output_type = self._fn.get_type_hints().simple_output_type("")
        if output_type is Sketch:
            return sketches
        extract = beam.Map(_extract, self._fn).with_input_types(_Pair[K, Sketch], Any)
        return sketches | "Extract" >> extract.with_output_types(_Pair[K, output_type])


class Globally(_Combine):
    """Elements to one output for each window. The global window has one even if it is empty."""

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if elements.windowing.is_default() and elements.is_bounded:
            nothing = elements.pipeline | "Nothing" >> beam.Create([self._fn.create_accumulator()])
            elements = (elements, nothing) | beam.Flatten()
        keyed = elements | "Key" >> beam.WithKeys(0)
        merge = PerKey(self._fn).with_fanout(self._fanout).with_spill(self._spill)
        return keyed | merge | "Unkey" >> beam.Values()


class NextPass(_Merge):
    """Another pass over bounded input, in which each key has a sketch of a spec of its own.

    Apply it to two PCollections: the (key, sketch) pairs that were planned from an earlier pass,
    and (key, element) pairs. It emits each key's planned sketch with the elements added.

    Args:
        unplanned: The sketch whose spec a key gets if none was planned for it.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     planned = pipeline | "Plans" >> beam.Create([("a", F2Sketch(seed=7))])
        ...     items = pipeline | "Items" >> beam.Create([("a", "x"), ("a", "y")])
        ...     _ = (planned, items) | NextPass(F2Sketch()) | beam.Map(print)
        ('a', <F2Sketch of 2 points>)
    """

    def __init__(self, unplanned: Sketch[Any]) -> None:
        super().__init__()
        self._unplanned = unplanned

    def expand(self, inputs: Any) -> beam.PCollection:
        planned, pairs = inputs
        bundles = beam.ParDo(_SketchBundle(self._unplanned), beam.pvalue.AsDict(planned))
        # The planned sketches go in too, so that a key with no element still gets its output.
        parts = (pairs | "Bundles" >> bundles, planned) | beam.Flatten()
        return _add_up_by_key(parts, self._fanout, self._spill)


def _add_up_by_key(sketches: beam.PCollection, fanout: int, spill: str | None) -> beam.PCollection:
    # Sketches are shuffled as bytes. Under multi_threading, Beam may flush its buffer while a
    # slow coder is half way through an element, so the encoding is done beforehand.
    parts = sketches | "Pack" >> beam.Map(_pack, spill)
    if fanout > 1:
        parts = (
            parts
            | "Scatter" >> beam.Map(_scatter, fanout)
            | "GroupParts" >> beam.GroupByKey()
            | "AddParts" >> beam.Map(_add_up)
            | "PackParts" >> beam.Map(_pack, spill)
            | "Gather" >> beam.Map(_gather)
        )
    return parts | "Group" >> beam.GroupByKey() | "Add" >> beam.Map(_add_up)


def fires_once(windowing: Any) -> bool:
    """Whether each element's window is known at once, and it is in just one pane of it."""
    discarding = windowing.accumulation_mode == trigger.AccumulationMode.DISCARDING
    default = windowing.triggerfn == trigger.DefaultTrigger()
    return bool(discarding and default and not windowing.windowfn.is_merging())


def _extract(pair: tuple[Any, Any], fn: Any) -> tuple[Any, Any]:
    return pair[0], fn.extract_output(pair[1])


@beam.typehints.with_input_types(_Pair[K, Sketch], Any)
@beam.typehints.with_output_types(_Pair[K, bytes])
def _pack(pair: tuple[Any, Any], spill: str | None) -> tuple[Any, Any]:
    data = pair[1].to_bytes(canonical=False)
    Metrics.counter("pointsketch", "sketches_shuffled").inc()
    Metrics.counter("pointsketch", "bytes_shuffled").inc(len(data))
    if spill is None or len(data) < _SPILLED_BYTES:
        return pair[0], data
    path = FileSystems.join(spill, f"part-{uuid.uuid4().hex}")
    with FileSystems.create(path) as file:
        file.write(data)
    return pair[0], path.encode()


def _unpack(packed: bytes) -> Sketch[Any]:
    if packed.startswith(SKETCH_SIGNATURE):
        return Sketch.from_bytes(packed)
    with FileSystems.open(packed.decode()) as file:
        return Sketch.from_bytes(file.read())


@beam.typehints.with_input_types(_Pair[K, Iterable[bytes]])
@beam.typehints.with_output_types(_Pair[K, Sketch])
def _add_up(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return pair[0], functools.reduce(operator.iadd, map(_unpack, pair[1]))


@beam.typehints.with_input_types(_Pair[K, bytes], int)
@beam.typehints.with_output_types(_Pair[_Pair[K, int], bytes])
def _scatter(pair: tuple[Any, Any], fanout: int) -> tuple[Any, Any]:
    return (pair[0], random.randrange(fanout)), pair[1]


@beam.typehints.with_input_types(_Pair[_Pair[K, int], bytes])
@beam.typehints.with_output_types(_Pair[K, bytes])
def _gather(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return pair[0][0], pair[1]


@beam.typehints.with_input_types(_Pair[K, Any], Any)
@beam.typehints.with_output_types(_Pair[K, Sketch])
class _SketchBundle(beam.DoFn):
    """Emits one sketch for each key and window of a bundle, or more if they outgrow the limit."""

    def __init__(self, like: Sketch[Any]) -> None:
        super().__init__()
        self._like = like
        self._limit = BUNDLE_BYTES

    def start_bundle(self) -> None:
        self._open: OrderedDict[tuple[bytes, Any], tuple[Any, Sketch[Any], int]] = OrderedDict()
        self._bytes = 0
        self._keys = beam.coders.FastPrimitivesCoder()

    def process(
        self,
        pair: tuple[Any, Any],
        planned: Mapping[Any, Sketch[Any]],
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        key, element = pair
        slot = self._keys.encode(key), window  # keys need not be hashable
        if slot in self._open:
            _, sketch, before = self._open.pop(slot)
        else:
            like = planned.get(key, self._like) if planned else self._like
            sketch, before = like.empty(), 0
        size = absorb(sketch, element).nbytes + _OVERHEAD_BYTES
        self._open[slot] = key, sketch, size
        self._bytes += size - before
        while self._bytes > self._limit and len(self._open) > 1:
            yield self._close_oldest()

    def finish_bundle(self) -> Iterator[Any]:
        while self._open:
            yield self._close_oldest()

    def _close_oldest(self) -> WindowedValue:
        (_, window), (key, sketch, size) = self._open.popitem(last=False)
        self._bytes -= size
        return WindowedValue((key, sketch), window.max_timestamp(), [window])
