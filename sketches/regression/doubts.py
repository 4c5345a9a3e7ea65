"""The checks that the sign sketch makes on itself. `parts` are its blocks Sᵢ·(1, Aᵢ)."""

import math
from collections.abc import Sequence

import numpy as np

from pointsketch.sketches.base.arrays import Floats
from pointsketch.sketches.base.notices import (
    Notice,
    Setting,
)

_DEVIATIONS = 4.5
"""Chance alone passes this many standard deviations about once in 20,000 sketches."""

_LEAST_STEPS = 100
"""Values of this many steps are right to 1%, and their squares' sum to far better."""

_EXACT = ", or use the exact sketch in place of ", Setting("improving", in_python="`SignSketch`")
_TIGHTER = "give tighter ", Setting("bounds", in_python="`magnitudes`"), *_EXACT


def shared_positions(parts: list[Floats], count: int) -> list[Notice]:
    """Warn if rows share positions: they then share signs, and act as one row, their sum.

    The column of ones has a squared norm of `count` if every row has its own position, and of m
    times that if m rows share each.
    """
    squares = np.array([np.sum(part[:, 0] ** 2) for part in parts])
    heights = np.array([len(part) for part in parts])
    deviation = math.sqrt(np.sum(2 * squares**2 / heights)) / (squares.sum() or 1.0)
    sharing = squares.sum() / max(count, 1)
    if sharing <= 1 + _DEVIATIONS * deviation:
        return []
    text = (
        f"about {sharing:,.1f} rows share each position, so the answer may be far outside its "
        "bounds"
    )
    remedy = "leave out ", Setting("position_column", in_python="the positions"), *_EXACT
    return [Notice("shared-positions", text, *remedy)]


def coarse_columns(
    parts: list[Floats], count: int, steps: Floats, names: Sequence[str]
) -> list[Notice]:
    """Warn of the first column whose values are so far below its magnitude that few bits remain."""
    sizes = np.linalg.norm(np.vstack(parts)[:, 1:], axis=0) / math.sqrt(max(count, 1))
    return [
        Notice(
            "coarse-column",
            f"column {names[j]!r} was rounded to steps of {steps[j]:.3g}, which is too coarse for "
            f"values of about {sizes[j]:.3g}",
            *_TIGHTER,
        )
        for j in np.flatnonzero(sizes < _LEAST_STEPS * steps)[:1]
    ]


def drowned_residuals(
    stacked: Floats, residual: float, rounding: float, step: float
) -> list[Notice]:
    """Warn if a few huge rows set the magnitudes, and rounding may be much of the residual.

    A perfect fit also leaves nothing but rounding, but there the typical target keeps its bits.
    """
    targets = np.abs(stacked[stacked.any(axis=1), -1])
    if rounding <= residual / 10 or np.median(targets) >= _LEAST_STEPS**2 * step:
        return []
    text = f"rounding to steps of {step:.3g} is too coarse for these residuals"
    return [Notice("coarse-residuals", text, *_TIGHTER)]
