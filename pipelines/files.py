"""Files on any of Beam's file systems. Local paths do without Beam, which is slow to import."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.core.container import atomic_writer


def is_local(path: str) -> bool:
    return "://" not in path


def absolute(path: str, base: str = ".") -> str:
    """A path that means the same on a worker with another working folder."""
    return os.path.abspath(Path(base, os.path.expanduser(path))) if is_local(path) else path


def join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}"


def match(pattern: str) -> dict[str, int]:
    """The size of each file that matches, in order of name."""
    if not is_local(pattern):
        found = _beam().match([pattern])[0].metadata_list
        return dict(sorted((file.path, file.size_in_bytes) for file in found))
    paths = [pattern] if os.path.isfile(pattern) else glob.glob(pattern, recursive=True)
    return {path: os.path.getsize(path) for path in sorted(paths) if os.path.isfile(path)}


def inside(folder: str, start: str = "") -> list[str]:
    """The files in `folder` whose names begin with `start`, in order."""
    prefix = join(folder, start)
    return list(match((glob.escape(prefix) if is_local(folder) else prefix) + "*"))


def expand(patterns: tuple[str, ...]) -> dict[str, int]:
    """The size of every input file. Each pattern must match something, and no file twice."""
    sizes: dict[str, int] = {}
    for pattern in patterns:
        if not (found := match(pattern)):
            hint = f"; to read a folder, give '{join(pattern, '*')}'" * os.path.isdir(pattern)
            raise InputError(f"{pattern}: no such file{hint}")
        if twice := found.keys() & sizes.keys():
            raise InputError(f"{min(twice)} is among the inputs twice; name it once")
        sizes |= found
    return sizes


def open_binary(path: str) -> IO[bytes]:
    """The file's bytes as they are stored, seekable."""
    if is_local(path):
        return open(path, "rb")
    file: IO[bytes] = _beam().open(path, compression_type="uncompressed")
    return file


def read(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read()


@contextmanager
def create(path: str) -> Iterator[IO[bytes]]:
    """A file that appears, whole, when the block ends without an error."""
    if is_local(path):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_writer(path) as file:
            yield file
    else:
        draft = join(path.rpartition("/")[0], f".{uuid.uuid4().hex}.part")
        with _beam().create(draft, compression_type="uncompressed") as file:
            yield file
        _beam().rename([draft], [path])


def write(path: str, data: bytes) -> None:
    with create(path) as file:
        file.write(data)


def check_writable(path: str, folder_allowed: bool) -> None:
    """Refuse a local path at which no file could be made."""
    if os.path.isdir(path) and not folder_allowed:
        raise InputError(f"{path} is a folder; name a file")
    nearest = next(place for place in (Path(path), *Path(path).parents) if place.exists())
    if not os.access(nearest, os.W_OK) or not (nearest == Path(path) or nearest.is_dir()):
        raise InputError(f"{path} cannot be written")


def delete_folder(path: str) -> None:
    if is_local(path):
        shutil.rmtree(path, ignore_errors=True)
    elif inside(path):
        _beam().delete([join(path, "")])


def load_sketch(path: str) -> Sketch[Any]:
    try:
        return Sketch.from_bytes(read(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _beam() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems
