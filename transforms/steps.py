"""The Beam steps that `pipelines` shares with the public transforms. Importing them loads Beam.

Unlike the names that `pointsketch.transforms` exports, these may change between releases.
"""

from pointsketch.transforms import windowing
from pointsketch.transforms.combining.bundles import sketch_bundles
from pointsketch.transforms.combining.shuffle import (
    Route,
    add_shares,
    packed,
    unpacked,
    unpacked_with_names,
)
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.feeds.unseen import ID_TYPE, KeepUnseen, shards_of
from pointsketch.transforms.feeds.user_rows import log_notices, with_tally_sink
from pointsketch.transforms.gathering import BAD

__all__ = [
    "BAD",
    "ID_TYPE",
    "KeepUnseen",
    "Route",
    "Template",
    "add_shares",
    "log_notices",
    "packed",
    "shards_of",
    "sketch_bundles",
    "unpacked",
    "unpacked_with_names",
    "windowing",
    "with_tally_sink",
]
