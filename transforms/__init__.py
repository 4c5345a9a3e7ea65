"""Beam CombineFns and PTransforms over the sketches.

The names exported here are the public interface; the modules below are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pointsketch.transforms.coders import SketchCoder
    from pointsketch.transforms.combine import QueryFn, SketchFn
    from pointsketch.transforms.merge import NextPass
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
    from pointsketch.transforms.totals import RunningTotals
    from pointsketch.transforms.two_pass import TwoPassFacility

__all__ = [
    "F2",
    "Diameter",
    "DiameterFn",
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
    "QueryFn",
    "Regress",
    "RegressFn",
    "RunningTotals",
    "SketchCoder",
    "SketchFn",
    "Sketches",
    "TwoPassFacility",
]

_HOMES = {
    "NextPass": "merge",
    "QueryFn": "combine",
    "RunningTotals": "totals",
    "SketchCoder": "coders",
    "SketchFn": "combine",
    "TwoPassFacility": "two_pass",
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
