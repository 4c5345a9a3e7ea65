"""Linear sketches of streams of inserts and deletes. Nothing here needs Beam.

The names exported here are the public interface; the modules below are private.
"""

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.base.notices import Notice
from pointsketch.sketches.changes.report import Change, Changes, diff
from pointsketch.sketches.clustering.choosing import Choice
from pointsketch.sketches.clustering.improving import ImprovingCoresetSketch
from pointsketch.sketches.clustering.lloyd import LloydSketch
from pointsketch.sketches.clustering.queries import Clustering, Coreset
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.constraints.rule import PriceRule
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.survey import learnt
from pointsketch.sketches.core.updates import Entries, Updates
from pointsketch.sketches.facility.balls import BallCountSketch
from pointsketch.sketches.facility.opening import Facilities
from pointsketch.sketches.facility.sketch import FacilitySketch
from pointsketch.sketches.guided.kcenter import GuidedKCenterSketch
from pointsketch.sketches.kcenter.queries import Covering, Extreme
from pointsketch.sketches.kcenter.rule import AssignmentRule
from pointsketch.sketches.kcenter.sketch import KCenterSketch
from pointsketch.sketches.kmeans.sketch import KMeansSketch
from pointsketch.sketches.maxcut.queries import Cut, CutOracle
from pointsketch.sketches.maxcut.sketch import MaxCutSketch
from pointsketch.sketches.moments.sketch import F2Sketch, ImprovingF2Sketch
from pointsketch.sketches.regression.exact import RegressionSketch
from pointsketch.sketches.regression.signs import Approximation, SignSketch
from pointsketch.sketches.regression.solver import Regression
from pointsketch.sketches.released import sized_guided as _sized  # noqa: F401  (registers its kinds)
from pointsketch.sketches.released.guided import GuidedCoresetSketch
from pointsketch.sketches.released.sizes import saved_size
from pointsketch.sketches.widened.sketch import widening

__all__ = [
    "Approximation",
    "AssignmentRule",
    "BallCountSketch",
    "Change",
    "Changes",
    "Choice",
    "Clustering",
    "Coreset",
    "CoresetSketch",
    "Covering",
    "Cut",
    "CutOracle",
    "Entries",
    "Extreme",
    "F2Sketch",
    "Facilities",
    "FacilitySketch",
    "Grid",
    "GuidedCoresetSketch",
    "GuidedKCenterSketch",
    "ImprovingCoresetSketch",
    "ImprovingF2Sketch",
    "InputError",
    "KCenterSketch",
    "KMeansSketch",
    "LloydSketch",
    "MaxCutSketch",
    "Notice",
    "PriceRule",
    "Regression",
    "RegressionSketch",
    "Result",
    "SignSketch",
    "Sketch",
    "Updates",
    "diff",
    "learnt",
    "saved_size",
    "widening",
]
