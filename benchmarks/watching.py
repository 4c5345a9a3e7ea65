"""A day against the week before it: `diff`, beside a nearest-neighbour test of the same bytes.

The messages are drawn around 72 topics in six families, as support messages are. One topic is
absent from the week. It is found if a change says "appeared", and two of its three rows are of it.
The other test has only to raise an alarm with two such rows, and need not name the change.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import binom

from benchmarks.common import table
from benchmarks.embeddings import unit_rows
from pointsketch.sketches import KMeansSketch, diff

COLUMNS, FAMILIES, TOPICS, NOISE = 64, 6, 72, 0.8
SHARES = 0.005, 0.01, 0.02
WEEKS, QUIET_DAYS = 10, 5
"""Each week is followed by so many quiet days, and by one day for each share."""

NEIGHBOURS, LEVEL = np.array([10, 30, 100]), 0.01


def main() -> None:
    header = ["rows a day", "test", "MB a day", *(f"found at {share:.1%}" for share in SHARES)]
    rows = [row for count in (1400, 50_000) for row in _rows(count)]
    table([*header, f"alarms in {WEEKS * QUIET_DAYS} quiet days"], rows)


def _rows(count: int) -> Iterator[list[Any]]:
    tallies, size = np.zeros((2, len(SHARES) + 1), int), 0
    for seed in range(WEEKS):
        random = np.random.default_rng(seed)
        families = np.repeat(random.normal(size=(FAMILIES, COLUMNS)), TOPICS // FAMILIES, axis=0)
        topics = unit_rows(families + 0.4 * random.normal(size=families.shape))
        days = [_day(random, topics, count, 0) for _ in range(7)]
        guide = KMeansSketch(k=50, metric="cosine", columns=COLUMNS).keeping(["topic"])
        week = guide.empty()
        for day in days:
            week += (sketch := _sketch(guide, *day))
            guide = sketch
        size = len(guide.to_bytes())
        kept = min(size // (4 * COLUMNS + 64), count)  # as float32, with the same text
        earlier = np.vstack([points[-kept:] for points, _ in days])
        for case, share in enumerate([*SHARES, *[0] * QUIET_DAYS]):
            points, labels = _day(random, topics, count, share)
            changes = diff(week, _sketch(guide, points, labels)).changes
            shown = [[r["topic"] for r in c.rows or ()] for c in changes if c.kind == "appeared"]
            rival = _by_neighbours(earlier, points[-kept:], labels[-kept:])
            found = any(rows.count("0") >= 2 for rows in shown), rival.count(0) >= 2
            tallies[:, min(case, len(SHARES))] += found if share else (bool(changes), bool(rival))
    for name, (*finds, alarms) in zip(["diff", "neighbours"], tallies.tolist(), strict=True):
        yield [count, name, size / 1e6, *(f"{each} of {WEEKS}" for each in finds), alarms]


def _day(random: Any, topics: Any, count: int, share: float) -> tuple[Any, Any]:
    labels = random.integers(1, TOPICS, count)
    labels[random.choice(count, round(share * count), replace=False)] = 0
    noise = random.standard_normal((count, COLUMNS), np.float32) * NOISE / COLUMNS**0.5
    return unit_rows(topics[labels] + noise).astype(np.float32), labels


def _sketch(guide: KMeansSketch, points: Any, labels: Any) -> KMeansSketch:
    """As a job makes a window's: it goes on from the guide of the one before, which may grow."""
    sketch = KMeansSketch(k=50, metric="cosine", columns=COLUMNS).keeping(["topic"])
    sketch += guide.empty()
    sketch.insert(points, kept={"topic": labels})
    return sketch


def _by_neighbours(earlier: Any, today: Any, labels: Any) -> list[int]:
    """The topics of the row with the most of today's neighbours and of two of those, if any."""
    pool, best, shown = np.vstack([today, earlier]), LEVEL / (3 * len(today)), []
    for start in range(0, len(today), 256):
        spans = -today[start : start + 256] @ pool.T
        near = np.argpartition(spans, NEIGHBOURS[-1], axis=1)[:, : NEIGHBOURS[-1] + 1]
        near = np.take_along_axis(near, np.take_along_axis(spans, near, 1).argsort(axis=1), 1)
        counts = (near[:, 1:] < len(today)).cumsum(axis=1)[:, NEIGHBOURS - 1]
        tails = binom.sf(counts - 1, NEIGHBOURS, len(today) / len(pool)).min(axis=1)
        if tails.min() < best:
            best, rows = tails.min(), near[tails.argmin()]
            shown = labels[rows[rows < len(today)][:3]].tolist()
    return shown
