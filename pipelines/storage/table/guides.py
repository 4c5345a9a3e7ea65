"""The guides of a table of `KMeansSketch`es, which grow as it commits.

Each key has one guide with one history, so a delete finds an insert of any earlier day. A stage is
stored once, under a name that follows from its bytes. Rows and guides hold only those names.
"""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.sketches import Sketch
from pointsketch.sketches.toolkit import (
    fixed_part,
    from_bare_bytes,
    grew_apart,
    grow,
    shared_sections,
    to_bare_bytes,
)

_FOLDER = "_guides"


@dataclass(frozen=True, eq=False)
class Guides:
    """Those of one problem, whose stored spec is `like`."""

    folder: str
    problem: str
    like: Sketch[Any]

    def of(self, key: str | None) -> Sketch[Any]:
        """An empty sketch with the key's latest guide. A new key's is that of the spec."""
        path = self._path(key)
        return self.opened(files.read(path)) if _exists(path) else self.like.empty()

    def opened(self, data: bytes) -> Sketch[Any]:
        """The sketch of a row. Raises `InputError`."""
        return from_bare_bytes(self.like, data, functools.partial(_stage, self.folder))

    def continued(self, key: str | None, sketch: Sketch[Any]) -> Sketch[Any]:
        """The sketch by the key's guide, grown if need be. That is then stored as the key's.

        One that grew apart from it stays as it is, and its guide takes the other's place.
        """
        before = self.of(key)
        total = fixed_part(before).__iadd__(sketch)
        if grew_apart(total):
            total = fixed_part(sketch).__iadd__(sketch)
        grow(total)
        if total.empty() != before:
            known = shared_sections(before).keys() | shared_sections(self.like).keys()
            for title, data in shared_sections(total).items():
                if title not in known:
                    files.write(_stage_path(self.folder, title), data)
            files.write(self._path(key), to_bare_bytes(total.empty(), canonical=True, like=total))
        return total

    def _path(self, key: str | None) -> str:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return files.join(self.folder, f"{_FOLDER}/{self.problem}_{name}.guide")


@functools.lru_cache(maxsize=256)
def _stage(folder: str, title: str) -> bytes:
    if not _exists(path := _stage_path(folder, title)):
        raise KeyError(title)
    return files.read(path)


def _stage_path(folder: str, title: str) -> str:
    return files.join(folder, f"{_FOLDER}/{title.rpartition(' ')[2]}.stage")


def _exists(path: str) -> bool:
    return path in files.inside(*path.rsplit("/", 1))
