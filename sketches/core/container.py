"""The envelope of a sketch file: signature, version, a JSON header, sections and a checksum.

The layout is in docs/format.md.
"""

import json
import os
import struct
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from pointsketch.sketches.base.errors import InputError

SIGNATURE = b"\x89PSK\r\n\x1a\n"
VERSION = 1

_PREAMBLE = struct.Struct("<8sIIQ")  # signature, version, header bytes, file bytes
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class FileParts:
    """What a file holds. `spec` is JSON text."""

    kind: str
    spec: str
    count: int
    sections: Mapping[str, bytes | memoryview]


def encode(contents: FileParts) -> bytes:
    names = sorted(name for name, section in contents.sections.items() if len(section))
    sizes = {name: len(contents.sections[name]) for name in names}
    summary = {"kind": contents.kind, "count": contents.count, "sections": sizes}
    header = f"{json.dumps(summary, separators=(',', ':'))}\n{contents.spec}".encode()
    size = _PREAMBLE.size + len(header) + sum(sizes.values()) + _CHECKSUM.size
    preamble = _PREAMBLE.pack(SIGNATURE, VERSION, len(header), size)
    parts = [preamble, header, *(contents.sections[name] for name in names)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, _CHECKSUM.pack(checksum)])


def decode(data: bytes) -> FileParts:
    if not data or not SIGNATURE.startswith(data[: len(SIGNATURE)]):
        raise InputError("not a pointsketch file")
    if len(data) < _PREAMBLE.size + _CHECKSUM.size:
        raise InputError(f"the sketch is truncated: it has only {len(data)} bytes")
    _, version, header_size, size = _PREAMBLE.unpack_from(data)
    if version > VERSION:
        raise InputError(
            f"the sketch has format version {version}, and this release reads up to {VERSION}; "
            "upgrade pointsketch"
        )
    if len(data) < size:
        raise InputError(f"the sketch is truncated: it has {len(data):,} of {size:,} bytes")
    body = memoryview(data)[: -_CHECKSUM.size]
    if len(data) > size or (zlib.crc32(body),) != _CHECKSUM.unpack_from(data, len(body)):
        raise InputError("the sketch is corrupt: its checksum does not match")
    return _parse(body[_PREAMBLE.size :], header_size)


@contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that replaces `path` in one step, so that a reader never sees a part of it."""
    target = Path(os.path.realpath(path))
    if Path(path).exists() and not Path(path).is_file():  # a device or pipe must not be replaced
        with open(path, "wb") as file:
            yield file
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _parse(body: memoryview, at: int) -> FileParts:
    try:
        first_line, spec = str(body[:at], "utf-8").split("\n")
        summary = json.loads(first_line)
    except (ValueError, RecursionError):
        summary = None
    match summary:
        case {"kind": str(kind), "count": int(count), "sections": dict(sizes)} if all(
            isinstance(size, int) and size > 0 for size in sizes.values()
        ) and at + sum(sizes.values()) == len(body):
            sections = {}
            for name, size in sizes.items():
                sections[name] = body[at : at + size]
                at += size
            return FileParts(kind, spec, count, sections)
    raise InputError("the sketch is corrupt: its header does not describe its contents")
