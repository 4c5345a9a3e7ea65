"""Cluster ids that hold from window to window."""

import json
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np

from pointsketch.sketches import InputError, Result
from pointsketch.transforms.results.in_order import OrderedStep, in_order
from pointsketch.transforms.results.origins import distances_of
from pointsketch.transforms.results.tracker import Clusters, Tracker


class TrackClusters(beam.PTransform):
    """Gives each result `cluster_ids`: for each center, a number that stays with its cluster.

    Apply it to windowed results, or to (key, result) pairs. Each key has its own numbers. A
    cluster that has no counterpart in the window before gets a number that was never used.

    Raises:
        InputError: The windows are sessions.

    Example:
        >>> from pointsketch.sketches import Grid
        >>> from pointsketch.transforms import KMeans
        >>> events = [(0, [[10], [90]]), (60, [[50], [90]])]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create(events)
        ...         | beam.MapTuple(lambda time, block: beam.window.TimestampedValue(block, time))
        ...         | beam.WindowInto(beam.window.FixedWindows(60))
        ...         | KMeans.Globally(Grid(0, 99, resolution=1), k=2)
        ...         | TrackClusters()
        ...         | beam.Map(lambda result: print(result.centers.tolist(), result.cluster_ids))
        ...     )
        [[10.0], [90.0]] (0, 1)
        [[50.0], [90.0]] (2, 1)
    """

    def __init__(self) -> None:
        super().__init__()

    def expand(self, results: beam.PCollection) -> beam.PCollection:
        step = _Tracking(results.windowing.allowed_lateness.micros)
        return in_order(results, step, "TrackClusters", results.element_type)


@dataclass(frozen=True)
class _Tracking(OrderedStep):
    lateness: int

    def __call__(self, key: Any, state: bytes | None, end: int, result: Any) -> tuple[Any, Any]:
        if not isinstance(result, Result):
            raise InputError(f"TrackClusters takes results, not {type(result).__name__}; use Query")
        spreads = result._origin.spreads if result._origin else None
        if (clusters := Clusters.of(result, distances_of(result), spreads)) is None:
            return state, result
        tracker = _decoded(state) if state else Tracker()
        ids = tracker.ids_for(end, clusters)
        latest = max(tracker.windows)
        tracker.keep([other for other in tracker.windows if other + self.lateness >= latest])
        return _encoded(tracker), replace(result, cluster_ids=ids)


def _encoded(tracker: Tracker) -> bytes:
    """Savepoints hold these bytes, so their layout is fixed; see docs/format.md."""
    arrays = [[name, array.tolist()] for name, array in tracker.as_arrays().items()]
    return json.dumps(arrays).encode()


def _decoded(state: bytes) -> Tracker:
    return Tracker.from_arrays(
        {tuple(name): np.array(values) for name, values in json.loads(state)}
    )
