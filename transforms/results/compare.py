"""What is new in each window."""

import struct
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import FixedWindows, SlidingWindows

from pointsketch.sketches import Changes, InputError, Sketch
from pointsketch.transforms import hints
from pointsketch.transforms.results.baseline import changes_since, is_within, windows_before
from pointsketch.transforms.results.in_order import OrderedStep, in_order
from pointsketch.transforms.rows import Interval, times
from pointsketch.transforms.windowing import has_partial_panes

_ENTRY = struct.Struct("<qqQ")
"""Before each sketch in the state: its window's start and end, and its size. See docs/format.md."""


class Compare(beam.PTransform):
    """Windowed sketches to the `Changes` of each, as `diff` finds them, since the time before it.

    It also takes (key, sketch) pairs, and compares each key with its own past. A window with no
    rows in the time before it has no changes, and a `count_before` of 0.

    Args:
        duration: How far back to look from each window's start, in seconds or as a `timedelta`.

    Raises:
        InputError: The windows are neither fixed nor sliding, are longer than `duration`, or have
            panes that discard their rows; or an element is no sketch that keeps points.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> from pointsketch.transforms import Sketches
        >>> events = [(0, [[10]] * 50), (60, [[10]] * 50 + [[90]] * 50)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create(events)
        ...         | beam.MapTuple(lambda time, block: beam.window.TimestampedValue(block, time))
        ...         | beam.WindowInto(beam.window.FixedWindows(60))
        ...         | Sketches.Globally(CoresetSketch(Grid(0, 99, resolution=1)))
        ...         | Compare(300)
        ...         | beam.FlatMap(lambda found: found.changes)
        ...         | beam.Map(lambda change: print(change.kind, change.center))
        ...     )
        appeared [90.]
    """

    def __init__(self, duration: float | timedelta) -> None:
        seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
        if not isinstance(seconds, int | float) or not 0 < seconds < float("inf"):
            raise InputError(f"a duration is seconds above 0, or a timedelta, not {duration!r:.80}")
        self._span = round(seconds * times.SECOND)
        super().__init__()

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        windows = sketches.windowing.windowfn
        if not isinstance(windows, FixedWindows | SlidingWindows):
            raise InputError("Compare needs fixed or sliding windows")
        if self._span < windows.size.micros:
            raise InputError("Compare's duration is shorter than a window, so it would hold none")
        if not isinstance(sketches.windowing.triggerfn, DefaultTrigger) and has_partial_panes(
            sketches
        ):
            raise InputError("Compare needs whole windows; use AccumulationMode.ACCUMULATING")
        step = _Comparing(
            windows.size.micros, self._span, sketches.windowing.allowed_lateness.micros
        )
        return in_order(sketches, step, "Compare", hints.with_values(sketches, Changes))

    def display_data(self) -> dict[str, Any]:
        return {"seconds": self._span / times.SECOND}


@dataclass(frozen=True)
class _Comparing(OrderedStep):
    """Its state is the last pane of each window that a later or a late one may be compared with."""

    size: int
    span: int
    lateness: int

    def __call__(self, key: Any, state: bytes | None, end: int, sketch: Any) -> tuple[Any, Any]:
        if not isinstance(sketch, Sketch):
            raise InputError(f"Compare takes sketches, not {type(sketch).__name__}; see Sketches")
        held, start = _decoded(state or b""), end - self.size
        earlier = (held[each] for each in windows_before(start, self.span, held))
        found = changes_since(map(Sketch.from_bytes, earlier), sketch)
        held[start, end] = sketch.to_bytes(canonical=False)
        # The window before the latest may still be open, if that has only had early panes.
        first_open = max(held)[0] - self.size - self.lateness
        kept = [window for window in held if is_within(window, self.span, first_open)]
        return b"".join(_ENTRY.pack(*each, len(held[each])) + held[each] for each in kept), found


def _decoded(state: bytes) -> dict[Interval, bytes]:
    held, at = {}, 0
    while at < len(state):
        start, end, size = _ENTRY.unpack_from(state, at)
        at += _ENTRY.size + size
        held[start, end] = state[at - size : at]
    return held
