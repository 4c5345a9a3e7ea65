"""Object stores and Beam's other file systems, made to behave as a disk does."""

import copy
import errno
import fnmatch
import glob
import io
import json
import os
import re
import shutil
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import IO, Any

from pointsketch.sketches import InputError

_BUFFER_BYTES = 1_000_000
_HELD_BYTES = 64_000_000
_FIRST_BYTES = 2_000_000
"""An object up to this size takes one request. So much comes in about the time of a second one."""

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


def open_version(path: str) -> IO[bytes]:
    with _store(path) as store:
        return store.version(path)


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


def _gone(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "no such file, or it was replaced while open", path)


class _Ranges(io.RawIOBase):
    """An object that is fetched a range at a time, by a function that keeps to one version."""

    def __init__(self, path: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        super().__init__()
        self._path, self._size, self._fetch, self._at = path, size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readall(self) -> bytes:
        return self._next(self._size)

    def readinto(self, buffer: Any) -> int:
        data = self._next(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _next(self, most: int) -> bytes:
        if (stop := min(self._at + most, self._size)) <= self._at:
            return b""
        with _store(self._path):
            data = self._fetch(self._at, stop)
        self._at += len(data)
        return data


class _Store(ABC):
    """The calls that Beam's clients for object stores share, and those that they do not."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.exists, self.size, self.last_updated = system.exists, system.size, system.last_updated

    def listing(self, prefix: str) -> list[tuple[str, int]]:
        return list(self._system.list_files(prefix))

    def reader(self, path: str) -> Any:
        return self._system.open(path, "rb", read_buffer_size=_BUFFER_BYTES)

    def delete(self, path: str) -> None:
        """It need not be there."""
        self._system.delete(path)

    @abstractmethod
    def version(self, path: str) -> IO[bytes]:
        """As `files.open_version`."""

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

    def version(self, path: str) -> IO[bytes]:
        if not self.exists(path):
            raise _gone(path)
        file: IO[bytes] = self.reader(path)
        return file

    def upload(self, path: str, source: IO[bytes]) -> None:
        draft = f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.part"
        with self._system.create(draft, compression_type="uncompressed") as file:
            shutil.copyfileobj(source, file, _BUFFER_BYTES)
        self._system.rename([draft], [path])

    def delete(self, path: str) -> None:
        if self.exists(path):
            self._system.delete([path])

    def delete_below(self, folder: str) -> None:
        self._system.delete([folder])


class _S3(_Store):
    """Beam's file system sets a client up for every call, and cannot write an empty file."""

    def __init__(self, options: Any) -> None:
        from apache_beam.io.aws.s3io import S3IO

        # A copy shares the connections, and has a download of its own.
        super().__init__(S3IO(copy.copy(_s3_client(options))))
        self._client = self._system.client.client

    def listing(self, prefix: str) -> list[tuple[str, int]]:
        """Beam's ends at an empty page, which S3 may send before the last one."""
        bucket, _, start = prefix.removeprefix("s3://").partition("/")
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=start)
        entries = (entry for page in pages for entry in page.get("Contents", ()))
        return [(f"s3://{bucket}/{entry['Key']}", entry["Size"]) for entry in entries]

    def version(self, path: str) -> IO[bytes]:
        bucket, name = path.split("/", 3)[2:]

        def get(start: int, stop: int, **condition: str) -> Any:
            span = f"bytes={start}-{stop - 1}"
            try:
                return self._client.get_object(Bucket=bucket, Key=name, Range=span, **condition)
            except self._client.exceptions.ClientError as error:
                code = error.response["Error"]["Code"]
                if code == "InvalidRange":  # the object is empty
                    return {"Body": io.BytesIO()}
                raise (
                    _gone(path) if code in ("NoSuchKey", "PreconditionFailed") else error
                ) from None

        first = get(0, _FIRST_BYTES)
        if len(data := first["Body"].read()) < _FIRST_BYTES:
            return io.BytesIO(data)
        size, tag = int(first["ContentRange"].rpartition("/")[2]), first["ETag"]
        ranges = _Ranges(path, size, lambda *span: get(*span, IfMatch=tag)["Body"].read())
        return io.BufferedReader(ranges, _BUFFER_BYTES)

    def upload(self, path: str, source: IO[bytes]) -> None:
        self._client.upload_fileobj(source, *path.split("/", 3)[2:])

    def delete_below(self, folder: str) -> None:
        for _, error in self._system.delete_tree(folder):
            if error:
                raise error


class _CloudStorage(_Store):
    """Beam's file system seeks credentials even for an emulator, or under `no_auth`."""

    def __init__(self, options: Any) -> None:
        from apache_beam.io.gcp.gcsio import GcsIO

        super().__init__(GcsIO(_gcs_client(options, os.getenv("STORAGE_EMULATOR_HOST")), options))

    def version(self, path: str) -> IO[bytes]:
        from google.api_core.exceptions import NotFound, PreconditionFailed

        if (blob := self._bucket(path).get_blob(path.split("/", 3)[3])) is None:
            raise _gone(path)
        size, generation = blob.size, blob.generation

        def fetch(start: int, stop: int) -> bytes:
            try:
                data: bytes = blob.download_as_bytes(
                    start=start, end=stop - 1, if_generation_match=generation, checksum=None
                )
            except (NotFound, PreconditionFailed):
                raise _gone(path) from None
            return data

        ranges = _Ranges(path, size, fetch)
        if size < _FIRST_BYTES:
            return io.BytesIO(ranges.readall())
        return io.BufferedReader(ranges, _BUFFER_BYTES)

    def upload(self, path: str, source: IO[bytes]) -> None:
        size = source.seek(0, os.SEEK_END)
        self._bucket(path).blob(path.split("/", 3)[3]).upload_from_file(source, True, size)

    def _bucket(self, path: str) -> Any:
        return self._system.client.bucket(path.split("/")[2])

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
    except FileNotFoundError:
        raise
    except Exception as error:  # each store's client has errors of its own
        causes = getattr(error, "exception_details", None) or {path: error}
        failure = _DeniedError if _is_denial(error) else InputError
        raise failure(f"{path}: {next(iter(causes.values()))}") from None


class _DeniedError(InputError, PermissionError):
    """The login may not do that."""


def _is_denial(error: Any) -> bool:
    """Google's errors have the status as their code, and boto's have it in their response."""
    if isinstance(response := getattr(error, "response", None), dict):
        return bool(response.get("ResponseMetadata", {}).get("HTTPStatusCode") == 403)
    return getattr(error, "code", None) in (401, 403)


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
