"""The grid, or the guide, for rows that a first pass has seen."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pointsketch.sketches import Grid, KMeansSketch, Notice, Updates
from pointsketch.sketches.toolkit import (
    Bools,
    Pilot,
    foreseeing,
)
from pointsketch.transforms.profiling.extremes import Bulk
from pointsketch.transforms.profiling.profile import Profile


def fitted_grid(
    profile: Profile,
    names: Sequence[str] | None,
    resolution: float | None = None,
    scale: ArrayLike = 1.0,
) -> tuple[Grid, Notice | None]:
    """A grid that holds the profile's witnesses, and advice if none can resolve its bulk."""
    witnesses = np.array(profile.witnesses)[:, : len(names) if names else None]
    grid = Grid.covering(witnesses, resolution, scale)
    bulk = None if profile.pilot is None else Bulk.of(profile.pilot, scale)
    whole = grid.resolution == 1 and (witnesses * scale == np.rint(witnesses * scale)).all()
    if bulk is None or resolution is not None or whole:
        return Grid(grid.lower, grid.upper, grid.resolution, scale, names), None
    grid = Grid(grid.lower, grid.upper, bulk.resolution_for(grid), scale, names)
    return grid, bulk.advice(grid)


def guide_for(like: KMeansSketch, pilot: Pilot) -> KMeansSketch:
    """An empty sketch whose guide has grown for the pilot's live rows, but for any that are bad."""
    usable = usable_rows(like, pilot)
    return foreseeing(like, pilot.rows[usable], pilot.weights[usable])


def usable_rows(like: KMeansSketch, pilot: Pilot) -> Bools:
    """Which of the pilot's rows are live, and would be taken by the sketch."""
    usable = pilot.weights > 0
    usable[list(like.screen(Updates(pilot.rows)))] = False
    return usable
