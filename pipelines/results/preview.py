"""A sketch's points and a result's centers, flattened to two dimensions for the report."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from pointsketch.sketches.toolkit import Floats, preview_points, space_of
from pointsketch.transforms.rows import numbered

_POINTS = 200


class Preview(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    axes: tuple[str, str]
    points: list[tuple[float, float]] = Field(min_length=1)
    weights: list[Annotated[float, Field(ge=0)]]
    centers: list[tuple[float, float]]


def preview_of(sketch: Any, marks: Floats | None, columns: Sequence[str] | None) -> Preview | None:
    """On the columns themselves if there are at most two, else where the points vary most."""
    if (seen := preview_points(sketch, _POINTS)) is None:
        return None
    points, weights = seen
    dimension = points.shape[1]
    if dimension > 2:
        axes = ["first principal axis", "second principal axis"]
        middle = points.mean(axis=0)
        basis = _principal_axes(points - middle, np.array(space_of(sketch).scale))
    else:
        axes = [*(columns or numbered(dimension)), ""]
        middle = np.zeros(dimension)
        basis = np.eye(dimension, 2)
    flat = (points - middle) @ basis
    flat_marks = np.empty((0, 2)) if marks is None else (marks - middle) @ basis
    digits = int(4 - np.log10(np.ptp(flat, axis=0).max() or 1.0))
    return Preview(
        axes=(axes[0], axes[1]),
        points=np.round(flat, digits).tolist(),
        weights=np.round(weights, 1).tolist(),
        centers=np.round(flat_marks, digits).tolist(),
    )


def _principal_axes(offsets: Floats, scale: Floats) -> Floats:
    """A (dimension, 2) map. Each axis points the way of its largest part, so windows agree."""
    directions = np.linalg.svd(offsets * scale, full_matrices=False)[2][:2]
    largest = np.abs(directions).argmax(axis=1)
    directions *= np.sign(directions[np.arange(len(directions)), largest, None])
    basis = np.eye(len(scale), 2)
    basis[:, : len(directions)] = (directions * scale).T
    return basis
