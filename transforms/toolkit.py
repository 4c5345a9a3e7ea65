"""What `pipelines` needs from `transforms` that has no Beam in it, beyond the `rows` layer.

Unlike the names that `pointsketch.transforms` exports, these may change between releases.
"""

from pointsketch.transforms.elements.fields import Fields, names_in
from pointsketch.transforms.elements.reader import ADVICE
from pointsketch.transforms.labels.base import Distances, Labeller, LabelTotals, NearestCenter
from pointsketch.transforms.labels.choosing import labeller_of
from pointsketch.transforms.labels.unconstrained import NearestFacility
from pointsketch.transforms.passes import Passes
from pointsketch.transforms.profiling.extremes import Bulk, live_witnesses
from pointsketch.transforms.profiling.grids import fitted_grid, guide_for, usable_rows
from pointsketch.transforms.profiling.profile import Profile, Profiler, ProfileRequest
from pointsketch.transforms.results.baseline import changes_since, is_within, windows_before
from pointsketch.transforms.results.origins import spreads_of
from pointsketch.transforms.results.tracker import WARM_QUERIES, Clusters, Tracker

__all__ = [
    "ADVICE",
    "WARM_QUERIES",
    "Bulk",
    "Clusters",
    "Distances",
    "Fields",
    "LabelTotals",
    "Labeller",
    "NearestCenter",
    "NearestFacility",
    "Passes",
    "Profile",
    "ProfileRequest",
    "Profiler",
    "Tracker",
    "changes_since",
    "fitted_grid",
    "guide_for",
    "is_within",
    "labeller_of",
    "live_witnesses",
    "names_in",
    "spreads_of",
    "usable_rows",
    "windows_before",
]
