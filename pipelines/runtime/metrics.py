"""Counting rows, for Beam's metrics and for the terminal."""

from apache_beam.metrics import Metrics

from pointsketch.pipelines.runtime import monitor
from pointsketch.transforms.rows import Tally

_COUNTERS = {
    name: Metrics.counter("pointsketch", f"rows_{name}")
    for name in ("read", "deleted", "rejected", "repeated", "too_late", "sketched")
}


def count(tally: Tally) -> None:
    monitor.advance(tally["read"])
    for name in tally.counts.keys() & _COUNTERS.keys():
        _COUNTERS[name].inc(tally[name])
