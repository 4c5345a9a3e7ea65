"""What the first of two passes hands to the second: probes, and all that it already knows."""

from dataclasses import dataclass

import numpy as np

from pointsketch.sketches.core.distances import by_column
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import OK
from pointsketch.sketches.core.spec import added_later
from pointsketch.sketches.facility.opening import cost_in_steps, open_facilities
from pointsketch.sketches.facility.radii import Probes, radii
from pointsketch.sketches.tables.sample import Z_95, Sample, thin

PROBES = 768


@dataclass(frozen=True)
class Probe:
    """A sampled point that stands for `weight` points. Its radius is at most `reach`.

    `copies` is its multiplicity in the first half of a random-order stream that has repeats.
    """

    point: tuple[int, ...]
    weight: float
    chance: float
    reach: float
    copies: float | None = added_later(None)


@dataclass(frozen=True)
class FirstPass:
    """What the first pass already knows. `total` is Σ r_p if it saw every point.

    `noise` is the relative standard deviation of Σ r_p over the points that it drew probes from.
    """

    count: int
    status: str = OK
    total: float | None = None
    noise: float = 0.0
    centers: tuple[tuple[float, ...], ...] | None = None
    sizes: tuple[float, ...] | None = None
    cost: float | None = None
    reach: float | None = added_later(None)
    sample_size: int | None = added_later(None)
    unmatched: int = added_later(0)


def hand_over(
    sample: Sample,
    grid: Grid,
    count: int,
    opening_cost: float,
    random_order: bool,
    dropped_bits: int,
) -> tuple[tuple[Probe, ...], FirstPass]:
    """The probes for the second pass, which are none if the first has the whole answer."""
    cost = cost_in_steps(opening_cost, grid)
    share = 0.5 if random_order else 1.0  # half the points at half the cost have the same radii
    pilot = Probes.of(sample, cost * share)
    estimate = pilot.total(pilot.high)
    whole = sample.exact and not random_order
    opened = open_facilities(sample, grid, cost * share, estimate)
    known = FirstPass(
        count,
        total=estimate * grid.resolution if whole else None,
        noise=pilot.margin(pilot.high) / Z_95 / estimate,
        centers=tuple(map(tuple, opened.centers.tolist())),
        sizes=tuple(opened.sizes.tolist()),
        cost=opened.cost / share,
        reach=opened.reach,
        sample_size=len(sample),
        unmatched=sample.unmatched,
    )
    return (() if whole else _probes(sample, pilot, cost, random_order, dropped_bits)), known


def _probes(
    sample: Sample, pilot: Probes, cost: float, random_order: bool, dropped_bits: int
) -> tuple[Probe, ...]:
    """Draw the probes in proportion to their radii, as far as the first pass can tell them."""
    guesses = np.sqrt(pilot.low * pilot.high)
    order = np.argsort(guesses, kind="stable")
    kept, chances = thin((pilot.weights * guesses)[order], np.arange(len(order)), PROBES)
    kept = order[kept]
    indices, certain = pilot.indices[kept], sample.rows.weights.astype(np.float64)
    # The sampled points alone bound a radius from above; the second half may not hold them.
    reaches = radii(by_column(sample.points), certain, indices, certain[indices, None], cost)[0]
    reaches = np.minimum(reaches * (2 if random_order else 1), cost) / 2**dropped_bits + 1
    points = (sample.rows.columns.T[indices] >> dropped_bits).tolist()
    figures = [pilot.weights[kept] / chances, chances, reaches]
    if random_order and sample.copies.max() > 1:
        figures.append(sample.copies[indices])
    rows = np.column_stack(figures).tolist()
    return tuple(Probe(tuple(point), *row) for point, row in zip(points, rows, strict=True))
