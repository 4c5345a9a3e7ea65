"""Linear sketches of streams of inserts and deletes. Nothing here needs Beam.

The names exported here are the public interface; the modules below are private.
"""

from pointsketch.sketches.clustering.queries import Clustering, Coreset
from pointsketch.sketches.clustering.sketch import CoresetSketch
from pointsketch.sketches.core.errors import InputError
from pointsketch.sketches.core.grid import Grid
from pointsketch.sketches.core.results import Result
from pointsketch.sketches.core.sketch import Sketch
from pointsketch.sketches.core.updates import Updates

__all__ = [
    "Clustering",
    "Coreset",
    "CoresetSketch",
    "Grid",
    "InputError",
    "Result",
    "Sketch",
    "Updates",
]
