"""Which files of a folder or a glob hold a table's rows, and what their paths say about them."""

import os
import re
from collections.abc import Iterable, Mapping
from urllib.parse import unquote

from pointsketch.pipelines.connectors import tables
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import listing

_MARKER = re.compile(
    r"_SUCCESS|_(committed|started)_.*|_(common_)?metadata|.*\.crc|.*_\$folder\$|\.DS_Store|"
)
"""What Spark, Hadoop and Dask leave beside their data."""

_DOCUMENT = re.compile(r"(readme|license)(\.\w+)?|manifest(\.json)?|.*\.(md|toml|html|ya?ml)", re.I)
_TABLE = re.compile(r".*\.(arrow|feather|parquet|npy|orc|avro)", re.I)
_ABOUT_TABLES = re.compile(
    r"(.*[._-])?(info|infos|dict|state|meta|metadata|config|schema|stats|statistics)\.json"
    r"|cache-[0-9a-f]{16}.*\.arrow",
    re.I,
)
"""What a saved data set keeps beside its tables: descriptions, and copies from earlier steps."""

_STAGING = "_temporary"
"""Where Spark and Hadoop keep the files of tasks that are running, or that failed."""

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_hidden(relative: str) -> bool:
    """By Hadoop's rule, which spares a partition such as `_day=1`."""
    parts = relative.split("/")
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parts)


def data_files(folder: str) -> dict[str, int]:
    """The size of each file at any depth, but for side files."""
    sizes, skipped = {}, []
    found = files.below(folder)
    has_tables = any(map(_TABLE.fullmatch, found))
    for path, size in found.items():
        relative = _relative(path, folder)
        tables.refuse_if_marked(folder, relative)
        name = relative.rpartition("/")[2]
        if _MARKER.fullmatch(name):
            continue
        if (
            is_hidden(relative)
            or _DOCUMENT.fullmatch(name)
            or (has_tables and _ABOUT_TABLES.fullmatch(name))
        ):
            skipped.append(relative)
        else:
            sizes[path] = size
    if skipped:
        monitor.tell(f"skipped {listing(skipped, 5)} in {folder}")
    if not sizes:
        raise InputError(f"{folder}: the folder holds no data files")
    return sizes


def partition_of(path: str, folder: str) -> dict[str, str | None]:
    """The values that folders such as `region=north` give to a file's rows."""
    pairs = (part.partition("=") for part in _relative(path, folder).split("/")[:-1])
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def data_among(matches: Mapping[str, int], pattern: str) -> dict[str, int]:
    """A glob's matches, but for markers and for unfinished files that it does not ask for."""
    sizes = {p: size for p, size in matches.items() if not _MARKER.fullmatch(os.path.basename(p))}
    staged = [path for path in sizes if f"/{_STAGING}/" in path and _STAGING not in pattern]
    if staged:
        monitor.tell(f"skipped the unfinished {listing(staged, 3)}")
    for path in staged:
        del sizes[path]
    return sizes


def check_outside(output: str, inputs: Iterable[str]) -> None:
    """Refuse an output that a later job would read as a part of an input folder."""
    for folder in inputs:
        inner, outer = (os.path.realpath(p) if files.is_local(p) else p for p in (output, folder))
        relative = _relative(inner, outer)
        if relative != inner and not is_hidden(relative):
            raise InputError(
                f"{output} is inside the input {folder}, and would be read as rows next time; "
                "write it elsewhere, or start its name with _"
            )


def _relative(path: str, folder: str) -> str:
    return path.removeprefix(files.join(folder, ""))
