"""The settings that all problems of a job share, in the groups in which help lists them."""

import codecs
import difflib
import math
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import Field, field_validator, model_validator

from pointsketch.pipelines.config.live import Connecting, Running, Streaming
from pointsketch.pipelines.config.model import Location, Model, flag, option
from pointsketch.pipelines.config.sketch_tables import Selecting, Storing
from pointsketch.pipelines.config.units import (
    Bounds,
    Duration,
    Length,
    Names,
    Size,
    numbers_or,
)
from pointsketch.transforms.rows import (
    LONGEST_MONTH,
    SHORTEST_MONTH,
    Calendar,
    Months,
    Spelling,
    Windowing,
    Zone,
)

Format = Literal[
    "csv", "tsv", "jsonl", "avro", "parquet", "orc", "arrow", "npy", "debezium", "maxwell"
]

ENVELOPES = "debezium", "maxwell"

Metric = Literal["euclidean", "cosine", "geo"]


class ReadingSettings(Model):
    """Reading the input"""

    format: Format | None = option(
        None,
        "NAME",
        "csv, tsv, jsonl, avro, parquet, orc, arrow, npy, debezium or maxwell; default: detected",
    )
    encoding: str | None = option(
        None, "NAME", "of text files; default: a byte-order mark, else UTF-8"
    )
    delimiter: str | None = option(None, "CHAR", "between CSV cells; default: detected")
    decimal: Literal[".", ","] | None = option(None, "CHAR", "the decimal mark; default: detected")
    header: bool | None = option(
        None, "yes|no", "whether CSV files name their columns; default: detected"
    )
    time_format: str | None = option(
        None, "PATTERN", "for times that are not ISO 8601, such as %d/%m/%Y"
    )
    time_unit: Literal["s", "ms", "us", "ns"] | None = option(
        None, "UNIT", "of numeric times: s, ms, us or ns; default: by size"
    )
    timezone: str | None = option(
        None,
        "NAME",
        "such as Europe/Oslo: windows follow its clock, and times with no zone are in it",
    )
    delta_version: int | None = option(
        None, "N", "read a Delta table as of this version; default: its last", ge=0
    )
    delta_changes_from: int | None = option(
        None, "N", "read a Delta table's changes, from this version through --delta-version", ge=0
    )
    dead_letter: Location | None = option(
        None, "PATH", "write bad rows there, with the reason, and go on"
    )

    @property
    def envelopes(self) -> str | None:
        """The format, if its records are change envelopes rather than rows."""
        return self.format if self.format in ENVELOPES else None

    @property
    def spelling(self) -> Spelling:
        return Spelling(self.decimal, self.time_format, self.time_unit, self.timezone)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"".decode(name), "".encode(name)
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}") from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            return ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            close = difflib.get_close_matches(name, available_timezones(), 1)
            hint = f"did you mean {close[0]!r}?" if close else "give one such as Europe/Oslo"
            raise ValueError(f"unknown time zone {name!r}; {hint}") from None

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, text: str) -> str:
        text = "\t" if text in ("tab", r"\t") else text
        if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
            raise ValueError("must be one ASCII character, or 'tab'")
        return text


class RoleSettings(Model):
    """What the columns mean"""

    columns: Names | None = option(
        None,
        "A,B",
        "the coordinates; default: the numeric columns, but for ids, times and other roles",
        min_length=1,
    )
    op_column: str | None = option(None, "COLUMN", "says whether a row is an insert or a delete")
    weight_column: str | None = option(
        None, "COLUMN", "a signed weight, which need not be whole but for f2"
    )
    key_column: str | None = option(None, "COLUMN,...", "one result for each of its values")
    time_column: str | None = option(None, "COLUMN", "the event time")
    id_column: str | None = option(
        None, "COLUMN", "names each update, so that a repeat counts once"
    )
    keep_columns: Names | None = option(
        None, "A,B", "show these for example rows of each cluster; assign writes them", min_length=1
    )
    measure_columns: Names | None = option(
        None, "A,B", "give each cluster's mean of these numbers", min_length=1
    )
    primary_key: Names | None = option(
        None,
        "COLUMN,...",
        "a row replaces the live one with its key, and a delete needs only the key",
        min_length=1,
    )
    position_column: str | None = option(
        None,
        "COLUMN",
        "the place in the stream, for --improving or --primary-key; default: the row",
    )


