"""Keeping a few extreme or deleted values from ruining the grid that a first pass chooses.

A pilot sample shows how wide the bulk of the rows is. If the full range is far wider, a second look
sorts the rows into shells around the bulk, and the bounds leave out each shell whose inserts and
deletes cancel. Extremes that stay are met with a finer resolution. None of this depends on the
order of the rows, or on how they are shared out.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pointsketch.sketches import Grid, Notice
from pointsketch.sketches.toolkit import (
    Floats,
    Pilot,
    Setting,
    fingerprints,
    row_hashes,
)
from pointsketch.transforms.rows import KEY, POINTS, Batch

PILOT_ROWS = 256
"""Enough to place the bulk of the rows, even if nine in ten are deleted."""

_DWARFED = 2**8
"""Bounds this many times the bulk's radius waste the sampler's eight closely spaced levels."""

_BULK_STEPS = 2**12
"""With this many steps in the bulk's radius, clusters a hundredth as wide still have forty."""

_RUINED_STEPS = 100
_LISTED_COLUMNS = 8
_MOST_STEPS = 2**32 - 4
_LEAST_LIVE_ROWS = 3


@dataclass(frozen=True, eq=False)
class Bulk:
    """Three in four distinct rows lie within `radius` of `middle` in every scaled column."""

    middle: Floats
    scale: Floats
    radius: float

    @classmethod
    def of(cls, pilot: Pilot, scale: ArrayLike) -> Self | None:
        """The bulk of the live rows, or of all if few are live. None if it has no width."""
        pilot = pilot.first(PILOT_ROWS)
        rows = pilot.points if len(pilot.points) >= _LEAST_LIVE_ROWS else pilot.rows
        middle = np.quantile(rows.astype(np.float64), 0.5, axis=0, method="lower")
        factors = np.asarray(scale, np.float64)
        reaches = np.abs((rows - middle) * factors).max(axis=1)
        radius = float(np.quantile(reaches, 0.75, method="lower"))
        return cls(middle, factors, radius) if radius else None

    def is_dwarfed_by(self, grid: Grid) -> bool:
        return _widest(grid) > _DWARFED * self.radius

    def resolution_for(self, grid: Grid) -> float:
        """The grid's own resolution, or a finer one that resolves the bulk, if 32 bits allow."""
        wanted = 2.0 ** math.floor(math.log2(self.radius / _BULK_STEPS))
        finest = 2.0 ** math.ceil(math.log2(_widest(grid) / _MOST_STEPS))
        resolution = max(wanted, finest)
        if resolution == 1:  # a sketch would take that to mean that the values are whole
            resolution = 2.0
        return min(resolution, grid.resolution)

    def advice(self, grid: Grid) -> Notice | None:
        """How to set the extremes aside, if even the finest grid that holds them is too coarse."""
        if grid.resolution * _RUINED_STEPS < self.radius:
            return None
        reach = _DWARFED / 4 * self.radius / self.scale
        ends = np.column_stack([self.middle - reach, self.middle + reach])
        if len(ends) > _LISTED_COLUMNS:
            ends = np.array([[ends.min(), ends.max()]])
        bounds = ",".join(f"{low:.12g}:{high:.12g}" for low, high in ends)
        return Notice(
            "far-values",
            "a few values lie too far from the rest for one grid to resolve both",
            "to set their rows aside, give ",
            Setting("bounds", bounds, in_python=f"a `Grid` with the bounds {bounds}"),
            " and ",
            Setting("dead_letter", "PATH", in_python="`with_exception_handling()`"),
            is_advice=True,
        )

    def shell_of(self, points: Floats) -> Floats:
        """Each shell reaches twice as far as the one before, and shell 0 holds the bulk."""
        reaches = np.abs((points - self.middle) * self.scale).max(axis=1)
        return np.asarray(
            np.floor(np.log2(np.maximum(reaches, self.radius)) - np.log2(self.radius))
        )


@dataclass(frozen=True)
class Shell:
    """The rows of a shell. `checksum` is 0 if every insert has its delete, under the same key."""

    checksum: int
    witnesses: list[list[float]]


Shells = Mapping[str, Shell]


def shells_of(batch: Batch, bulk: Bulk) -> Shells:
    points = np.ascontiguousarray(batch.arrays[POINTS])
    hashes = row_hashes(points)
    if KEY in batch.arrays:
        hashes ^= fingerprints(list(batch.key_names))[batch.arrays[KEY]]
    # A row's hash is a sum over its columns, so rows that trade values would cancel unscrambled.
    terms = (hashes ^ (hashes >> 31)) * hashes * batch.weights
    shells = bulk.shell_of(points)
    return {
        f"{shell:.0f}": Shell(
            int(terms[shells == shell].sum()) % 2**64,
            witnesses_of(points[shells == shell]).tolist(),
        )
        for shell in np.unique(shells)
    }


def combine_shells(parts: Iterable[Shells]) -> Shells:
    combined: dict[str, Shell] = {}
    for part in parts:
        for name, shell in part.items():
            known = combined.get(name, Shell(0, []))
            witnesses = witnesses_of(np.array(known.witnesses + shell.witnesses)).tolist()
            combined[name] = Shell((known.checksum + shell.checksum) % 2**64, witnesses)
    return combined


def live_witnesses(shells: Shells) -> Floats | None:
    """Rows that stand for the shells in which anything is left, or None if none or all are such."""
    live = [shell.witnesses for shell in shells.values() if shell.checksum]
    return witnesses_of(np.vstack(live)) if 0 < len(live) < len(shells) else None


def witnesses_of(values: Floats) -> Floats:
    """The least values, the greatest, and values that are fractional wherever any is."""
    fractional = values[0].copy()
    if (whole := np.flatnonzero(fractional == np.rint(fractional))).size:
        doubtful = values[:, whole]
        fractional[whole] = values[(doubtful != np.rint(doubtful)).argmax(axis=0), whole]
    return np.array([values.min(axis=0), values.max(axis=0), fractional], np.float64)


def _widest(grid: Grid) -> float:
    return float((np.subtract(grid.upper, grid.lower) * grid.scale).max())
