"""Ids that stay with a cluster from window to window."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from pointsketch.sketches import Result
from pointsketch.sketches.toolkit import Floats, Ints
from pointsketch.transforms.labels.base import Distances

WARM_QUERIES = "kmeans", "kmedian"
"""The queries that take a `start`."""

_REACH = 2.5
"""A cluster may move this many times the sum of its two spreads, which is five deviations."""

_LEAST_GAP_SHARE = 0.05
_MOST_GAP_SHARE = 0.75
"""Whatever its spread, it may move the first share of the way to the next center, and not the
second. The first lets a single point move. The second is for clusters that overlap, as
those of embeddings do."""

_ROUNDS = 3
"""A center whose nearest match is taken tries the nearest of those that are left."""

_UNNAMED = -1


@dataclass(frozen=True, eq=False)
class Clusters:
    """One window's. The centers are where distances are measured: scaled, and under the metric."""

    ids: Ints
    centers: Floats
    spreads: Floats
    places: Floats
    """The centers as the result gave them. State from before warm starts has none."""

    @classmethod
    def of(cls, result: Result, space: Distances, spreads: Sequence[float] | None) -> Self | None:
        """None if the result says nothing of clusters. An empty one says that all have vanished."""
        if not hasattr(result, "centers"):
            return None
        if result.status == "empty":
            return cls(np.empty(0, np.int64), np.empty((0, 0)), np.empty(0), np.empty((0, 0)))
        if (centers := result.centers) is None:
            return None
        widths = np.array(spreads or np.zeros(len(centers)), np.float64)
        return cls(np.full(len(centers), _UNNAMED), space.coordinates(centers), widths, centers)

    def gaps(self) -> Floats:
        """From each center to the next. It is infinite for a lone one."""
        return np.asarray(scipy.spatial.KDTree(self.centers).query(self.centers, k=[2])[0][:, 0])


@dataclass
class Tracker:
    """The clusters of one problem and key, by the ends of their windows."""

    next_id: int = 0
    windows: dict[int, Clusters] = field(default_factory=dict)

    def ids_for(self, end: int, clusters: Clusters) -> tuple[int, ...] | None:
        """The ids of the clusters of the window that ends then. Panes may come in any order."""
        earlier = max((other for other in self.windows if other < end), default=None)
        later = min((other for other in self.windows if other > end), default=None)
        for other in earlier, end, later:
            if other in self.windows:
                _inherit(clusters, self.windows[other])
        born = np.flatnonzero(clusters.ids == _UNNAMED)
        clusters.ids[born] = self.next_id + np.arange(len(born))
        self.next_id += len(born)
        self.windows[end] = clusters
        return tuple(clusters.ids.tolist()) or None

    def go_on_from(self, end: int, clusters: Clusters, ids: Sequence[int]) -> None:
        """Remember a window whose clusters have their ids already."""
        self.windows[end] = replace(clusters, ids=np.array(ids, np.int64))
        self.next_id = max([self.next_id, *(number + 1 for number in ids)])

    def start_for(self, end: int) -> Floats | None:
        """The centers to begin a window from: its own last ones, or those of the one before."""
        known = [at for at, clusters in self.windows.items() if at <= end and len(clusters.places)]
        return self.windows[max(known)].places if known else None

    def keep(self, open_ends: Collection[int] = ()) -> None:
        """Forget all windows but the open ones, and the last of the others."""
        for end in sorted(self.windows.keys() - set(open_ends))[:-1]:
            del self.windows[end]

    def as_arrays(self) -> dict[tuple[Any, ...], NDArray[Any]]:
        arrays: dict[tuple[Any, ...], NDArray[Any]] = {("next_id",): np.array([self.next_id])}
        for end, clusters in self.windows.items():
            arrays |= {(name, end): array for name, array in vars(clusters).items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[tuple[Any, ...], NDArray[Any]]) -> Self:
        windows = {
            end: Clusters(
                arrays["ids", end],
                arrays["centers", end],
                arrays["spreads", end],
                arrays.get(("places", end), np.empty((0, 0))),
            )
            for end in {name[1] for name in arrays if name[0] == "ids"}
        }
        return cls(int(arrays[("next_id",)][0]), windows)


def _inherit(new: Clusters, old: Clusters) -> None:
    """Give new clusters the unused ids of old ones that are near enough, the nearest first."""
    if not len(new.ids) or not len(old.ids):
        return
    new_gaps, old_gaps = new.gaps(), old.gaps()
    for _ in range(_ROUNDS):
        heirs = np.flatnonzero(new.ids == _UNNAMED)
        free = np.flatnonzero(~np.isin(old.ids, new.ids))
        if not len(heirs) or not len(free):
            return
        moves, closest = scipy.spatial.KDTree(old.centers[free]).query(new.centers[heirs])
        matches = free[closest]
        gaps = new_gaps[heirs], old_gaps[matches]
        limits = _REACH * (new.spreads[heirs] + old.spreads[matches])
        limits = np.maximum(limits, _LEAST_GAP_SHARE * np.minimum(*gaps))
        limits = np.minimum(limits, _MOST_GAP_SHARE * np.maximum(*gaps))
        close = np.flatnonzero(moves <= limits)
        close = close[np.argsort(moves[close], kind="stable")]
        winners = close[np.unique(matches[close], return_index=True)[1]]
        new.ids[heirs[winners]] = old.ids[matches[winners]]