class Windows(Model):
    """Windows"""

    window: Length | None = option(
        None, "DURATION", "the length of each window, such as 1h, or 1mo for calendar months"
    )
    every: Length | None = option(None, "DURATION", "start a window this often, so that they slide")
    window_offset: Length | None = option(
        None, "DURATION", "start windows this much later; with 1w, 4d starts them on Mondays"
    )
    session_gap: Duration | None = option(
        None, "DURATION", "windows are sessions, ended by this long a pause", gt=0
    )
    cumulative: bool = option(False, "", "answer for all that is live at each window's end")
    warm_start: bool = option(False, "", "begin each window from the centers of the one before")
    compare: Length | None = option(
        None, "DURATION", "give each window its changes, against this long before it"
    )
    ids_from: Location | None = option(
        None, "RESULTS", "cluster_ids go on from these; default: from --start-from's snapshots"
    )
    start_from: Location | None = option(
        None, "PATH", "with --cumulative: a saved sketch, or a folder of snapshots, to add to"
    )

    @field_validator("window", "every", "compare")
    @classmethod
    def _positive(cls, length: int | Months | None) -> int | Months | None:
        if length == 0:
            raise ValueError("must be greater than 0")
        return length


class Sketching(Model):
    """The sketch"""

    bounds: Bounds | None = option(
        None, "LO:HI", "for all columns, or one for each; default: from a first pass", min_length=1
    )
    resolution: float | None = option(
        None, "R", "the grid's step; default: 2^-20 of the widest range, or 1 for integers", gt=0
    )
    scale: Annotated[tuple[float, ...], numbers_or("auto")] | None = option(
        None, "auto|S,S", "multiply each column by this; auto divides it by its standard deviation"
    )
    missing: Annotated[tuple[float, ...], numbers_or("mean")] | None = option(
        None, "mean|V,V", "what a blank coordinate takes; default: its row is bad"
    )
    weight_step: float | None = option(
        None,
        "W",
        "round weights to this; default: from the first rows, if they have fractions",
        gt=0,
    )
    metric: Metric = option(
        "euclidean",
        "NAME",
        "euclidean (the default), cosine, or geo for latitude and longitude, in km",
    )
    guide: Location | None = option(
        None,
        "SAMPLE",
        "fit the cells to this file's rows; default: to a first pass's, if that helps",
    )
    like: Location | None = option(
        None, "SKETCH", "take a saved sketch's whole spec, so that the two can be merged"
    )
    memory: Size | None = option(None, "SIZE", "the size of one sketch, such as 8MB")
    seed: int | None = option(None, "N", "the sketch's randomness; default: 0")
    fanout: int = option(
        1, "N", "merge each window's sketches in this many parts first", ge=1, le=100_000
    )


class Writing(Model):
    """Output"""

    output: Location | None = option(
        None, "PATH", "a .jsonl, .avro, .parquet or .csv file, or a topic"
    )
    centers: Location | None = option(
        None, "FILE", "a row for each center, as .parquet, .csv, .npy or .geojson"
    )
    save_sketch: Location | None = option(None, "PATH", "a file for a single result, else a folder")


MAX_WINDOWS_PER_ROW = 10_000

ONLY_FOR_FILES = "encoding", "delimiter", "header", "decimal", "delta_version", "delta_changes_from"

