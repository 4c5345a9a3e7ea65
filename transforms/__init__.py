"""Beam CombineFns and PTransforms over the sketches.

The names exported here are the public interface; the modules below are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pointsketch.transforms.combining.coders import SketchCoder
    from pointsketch.transforms.combining.fns import QueryFn, SketchFn
    from pointsketch.transforms.combining.next_pass import NextPass
    from pointsketch.transforms.combining.totals import RunningTotals
    from pointsketch.transforms.combining.two_pass import TwoPassFacility
    from pointsketch.transforms.elements.screening import BadRow
    from pointsketch.transforms.feeds.repeats import DropRepeats
    from pointsketch.transforms.feeds.upsert import Upsert
    from pointsketch.transforms.problems import (
        F2,
        Diameter,
        DiameterFn,
        Embedding,
        EmbeddingFn,
        F2Fn,
        Facility,
        FacilityFn,
        Furthest,
        FurthestFn,
        ImprovingRegress,
        ImprovingRegressFn,
        KCenter,
        KCenterFn,
        KMeans,
        KMeansFn,
        KMedian,
        KMedianFn,
        MaxCut,
        MaxCutFn,
        Product,
        ProductFn,
        Regress,
        RegressFn,
        Sketches,
    )
    from pointsketch.transforms.results.assign import Assign
    from pointsketch.transforms.results.center_rows import CenterRows
    from pointsketch.transforms.results.compare import Compare
    from pointsketch.transforms.results.query import Query
    from pointsketch.transforms.results.track import TrackClusters

__all__ = [
    "F2",
    "Assign",
    "BadRow",
    "CenterRows",
    "Compare",
    "Diameter",
    "DiameterFn",
    "DropRepeats",
    "Embedding",
    "EmbeddingFn",
    "F2Fn",
    "Facility",
    "FacilityFn",
    "Furthest",
    "FurthestFn",
    "ImprovingRegress",
    "ImprovingRegressFn",
    "KCenter",
    "KCenterFn",
    "KMeans",
    "KMeansFn",
    "KMedian",
    "KMedianFn",
    "MaxCut",
    "MaxCutFn",
    "NextPass",
    "Product",
    "ProductFn",
    "Query",
    "QueryFn",
    "Regress",
    "RegressFn",
    "RunningTotals",
    "SketchCoder",
    "SketchFn",
    "Sketches",
    "TrackClusters",
    "TwoPassFacility",
    "Upsert",
]

_HOMES = {
    "Assign": "results.assign",
    "BadRow": "elements.screening",
    "CenterRows": "results.center_rows",
    "Compare": "results.compare",
    "DropRepeats": "feeds.repeats",
    "NextPass": "combining.next_pass",
    "Query": "results.query",
    "QueryFn": "combining.fns",
    "RunningTotals": "combining.totals",
    "SketchCoder": "combining.coders",
    "SketchFn": "combining.fns",
    "TrackClusters": "results.track",
    "TwoPassFacility": "combining.two_pass",
    "Upsert": "feeds.upsert",
}
"""The module of each name that is not in `problems`."""


def __getattr__(name: str) -> Any:
    """Import a name when it is first used. Beam is slow to import, and some commands need none."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES.get(name, 'problems')}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
