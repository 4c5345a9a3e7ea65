"""Taking each key's windows in order, with a state that goes from one to the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate

from pointsketch.transforms import windowing


class OrderedStep(ABC):
    """A step whose state is bytes, or None at first."""

    @abstractmethod
    def __call__(self, key: Any, state: bytes | None, end: int, value: Any) -> tuple[Any, Any]:
        """The next state, and the output for the value of the window that ends then."""


def in_order(
    elements: beam.PCollection, step: OrderedStep, what: str, output_type: Any
) -> beam.PCollection:
    """On an unbounded source, the order is that in which the panes come."""
    stamped = windowing.across_windows(elements, what)
    if elements.is_bounded:
        outputs = stamped | beam.GroupByKey() | "Follow" >> beam.FlatMap(_sorted, step)
    else:
        outputs = stamped | "Follow" >> beam.ParDo(_AsTheyCome(step))
    return windowing.restored(outputs, elements.windowing, output_type)


def _sorted(group: tuple[Any, Iterable[Any]], step: OrderedStep) -> Iterator[Any]:
    key, values = group
    state = None
    for moment, value in sorted(values, key=lambda stamped: stamped[0]):
        state, output = step(key, state, moment + 1, value)
        yield windowing.in_window(key, moment, output)


class _AsTheyCome(beam.DoFn):
    _STATE = userstate.ReadModifyWriteStateSpec("state", beam.coders.BytesCoder())

    def __init__(self, step: OrderedStep) -> None:
        super().__init__()
        self._sequel = step

    def process(self, element: Any, stored: Any = beam.DoFn.StateParam(_STATE)) -> Iterator[Any]:
        key, (moment, value) = element
        state, output = self._sequel(key, stored.read(), moment + 1, value)
        if state is not None:
            stored.write(state)
        yield windowing.in_window(key, moment, output)