_NEEDS = {
    "every": "window",
    "window_offset": "window",
    "cumulative": "window",
    "start_from": "cumulative",
    "add_to_table": "sketch_table",
}
_EXCLUDES = {
    "session_gap": ("window",),
    "cumulative": ("every", "compare"),  # two totals share their rows, so no test of chance holds
    # A row must be in one stored window. The first two can be asked of the table.
    "sketch_table": ("every", "cumulative", "session_gap"),
    "add_to_table": ("primary_key",),  # the table has no keys, so its rows could not be replaced
    "primary_key": ("start_from",),  # a snapshot has no keys, so its rows could not be replaced
    "time_attribute": ("time_column",),
    "like": (
        "bounds",
        "resolution",
        "scale",
        "metric",
        "guide",
        "memory",
        "seed",
        "missing",
        "weight_step",
    ),
}


class Settings(
    ReadingSettings,
    RoleSettings,
    Windows,
    Sketching,
    Writing,
    Storing,
    Selecting,
    Streaming,
    Connecting,
    Running,
):
    """All of a job but its problems."""

    inputs: tuple[Location, ...] = Field(min_length=1)
    beam: dict[str, Any] = Field(default_factory=dict)
    """Beam's own options, by name."""

    @property
    def windowed(self) -> bool:
        return bool(self.window or self.session_gap)

    @property
    def windowing(self) -> Windowing:
        size, period = _longest(self.window), _longest(self.every or self.window)
        offset, gap = _longest(self.window_offset), self.session_gap or 0
        if isinstance(self.window, Months):
            delay = 0 if isinstance(self.window_offset, Months) else offset
            calendar = Calendar(self.timezone, delay)
            return Windowing(size, period, gap, self.cumulative, None, offset - delay, calendar)
        zone = Zone(self.timezone, offset) if self.timezone and size else None
        return Windowing(size, period, gap, self.cumulative, zone, offset)

    @property
    def compared_span(self) -> int:
        """How far back --compare looks, or 0."""
        return _longest(self.compare)

    def given(self, *names: str) -> list[str]:
        """The flags, among these settings, that were set."""
        chosen = (name for name in names if name in self.model_fields_set)
        return [flag(name) for name in chosen if getattr(self, name) is not False]

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name, needed in _NEEDS.items():
            if self.given(name) and not self.given(needed):
                raise ValueError(f"{flag(name)} needs {flag(needed)}")
        for name, others in _EXCLUDES.items():
            if self.given(name) and (clash := self.given(*others)):
                raise ValueError(f"{flag(name)} cannot go with {clash[0]}")
        if self.envelopes and self.op_column:
            raise ValueError(
                f"--format {self.format} takes the op from each envelope; drop --op-column"
            )
        if self.scale is not None and self.metric != "euclidean":
            raise ValueError(f"--metric {self.metric} cannot go with --scale")
        return self

    @model_validator(mode="after")
    def _check_months(self) -> Self:
        in_months = isinstance(self.window, Months)
        if self.every and isinstance(self.every, Months) != in_months:
            raise ValueError("give both --window and --every in months, or neither")
        if isinstance(self.window_offset, Months):
            if not in_months:
                raise ValueError("a --window-offset in months needs a --window in months")
        elif in_months and (self.window_offset or 0) >= SHORTEST_MONTH:
            raise ValueError("--window-offset must be under 28d, or else whole months")
        return self

    @model_validator(mode="after")
    def _check_sliding(self) -> Self:
        if not (self.window and self.every):
            return self
        window, every = _longest(self.window), _longest(self.every)
        if every > window:
            raise ValueError("--every is longer than --window, so some rows would be in no window")
        if window // math.gcd(window, every) > MAX_WINDOWS_PER_ROW:
            raise ValueError(
                f"--window is more than {MAX_WINDOWS_PER_ROW:,} steps of --every; slide less often"
            )
        return self


def _longest(length: int | Months | None) -> int:
    return length.count * LONGEST_MONTH if isinstance(length, Months) else length or 0


GROUPS: tuple[Any, ...] = Settings.__bases__
