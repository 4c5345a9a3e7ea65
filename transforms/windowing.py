"""For steps that carry something from one of a key's windows to the next.

Beam keeps state by window, so such a step works in the global one, and then restores the windows
and their panes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, WindowedValue

from pointsketch.sketches import InputError, Result, Sketch
from pointsketch.transforms.hints import Pair, parts_of

NO_KEY = b"\0no key"
"""Stands for the key of elements that have none."""


def across_windows(
    elements: beam.PCollection, what: str, split: Callable[[Any], Iterable[Any]] = lambda v: [v]
) -> beam.PCollection:
    """Sketches or results, keyed or not, as (key, (its window's last microsecond, (pane, piece))).

    `split` gives the pieces in which a value travels.
    """
    if elements.windowing.windowfn.is_merging():
        raise InputError(f"{what} needs windows that do not merge, and not sessions")
    key_type = (parts_of(elements) or [Any])[0]
    stamp = beam.FlatMap(_stamped, split).with_output_types(Pair[key_type, Pair[int, Any]])
    return elements | "Stamp" >> stamp | "Join" >> beam.WindowInto(GlobalWindows())


def in_window(key: Any, moment: int, pane: PaneInfo, value: Any) -> TimestampedValue:
    """An output for `restored`."""
    element = value if key == NO_KEY else (key, value)
    return TimestampedValue((moment, pane, element), Timestamp(micros=moment))


def restored(outputs: beam.PCollection, windowing: Any, element_type: Any) -> beam.PCollection:
    """Each output in the window and pane that it was made for, with its trigger and lateness."""
    windowed = outputs | "Window" >> beam.WindowInto(windowing)
    return windowed | "Own" >> beam.FlatMap(_if_own).with_output_types(element_type)


def is_global(elements: beam.PCollection) -> bool:
    return isinstance(elements.windowing.windowfn, GlobalWindows)


def is_fixed(elements: beam.PCollection) -> bool:
    return isinstance(elements.windowing.windowfn, FixedWindows)


def may_overlap(windowing: Any) -> bool:
    """Whether an element may be in several windows at once.

    Beam repeats each `WindowedValue` that `process` yields for every window of the element in hand.
    So a step that yields some must then ask for `WindowParam`, which gets it one window at a time.
    """
    return not isinstance(windowing.windowfn, GlobalWindows | FixedWindows | Sessions)


class MakesPanes:
    """A transform that decides what each pane of its output covers."""

    def _has_partial_panes(self, windowing: Any) -> bool:
        return bool(windowing.accumulation_mode == AccumulationMode.DISCARDING)


def has_partial_panes(elements: Any) -> bool:
    """Whether each pane covers only its own rows, and so does not replace those before it.

    The trigger alone does not tell, since a running total is whole under any.
    """
    while (step := elements.producer) is not None and step.inputs:
        around = step
        while around is not None and not isinstance(around.transform, MakesPanes):
            around = around.parent
        if around is not None:
            return bool(around.transform._has_partial_panes(elements.windowing))
        elements = step.inputs[0]
    return False


def key_and_value(element: Any) -> tuple[Any, Any]:
    return (NO_KEY, element) if isinstance(element, Sketch | Result) else element


def _stamped(
    element: Any,
    split: Callable[[Any], Iterable[Any]],
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> Iterator[Any]:
    key, value = key_and_value(element)
    return ((key, (window.max_timestamp().micros, (pane, piece))) for piece in split(value))


def _if_own(output: tuple[int, Any, Any], window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    """A moment is in several sliding windows, and is the last of only one."""
    moment, pane, element = output
    if window.max_timestamp().micros == moment:
        yield WindowedValue(element, Timestamp(micros=moment), [window], pane)
