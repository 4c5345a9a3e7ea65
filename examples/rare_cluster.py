"""Millions of inserts and deletes become a few MB, in which a rare new cluster is still found."""

import numpy as np

from pointsketch.sketches import KMeansSketch, diff

BLOCK = 300_000

random = np.random.default_rng(0)
places = random.uniform(10, 90, (8, 4))
yesterday = KMeansSketch(k=10)
today = yesterday.empty()

for sketch in yesterday, today:
    for _ in range(5):
        points = random.normal(places[random.integers(0, 8, BLOCK)])
        sketch.insert(points)
        sketch.delete(points[: BLOCK // 3])
today.insert(random.normal([50, 50, 5, 5], size=(300, 4)))

megabytes = len(today.to_bytes()) / 1e6
print(
    f"Four million inserts and deletes leave {today.count:,} points today, in {megabytes:.1f} MB."
)
for change in diff(yesterday, today).changes:
    size = round(change.size_after[0], -1)
    print(f"A cluster of about {size:.0f} points {change.kind} at {change.center.round()}.")
