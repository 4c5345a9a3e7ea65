"""Object stores and Beam's other file systems, made to behave as a disk does."""

import copy
import fnmatch
import glob
import json
import os
import re
import shutil
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import IO, Any

from pointsketch.sketches import InputError

_BUFFER_BYTES = 1_000_000
_HELD_BYTES = 64_000_000

_options: Mapping[str, Any] | None = None


def use_options(options: Mapping[str, Any]) -> None:
    """Reach the stores with these Beam options, such as `s3_endpoint_url`, from now on."""
    global _options
    _options = options


def match(pattern: str) -> dict[str, int]:
    """The size of each object that a name or a glob matches, in order of name."""
    if not glob.has_magic(pattern):
        is_object = not pattern.endswith("/") and pattern.count("/") > 2
        with _store(pattern) as store:
            return {pattern: store.size(pattern)} if is_object and store.exists(pattern) else {}
    found = starting_with(re.split(r"[*?[]", pattern)[0])
    if pattern in found:
        return {pattern: found[pattern]}
    parts = pattern.split("/")
    return {path: size for path, size in found.items() if _fits(path.split("/"), parts)}


def starting_with(prefix: str) -> dict[str, int]:
    """Every such object at any depth, but for the empty ones that stand for folders."""
    with _store(prefix) as store:
        sizes = sorted(store.listing(re.split(r"[*?[]", prefix)[0]))
    return {path: size for path, size in sizes if path.startswith(prefix) and path[-1] != "/"}


def modified(path: str) -> float:
    with _store(path) as store:
        return float(store.last_updated(path))


def open_binary(path: str) -> IO[bytes]:
    with _store(path) as store:
        file: IO[bytes] = store.reader(path)
        return file


@contextmanager
def create(path: str) -> Iterator[IO[bytes]]:
    """An upload cannot be called off, so it begins only once the block has ended well."""
    with tempfile.SpooledTemporaryFile(_HELD_BYTES) as draft:
        yield draft
        draft.seek(0)
        with _store(path) as store:
            store.upload(path, draft)


def delete(path: str) -> None:
    """Remove one object, if it is there."""
    with _store(path) as store:
        if store.exists(path):
            store.delete(path)


def delete_below(folder: str) -> None:
    if starting_with(folder):
        with _store(folder) as store:
            store.delete_below(folder)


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


class _Store(ABC):
    """The calls that Beam's clients for object stores share, and two that they do not."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.exists, self.size, self.last_updated = system.exists, system.size, system.last_updated

    def listing(self, prefix: str) -> list[tuple[str, int]]:
        return list(self._system.list_files(prefix))

    def reader(self, path: str) -> Any:
        return self._system.open(path, "rb", read_buffer_size=_BUFFER_BYTES)

    def delete(self, path: str) -> None:
        self._system.delete(path)

    @abstractmethod
    def upload(self, path: str, source: IO[bytes]) -> None: ...

    @abstractmethod
    def delete_below(self, folder: str) -> None: ...


class _FileSystem(_Store):
    """Any other of Beam's file systems. On some, a file can be seen while it is written."""

    def __init__(self, path: str, options: Any) -> None:
        from apache_beam.io.filesystems import FileSystems

        super().__init__(type(FileSystems.get_filesystem(path))(options))

    def listing(self, prefix: str) -> list[tuple[str, int]]:
        (found,) = self._system.match([f"{prefix}**"])
        return [(file.path, file.size_in_bytes) for file in found.metadata_list]

    def reader(self, path: str) -> Any:
        return self._system.open(path, compression_type="uncompressed")

    def upload(self, path: str, source: IO[bytes]) -> None:
        draft = f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.part"
        with self._system.create(draft, compression_type="uncompressed") as file:
            shutil.copyfileobj(source, file, _BUFFER_BYTES)
        self._system.rename([draft], [path])

    def delete(self, path: str) -> None:
        self._system.delete([path])

    def delete_below(self, folder: str) -> None:
        self.delete(folder)


class _S3(_Store):
    """Beam's file system sets a client up for every call, and cannot write an empty file."""

    def __init__(self, options: Any) -> None:
        from apache_beam.io.aws.s3io import S3IO

        # A copy shares the connections, and has a download of its own.
        super().__init__(S3IO(copy.copy(_s3_client(options))))

    def upload(self, path: str, source: IO[bytes]) -> None:
        self._system.client.client.upload_fileobj(source, *path.split("/", 3)[2:])

    def delete_below(self, folder: str) -> None:
        for _, error in self._system.delete_tree(folder):
            if error:
                raise error


class _CloudStorage(_Store):
    """Beam's file system seeks credentials even for an emulator, or under `no_auth`."""

    def __init__(self, options: Any) -> None:
        from apache_beam.io.gcp.gcsio import GcsIO

        super().__init__(GcsIO(_gcs_client(options, os.getenv("STORAGE_EMULATOR_HOST")), options))

    def upload(self, path: str, source: IO[bytes]) -> None:
        bucket, name = path.split("/", 3)[2:]
        size = source.seek(0, os.SEEK_END)
        self._system.client.bucket(bucket).blob(name).upload_from_file(source, True, size)

    def delete_below(self, folder: str) -> None:
        for path, _ in self.listing(folder):
            self._system.delete(path)


@lru_cache(maxsize=2)
def _s3_client(options: Any) -> Any:
    from apache_beam.io.aws.clients.s3.boto3_client import Client

    return Client(options)


@lru_cache(maxsize=2)
def _gcs_client(options: Any, emulator: str | None) -> Any:
    from apache_beam.io.gcp.gcsio import create_storage_client

    return create_storage_client(options, not (emulator or options.get_all_options()["no_auth"]))


_KNOWN: dict[str, tuple[type[_Store] | None, str, str]] = {
    "s3": (_S3, "s3", "boto3"),
    "gs": (_CloudStorage, "gcs", "google.cloud.storage"),
}
"""For each scheme: its store, the extra that it needs, and a module that this brings."""


@contextmanager
def _store(path: str) -> Iterator[_Store]:
    """The store that has the path. Its failures in the block name the path and the cause."""
    scheme = path.partition(":")[0]
    kind, extra, module = _KNOWN.get(scheme, (None, "", ""))
    if extra and not _is_installed(module):
        raise InputError(f"{path} needs the extra '{extra}': pip install 'pointsketch[{extra}]'")
    try:
        yield kind(_beam_options()) if kind else _FileSystem(path, _beam_options())
    except Exception as error:  # each store's client has errors of its own
        causes = getattr(error, "exception_details", None) or {path: error}
        raise InputError(f"{path}: {next(iter(causes.values()))}") from None


def _beam_options() -> Any:
    """Those of `use_options` or, in a worker that never calls it, those of its job."""
    from apache_beam.options.value_provider import RuntimeValueProvider

    stated = RuntimeValueProvider.runtime_options if _options is None else _options
    return _parsed(json.dumps(stated or {}, default=str))


@lru_cache(maxsize=2)
def _parsed(text: str) -> Any:
    from apache_beam.options.pipeline_options import PipelineOptions

    return PipelineOptions.from_dictionary(json.loads(text))


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False
