"""The checks that turn Arrow chunks into batches of points. Nothing here needs Beam.

A `Schema` says what the columns mean, and `decode` makes a `Batch` of a `Chunk`, with a `Reject`
for each bad row. This is the layer's front door: other code imports these names, and the
vocabularies `envelope`, `numbers`, `ops`, `order`, `times` and `unchanged`, and no other module
below. The names are not public, and may change between releases.
"""

from pointsketch.transforms.rows import unchanged
from pointsketch.transforms.rows.batch import (
    FRACTION,
    ID,
    ITEMS,
    KEY,
    ORDER,
    POINTS,
    POSITION,
    ROW_KEY,
    STAMP,
    TIME,
    Batch,
)
from pointsketch.transforms.rows.calendars import (
    LONGEST_MONTH,
    SHORTEST_MONTH,
    Calendar,
    Months,
    Zone,
)
from pointsketch.transforms.rows.chunk import Chunk, Reject, Spelling, Wanted
from pointsketch.transforms.rows.conversion import ColumnConverter
from pointsketch.transforms.rows.decoder import Decoded, Screen, decode
from pointsketch.transforms.rows.defaults import BOX, CATEGORY, INDEX, PARTITION
from pointsketch.transforms.rows.digests import ids_of_updates, is_first, tally_of_repeats
from pointsketch.transforms.rows.intake import Intake
from pointsketch.transforms.rows.learning import survey_of, survey_schema, surveyed_settings
from pointsketch.transforms.rows.lists import is_list, usual_length
from pointsketch.transforms.rows.live_rows import (
    Applied,
    Entry,
    UpsertRules,
    apply_changes,
    row_keys_of,
)
from pointsketch.transforms.rows.misreadings import (
    about_columns,
    about_later_columns,
    about_left_out,
    about_places,
    choices_made,
)
from pointsketch.transforms.rows.names import find, fold, listing, numbered, require, spelt_out
from pointsketch.transforms.rows.nested import flattened, is_vector
from pointsketch.transforms.rows.records import Written, chunk_of, respelt, table_of, text_of
from pointsketch.transforms.rows.rounding import about_rounding
from pointsketch.transforms.rows.schema import Schema
from pointsketch.transforms.rows.tally import AVRO_SCHEMA, KEYED_TABLE, SNAPSHOT, Tally
from pointsketch.transforms.rows.unchanged import gaps_in
from pointsketch.transforms.rows.upserts import as_points, latest_rows, sequence_of, settle
from pointsketch.transforms.rows.windows import Interval, Slot, Windowing, sessions

__all__ = [
    "AVRO_SCHEMA",
    "BOX",
    "CATEGORY",
    "FRACTION",
    "ID",
    "INDEX",
    "ITEMS",
    "KEY",
    "KEYED_TABLE",
    "LONGEST_MONTH",
    "ORDER",
    "PARTITION",
    "POINTS",
    "POSITION",
    "ROW_KEY",
    "SHORTEST_MONTH",
    "SNAPSHOT",
    "STAMP",
    "TIME",
    "Applied",
    "Batch",
    "Calendar",
    "Chunk",
    "ColumnConverter",
    "Decoded",
    "Entry",
    "Intake",
    "Interval",
    "Months",
    "Reject",
    "Schema",
    "Screen",
    "Slot",
    "Spelling",
    "Tally",
    "UpsertRules",
    "Wanted",
    "Windowing",
    "Written",
    "Zone",
    "about_columns",
    "about_later_columns",
    "about_left_out",
    "about_places",
    "about_rounding",
    "apply_changes",
    "as_points",
    "choices_made",
    "chunk_of",
    "decode",
    "find",
    "flattened",
    "fold",
    "gaps_in",
    "ids_of_updates",
    "is_first",
    "is_list",
    "is_vector",
    "latest_rows",
    "listing",
    "numbered",
    "require",
    "respelt",
    "row_keys_of",
    "sequence_of",
    "sessions",
    "settle",
    "spelt_out",
    "survey_of",
    "survey_schema",
    "surveyed_settings",
    "table_of",
    "tally_of_repeats",
    "text_of",
    "unchanged",
    "usual_length",
]
