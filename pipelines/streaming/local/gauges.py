"""A live job's latest answers, as Prometheus metrics."""

import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any

from pointsketch.pipelines.results.answer import Answer, slot_of
from pointsketch.sketches import Change
from pointsketch.transforms.rows.times import SECOND

_MOST_SERIES = 1000
"""Prometheus suffers from labels with many values, so only the keys that last spoke are shown."""

_GAUGES = {
    "window_end_seconds": ("The end of the latest window, which the other results are of", ()),
    "points": ("The live points of that window", ()),
    "ok": ("1 if it has an answer, and 0 if not", ()),
    "estimate": ("Its estimate, such as the cost of a clustering", ()),
    "changes": ("Its changes since the time that it is compared with", ("kind",)),
    "warnings": ("Its warnings", ("code",)),
}

_Samples = list[tuple[str, tuple[str, ...], float]]


class LatestAnswers:
    """The driver posts answers, and the metrics' thread reads them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: dict[tuple[str, str, str], tuple[int, _Samples]] = {}

    def post(self, answer: Answer) -> None:
        """A late pane of an earlier window changes nothing."""
        key, _, end = slot_of(answer)
        options = ",".join(f"{name}={value}" for name, value in sorted(answer.options.items()))
        labels = answer.problem, options, key or ""
        with self._lock:
            shown = self._latest.pop(labels, None)
            is_older = shown is not None and end < shown[0]
            self._latest[labels] = shown if shown and is_older else (end, _samples(answer, end))
            if len(self._latest) > _MOST_SERIES:
                del self._latest[next(iter(self._latest))]

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import GaugeMetricFamily

        families = {
            name: GaugeMetricFamily(
                f"pointsketch_result_{name}", meaning, labels=["problem", "options", "key", *more]
            )
            for name, (meaning, more) in _GAUGES.items()
        }
        with self._lock:
            latest = list(self._latest.items())
        for labels, (_, samples) in latest:
            for name, more, value in samples:
                families[name].add_metric([*labels, *more], value)
        yield from families.values()


def _samples(answer: Answer, end: int) -> _Samples:
    result = answer.result
    samples: _Samples = [
        ("window_end_seconds", (), end / SECOND),
        ("points", (), result.count),
        ("ok", (), float(result.status == "ok")),
    ]
    if result.estimate is not None:
        samples.append(("estimate", (), result.estimate))
    if answer.changes is not None:
        kinds = Counter(change.kind for change in answer.changes)
        samples += [("changes", (kind,), kinds[kind]) for kind in Change.KINDS]
    return samples + [("warnings", (code,), n) for code, n in Counter(result.warning_codes).items()]
