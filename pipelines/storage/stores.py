"""Object stores and Beam's other file systems, made to behave as a disk does."""

import fnmatch
import glob
import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import IO, Any

from pointsketch.sketches import InputError

_EXTRAS = {"s3": ("s3", "boto3"), "gs": ("gcs", "google.cloud.storage")}
"""For each scheme, the extra that it needs and a module that this brings."""

_READ_BYTES = 1_000_000
_HELD_BYTES = 64_000_000

_options: dict[str, Any] = {}


def use_options(options: Mapping[str, Any]) -> None:
    """Reach the stores with these Beam options, such as `s3_endpoint_url`, from now on."""
    _options.clear()
    _options.update(options)


def match(pattern: str) -> dict[str, int]:
    """The size of each object that a name or a glob matches, in order of name."""
    if not glob.has_magic(pattern):
        with _system(pattern) as system:
            is_object = not pattern.endswith("/") and pattern.count("/") > 2
            return {pattern: system.size(pattern)} if is_object and system.exists(pattern) else {}
    found = starting_with(re.split(r"[*?[]", pattern)[0])
    if pattern in found:
        return {pattern: found[pattern]}
    parts = pattern.split("/")
    return {path: size for path, size in found.items() if _fits(path.split("/"), parts)}


def starting_with(prefix: str) -> dict[str, int]:
    """Every such object at any depth, but for the empty ones that stand for folders."""
    with _system(prefix) as system:
        (found,) = system.match([re.sub(r"(?s)[*?[].*", "", prefix) + "**"])
    sizes = sorted((file.path, file.size_in_bytes) for file in found.metadata_list)
    return {path: size for path, size in sizes if path.startswith(prefix) and path[-1] != "/"}


def modified(path: str) -> float:
    with _system(path) as system:
        return float(system.last_updated(path))


def open_binary(path: str) -> IO[bytes]:
    with _system(path) as system:
        file: IO[bytes] = system.open(path, compression_type="uncompressed")
        return file


@contextmanager
def create(path: str) -> Iterator[IO[bytes]]:
    """An upload cannot be called off, so it begins only once the block has ended well."""
    with tempfile.SpooledTemporaryFile(_HELD_BYTES) as draft:
        yield draft
        is_empty = not draft.seek(0, io.SEEK_END)
        draft.seek(0)
        with _system(path) as system, system.create(path, compression_type="uncompressed") as file:
            shutil.copyfileobj(draft, file, _READ_BYTES)
            if is_empty and path.startswith("s3://"):
                file.raw._uploader._write_to_s3(b"")  # S3 ends no upload that has no part


def delete_below(folder: str) -> None:
    if starting_with(folder):
        with _system(folder) as system:
            system.delete([folder])


def _fits(names: Sequence[str], patterns: Sequence[str]) -> bool:
    """As on a disk: `**` is any number of folders, or none, and no wildcard matches a first dot."""
    if not names or not patterns:
        return not names and not patterns
    hidden = names[0].startswith(".") and not patterns[0].startswith(".")
    if patterns[0] == "**":
        goes_on = len(names) == len(patterns) == 1 or _fits(names[1:], patterns)
        return _fits(names, patterns[1:]) or (goes_on and not hidden)
    fits = fnmatch.fnmatchcase(names[0], patterns[0]) and not hidden
    return fits and _fits(names[1:], patterns[1:])


@contextmanager
def _system(path: str) -> Iterator[Any]:
    """Beam's file system for the path. Its failures in the block name the path and the cause."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    extra, module = _EXTRAS.get(path.partition(":")[0], ("", ""))
    if extra and not _is_installed(module):
        raise InputError(f"{path} needs the extra '{extra}': pip install 'pointsketch[{extra}]'")
    try:
        system = FileSystems.get_filesystem(path)
        # On a worker, Beam has the job's options. Before a pipeline is made, it has none.
        if _options or FileSystems._pipeline_options is None:
            system = type(system)(PipelineOptions([], **_options))
        yield system
    except Exception as error:  # each store's client has errors of its own
        causes = getattr(error, "exception_details", None) or {path: error}
        raise InputError(f"{path}: {next(iter(causes.values()))}") from None


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False
