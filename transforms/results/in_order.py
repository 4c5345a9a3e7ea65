"""Taking each key's windows in order, with a state that goes from one to the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import userstate

from pointsketch.sketches import Sketch
from pointsketch.transforms import parts, windowing


class OrderedStep(ABC):
    """A step whose state is bytes, or None at first."""

    @abstractmethod
    def __call__(self, key: Any, state: bytes | None, end: int, value: Any) -> tuple[Any, Any]:
        """The next state, and the output for the value of the window that ends then."""


def in_order(
    elements: beam.PCollection, step: OrderedStep, what: str, output_type: Any
) -> beam.PCollection:
    """On an unbounded source, the order is that in which the panes come."""
    stamped = windowing.across_windows(elements, what, _pieces)
    if elements.is_bounded:
        outputs = stamped | beam.GroupByKey() | "Follow" >> beam.FlatMap(_sorted, step)
    else:
        outputs = stamped | "Follow" >> beam.ParDo(_AsTheyCome(step))
    return windowing.restored(outputs, elements.windowing, output_type)


class _SketchPart(NamedTuple):
    data: bytes


def _pieces(value: Any) -> list[Any]:
    if not isinstance(value, Sketch):
        return [value]
    return list(map(_SketchPart, parts.cut(value.to_bytes(canonical=False))))


def _values(pieces: Iterable[Any], joiner: parts.Joiner[Any]) -> Iterator[tuple[int, Any, Any]]:
    """The moment, the pane and the value of each element that these pieces complete."""
    for moment, (pane, piece) in pieces:
        if not isinstance(piece, _SketchPart):
            yield moment, pane, piece
            continue
        for _, data in joiner.wholes([((moment, pane.index), piece.data)]):
            yield moment, pane, Sketch.from_bytes(data)


def _sorted(group: tuple[Any, Iterable[Any]], step: OrderedStep) -> Iterator[Any]:
    key, pieces = group
    state = None
    in_turn = sorted(pieces, key=lambda stamped: (stamped[0], stamped[1][0].index))
    for moment, pane, value in _values(in_turn, parts.Joiner()):
        state, output = step(key, state, moment + 1, value)
        yield windowing.in_window(key, moment, pane, output)


class _AsTheyCome(beam.DoFn):
    """The parts of a large sketch wait for each other. Savepoints hold these names and coders."""

    _NUMBER, _BYTES = beam.coders.VarIntCoder(), beam.coders.BytesCoder()
    _PART = beam.coders.TupleCoder([beam.coders.TupleCoder([_NUMBER, _NUMBER]), _BYTES])
    _STATE = userstate.ReadModifyWriteStateSpec("state", _BYTES)
    _WAITING = userstate.BagStateSpec("parts", _PART)

    def __init__(self, step: OrderedStep) -> None:
        super().__init__()
        self._step = step

    def process(
        self,
        element: Any,
        stored: Any = beam.DoFn.StateParam(_STATE),
        waiting: Any = beam.DoFn.StateParam(_WAITING),
    ) -> Iterator[Any]:
        key, piece = element
        joiner = parts.Joiner[Any](waiting.read())
        for moment, pane, value in _values([piece], joiner):
            state, output = self._step(key, stored.read(), moment + 1, value)
            if state is not None:
                stored.write(state)
            yield windowing.in_window(key, moment, pane, output)
        waiting.clear()
        for part in joiner.left_over():
            waiting.add(part)
