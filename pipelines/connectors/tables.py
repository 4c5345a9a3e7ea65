"""Tables that keep dead files: replaced ones, or those of a write that was never committed."""

import importlib.util
import json
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from urllib.parse import unquote

from pointsketch.pipelines.formats import delta
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.commits import Commit
from pointsketch.sketches import InputError, Notice
from pointsketch.transforms.rows import listing

_SPARK_LOG = "_spark_metadata"
_SPARK_LOG_FILE = re.compile(r".*/\d+(\.compact)?")
_EXPORT = "export the table to Parquet"


def is_delta(folder: str) -> bool:
    return files.is_folder(files.join(folder, delta.LOG))


def refuse_if_marked(folder: str, relative: str) -> None:
    """Refuse a folder in which the file at `relative` marks a table: its files are not its rows."""
    above, found, _ = f"/{relative}".partition(f"/{delta.LOG}/")
    if found:
        raise InputError(f"{folder}{above} is a Delta table; give it as an input of its own")
    for kind, mark in ("a Hudi", r"(^|/)\.hoodie/"), ("an Iceberg", r"metadata/.*\.metadata\.json"):
        if re.search(mark, relative):
            raise InputError(
                f"{folder} holds {kind} table, whose files may hold deleted rows; {_EXPORT}"
            )


def check_live(paths: Iterable[str]) -> None:
    """Refuse files that their table has removed, or warn if that cannot be told."""
    stored = [path for path in paths if path.endswith((".parquet", ".orc", ".avro"))]
    for folder, _, name in (path.rpartition("/") for path in stored):
        if Commit.named(folder, name):
            raise InputError(
                f"{folder} holds a table of sketches, and no rows; give the folder itself, with "
                "its _specs and all else that it had"
            )
    for table in _by_table(stored, _is_hudi_or_iceberg):
        _doubt(f"{table} is a Hudi or Iceberg table, so {_EXPORT}")
    for table, its_paths in _by_table(stored, is_delta).items():
        advice = f"{table} has a {delta.LOG}, so give that folder as the input"
        if importlib.util.find_spec("deltalake") is None:
            _doubt(advice)
            continue
        live = delta.listing(table, None)
        if dead := [path for path in its_paths if path not in live.sizes]:
            raise InputError(f"{dead[0]} is no longer a part of its table; {advice}")
        if not live.is_plain:
            _doubt(advice)


def committed(sizes: Mapping[str, int]) -> dict[str, int]:
    """The files, less those that a Spark stream wrote and has not entered in its log."""
    kept = dict(sizes)
    for table, paths in _by_table(sizes, _is_spark_sink).items():
        logged = _logged_names(files.join(table, _SPARK_LOG))
        if dead := [path for path in paths if path.rpartition("/")[2] not in logged]:
            monitor.tell(f"skipped {listing(dead, 3)}, which {_SPARK_LOG} does not list")
        for path in dead:
            del kept[path]
    return kept


def _doubt(advice: str) -> None:
    monitor.warn(Notice("dead-files", "some of these files may hold deleted rows", advice))


def _is_spark_sink(folder: str) -> bool:
    return files.is_folder(files.join(folder, _SPARK_LOG))


def _is_hudi_or_iceberg(folder: str) -> bool:
    metadata = files.inside(files.join(folder, "metadata"))
    is_iceberg = any(path.endswith(".metadata.json") for path in metadata)
    return is_iceberg or files.is_folder(files.join(folder, ".hoodie"))


def _logged_names(log: str) -> set[str]:
    """Each file of the log has a version, and then a line of JSON for each data file.

    Names alone are compared, since they are unique and the table may have been moved.
    """
    names = set()
    for path in filter(_SPARK_LOG_FILE.fullmatch, files.inside(log)):
        try:
            entries = map(json.loads, files.read(path).splitlines()[1:])
            names |= {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} cannot be read as the log of a Spark stream") from None
    return names


def _by_table(paths: Iterable[str], is_table: Callable[[str], bool]) -> dict[str, list[str]]:
    """Those of the paths that lie in a table of some kind, under that table's folder."""

    @cache
    def table_at_or_above(folder: str) -> str | None:
        if not folder or folder.endswith("/"):
            return None
        try:
            if is_table(folder):
                return folder
        except PermissionError:  # a login may read an object, and not list what lies beside it
            return None
        parent, _, name = folder.rpartition("/")
        return table_at_or_above(parent) if _may_be_inside_a_table(name) else None

    tables: dict[str, list[str]] = {}
    for path in paths:
        if table := table_at_or_above(path.rpartition("/")[0]):
            tables.setdefault(table, []).append(path)
    return tables


def _may_be_inside_a_table(name: str) -> bool:
    """A partition, Delta's short random prefix, or Iceberg's folder for data."""
    return "=" in name or name.isdecimal() or len(name) <= 2 or name == "data"
