"""For steps that carry something from one of a key's windows to the next.

Beam keeps state by window, so such a step works in the global one, and then restores the windows.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from pointsketch.sketches import InputError, Result, Sketch
from pointsketch.transforms.hints import Pair, parts_of

NO_KEY = b"\0no key"
"""Stands for the key of elements that have none."""


def across_windows(elements: beam.PCollection, what: str) -> beam.PCollection:
    """Sketches or results, keyed or not, as (key, (its window's last microsecond, value))."""
    if elements.windowing.windowfn.is_merging():
        raise InputError(f"{what} needs windows that do not merge, and not sessions")
    key_type = (parts_of(elements) or [Any])[0]
    stamp = beam.Map(_stamped).with_output_types(Pair[key_type, Pair[int, Any]])
    return elements | "Stamp" >> stamp | "Join" >> beam.WindowInto(GlobalWindows())


def in_window(key: Any, moment: int, value: Any) -> TimestampedValue:
    """An output for `restored`."""
    element = value if key == NO_KEY else (key, value)
    return TimestampedValue((moment, element), Timestamp(micros=moment))


def restored(outputs: beam.PCollection, windowing: Any, element_type: Any) -> beam.PCollection:
    """Each output in the one window that it was made for, with the trigger and lateness it had."""
    windowed = outputs | "Window" >> beam.WindowInto(windowing)
    return windowed | "Own" >> beam.FlatMap(_if_own).with_output_types(element_type)


def is_global(elements: beam.PCollection) -> bool:
    return isinstance(elements.windowing.windowfn, GlobalWindows)


def is_fixed(elements: beam.PCollection) -> bool:
    return isinstance(elements.windowing.windowfn, FixedWindows)


def key_and_value(element: Any) -> tuple[Any, Any]:
    return (NO_KEY, element) if isinstance(element, Sketch | Result) else element


def _stamped(element: Any, window: Any = beam.DoFn.WindowParam) -> tuple[Any, Any]:
    key, value = key_and_value(element)
    return key, (window.max_timestamp().micros, value)


def _if_own(output: tuple[int, Any], window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    """A moment is in several sliding windows, and is the last of only one."""
    moment, element = output
    if window.max_timestamp().micros == moment:
        yield element
