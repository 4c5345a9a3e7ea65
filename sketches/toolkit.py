"""What `transforms` and `pipelines` need from `sketches` beyond the public interface.

They import from here, and never from the modules below. Unlike the names that
`pointsketch.sketches` exports, these may change between releases.
"""

from pointsketch.sketches.base.arrays import Bools, Floats, Ints, Reals
from pointsketch.sketches.base.errors import MORE_DELETES
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import (
    LEAST_EPSILON,
    MAX_DIMENSION,
    MAX_K,
    MAX_MEMORY,
    MAX_WEIGHT,
    MOST_EPSILON,
    memory_for,
    whole,
)
from pointsketch.sketches.base.notices import (
    CUMULATIVE,
    PRIMARY_KEY,
    Setting,
    Voice,
    Words,
    as_argument,
    as_notice,
    from_stored,
    spoken,
    to_stored,
    voiced,
)
from pointsketch.sketches.base.numba_internals import on_first_compile
from pointsketch.sketches.constraints.quotas import MAX_GROUPS, MOST_CENTERS, Constraint, Quotas
from pointsketch.sketches.constraints.rule import codes_of, spans_of
from pointsketch.sketches.constraints.whole_rows import WholeRows, cheapest_owners
from pointsketch.sketches.core.bare import from_bare_bytes, shared_sections, to_bare_bytes
from pointsketch.sketches.core.blocks import MAX_POSITION
from pointsketch.sketches.core.centered import scores_of
from pointsketch.sketches.core.checks import FINER_GRID, warned
from pointsketch.sketches.core.columns import axis_of, column_spreads, even_scale, latitude_first
from pointsketch.sketches.core.container import SIGNATURE as SKETCH_SIGNATURE
from pointsketch.sketches.core.container import VERSION as SKETCH_FORMAT
from pointsketch.sketches.core.container import atomic_writer
from pointsketch.sketches.core.display import number
from pointsketch.sketches.core.distances import nearest
from pointsketch.sketches.core.frames import numbered, vector_names
from pointsketch.sketches.core.grid import MAX_COORDINATE, scaled
from pointsketch.sketches.core.kept import TEXT_BYTES, readable
from pointsketch.sketches.core.metrics import EUCLIDEAN, metric_named
from pointsketch.sketches.core.results import Origin, in_weights
from pointsketch.sketches.core.sampled import (
    memory_to_sample,
    preview_points,
    whole_rows,
)
from pointsketch.sketches.core.survey import MOST_CATEGORIES, Survey, weight_step_for
from pointsketch.sketches.core.updates import in_steps, with_blanks_filled
from pointsketch.sketches.design import Design
from pointsketch.sketches.facility.balls import NO_DELETES as RANDOM_ORDER_TAKES_NO_DELETES
from pointsketch.sketches.guided.fitting import frame_resolves, share_beyond_frame
from pointsketch.sketches.guided.pilot import Pilot, PilotCollector, row_hashes
from pointsketch.sketches.guided.sketch import pilot_size
from pointsketch.sketches.kcenter.balancing import balanced
from pointsketch.sketches.kcenter.fewest import CENTERS_FOR_A_RADIUS
from pointsketch.sketches.kcenter.solver import trim
from pointsketch.sketches.kmeans.growth import (
    fingerprint_of,
    fixed_part,
    for_rows,
    foreseeing,
    grew_apart,
    grow,
    is_full,
    rows_to_foresee,
    space_of,
    with_learnt,
    with_stages_of,
    without_guide,
)
from pointsketch.sketches.kmeans.space import Space
from pointsketch.sketches.maxcut.solver import distance_sums
from pointsketch.sketches.moments.items import fingerprints
from pointsketch.sketches.released.sizes import sized_pilot_size
from pointsketch.sketches.widened.sketch import Widening, can_widen

__all__ = [
    "CENTERS_FOR_A_RADIUS",
    "CUMULATIVE",
    "EUCLIDEAN",
    "FINER_GRID",
    "LEAST_EPSILON",
    "MAX_COORDINATE",
    "MAX_DIMENSION",
    "MAX_GROUPS",
    "MAX_K",
    "MAX_MEMORY",
    "MAX_POSITION",
    "MAX_WEIGHT",
    "MORE_DELETES",
    "MOST_CATEGORIES",
    "MOST_CENTERS",
    "MOST_EPSILON",
    "PRIMARY_KEY",
    "RANDOM_ORDER_TAKES_NO_DELETES",
    "SKETCH_FORMAT",
    "SKETCH_SIGNATURE",
    "TEXT_BYTES",
    "Bools",
    "Constraint",
    "Design",
    "Floats",
    "Ints",
    "Origin",
    "Pilot",
    "PilotCollector",
    "Quotas",
    "Reals",
    "Setting",
    "Space",
    "Survey",
    "Voice",
    "WholeRows",
    "Widening",
    "Words",
    "as_argument",
    "as_notice",
    "atomic_writer",
    "axis_of",
    "balanced",
    "can_widen",
    "cheapest_owners",
    "codes_of",
    "column_spreads",
    "distance_sums",
    "even_scale",
    "fingerprint_of",
    "fingerprints",
    "fixed_part",
    "for_rows",
    "foreseeing",
    "frame_resolves",
    "from_bare_bytes",
    "from_stored",
    "grew_apart",
    "grow",
    "in_steps",
    "in_weights",
    "is_full",
    "kernel",
    "latitude_first",
    "memory_for",
    "memory_to_sample",
    "metric_named",
    "nearest",
    "number",
    "numbered",
    "on_first_compile",
    "pilot_size",
    "preview_points",
    "readable",
    "row_hashes",
    "rows_to_foresee",
    "scaled",
    "scores_of",
    "share_beyond_frame",
    "shared_sections",
    "sized_pilot_size",
    "space_of",
    "spans_of",
    "spoken",
    "to_bare_bytes",
    "to_stored",
    "trim",
    "vector_names",
    "voiced",
    "warned",
    "weight_step_for",
    "whole",
    "whole_rows",
    "with_blanks_filled",
    "with_learnt",
    "with_stages_of",
    "without_guide",
]
