"""Files on any of Beam's file systems. Local paths do without Beam, which is slow to import."""

import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from pointsketch.pipelines.storage import stores
from pointsketch.pipelines.storage.stores import use_options as use_options
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import atomic_writer

_NETWORK_KINDS = (
    "nfs", "cifs", "smb", "ceph", "lustre", "gpfs", "afs", "9p", "virtiofs", "fuse.", "glusterfs",
)  # fmt: skip
_MOUNTS = Path("/proc/self/mounts")


def is_local(path: str) -> bool:
    return "://" not in path


def network_file_system(path: str) -> str | None:
    """The kind of file system that holds a local path, if Linux says that it is a remote one."""
    lines = _MOUNTS.read_text(errors="replace").splitlines() if _MOUNTS.exists() else []
    kinds = {place.replace(r"\040", " "): kind for _, place, kind, *_ in map(str.split, lines)}
    kind = next((kinds[str(at)] for at in Path(path).resolve().parents if str(at) in kinds), "")
    return kind if kind.startswith(_NETWORK_KINDS) else None


def from_uri(path: str) -> str:
    """A `file://` address as a path. Anything else stays as it is."""
    for prefix in "file://localhost/", "file:///":
        if path.startswith(prefix):
            return "/" + unquote(path.removeprefix(prefix))
    return path


def absolute(path: str, base: str = ".") -> str:
    """A path that means the same on a worker with another working folder."""
    path = from_uri(path)
    if not is_local(path):
        return path
    return _with_slashes(os.path.abspath(Path(base, os.path.expanduser(path))))


def _with_slashes(path: str) -> str:
    """Every path that is handed out is parted as an address is, which Windows accepts too."""
    return path.replace(os.sep, "/")


def join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}"


def is_folder(path: str) -> bool:
    if is_local(path):
        return os.path.isdir(path)
    return not glob.has_magic(path) and bool(below(path))


def match(pattern: str) -> dict[str, int]:
    """The size of each file that matches, in order of name."""
    if not is_local(pattern):
        return stores.match(pattern)
    if os.path.isfile(pattern):
        return {pattern: os.path.getsize(pattern)}
    paths = map(_with_slashes, glob.glob(pattern, recursive=True))
    return {path: os.path.getsize(path) for path in sorted(paths) if os.path.isfile(path)}


def below(folder: str) -> dict[str, int]:
    """The size of each file at any depth, hidden or not, in order of name."""
    if not is_local(folder):
        return stores.starting_with(join(folder, ""))
    paths, visited = [], set()
    for parent, children, names in os.walk(folder, onerror=_raise, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            raise InputError(f"{parent} leads to {real} a second time; remove the link")
        visited.add(real)
        children.sort()
        paths += [join(_with_slashes(parent), name) for name in names]
    return {path: os.path.getsize(path) for path in sorted(paths)}


def names_below(folder: str) -> list[str]:
    """The last part of each file's path, at any depth. Files may come and go meanwhile."""
    if not is_local(folder):
        return [path.rpartition("/")[2] for path in below(folder)]
    return [name for _, _, names in os.walk(folder, onerror=_unless_gone) for name in names]


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _raise(error: OSError) -> None:
    raise error


def inside(folder: str, start: str = "") -> list[str]:
    """The files in `folder` whose names begin with `start`, in order."""
    prefix = join(folder, start)
    if is_local(folder):
        paths = map(_with_slashes, glob.glob(glob.escape(prefix) + "*"))
        return sorted(filter(os.path.isfile, paths))
    return [path for path in stores.starting_with(prefix) if "/" not in path[len(prefix) :]]


def modified(path: str) -> float:
    """When the file was last written, in seconds since 1970."""
    return os.path.getmtime(path) if is_local(path) else stores.modified(path)


def open_binary(path: str) -> IO[bytes]:
    """The file's bytes as they are stored, seekable."""
    return open(path, "rb") if is_local(path) else stores.open_binary(path)


def open_version(path: str) -> IO[bytes]:
    """For a file that another process may replace or remove: every read is of one version.

    Raises `FileNotFoundError` if there is no such file, or later if that version has gone.
    """
    return open(path, "rb") if is_local(path) else stores.open_version(path)


def read_if_there(path: str) -> bytes | None:
    try:
        with open_version(path) as file:
            return file.read()
    except FileNotFoundError:
        return None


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
        with stores.create(path) as file:
            yield file


def write(path: str, data: bytes) -> None:
    with create(path) as file:
        file.write(data)


def delete(path: str) -> None:
    """Remove a file, if it is still there."""
    if is_local(path):
        Path(path).unlink(missing_ok=True)
    else:
        stores.delete(path)


def delete_folder(path: str) -> None:
    if is_local(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        stores.delete_below(join(path, ""))


def load_sketch(path: str) -> Sketch[Any]:
    try:
        return Sketch.from_bytes(read(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
