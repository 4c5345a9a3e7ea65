"""The guides of a table of `KMeansSketch`es, which grow as it commits.

Each key has one guide with one history, so a delete finds an insert of any earlier day. Rows and
guides hold only the names of their stages. One catalogue has the guides of all keys and says which
pack holds each stage, so many keys cost no more requests than one.

No file here is ever changed. A writer adds a catalogue that includes those it has read, and then
removes them. Writers at the same time leave several, and a reader joins these.
"""

import base64
import functools
import hashlib
import io
import json
import time
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table.state import MOST_TRIES, keeps_changing
from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import (
    fixed_part,
    from_bare_bytes,
    grew_apart,
    grow,
    shared_sections,
    to_bare_bytes,
)
from pointsketch.transforms.rows import times

_FOLDER = "_guides"

_PACK_BYTES, _HELD_PACKS = 4_000_000, 32
"""A reader takes a pack whole, and keeps about 128 MB of them."""

_FRESH_SECONDS = 10
"""How long a catalogue serves. A row by an older guide is still right, and only larger."""


@dataclass
class Catalogue:
    guides: dict[str, tuple[int, str]] = field(default_factory=dict)
    """By the digest of a key: when its guide was stored, and its bytes in base 64."""
    packs: dict[str, str] = field(default_factory=dict)
    """By the name of a stage: the file that holds it."""
    parts: set[str] = field(default_factory=set)
    """The paths that it was read from."""

    @classmethod
    def read(cls, folder: str, problem: str) -> Self:
        for _ in range(MOST_TRIES):
            found = cls()
            if all(
                found._take(path, problem) for path in files.inside(files.join(folder, _FOLDER))
            ):
                return found
        raise keeps_changing(folder)

    def _take(self, path: str, problem: str) -> bool:
        """Join a file in, if it is the problem's. Returns False if it has gone meanwhile."""
        name = path.rpartition("/")[2]
        stem, _, kind = name.rpartition(".")
        owner, _, tag = stem.rpartition("_")
        if kind == "stage":  # format 1 has a file for each stage, and for each guide
            self.packs.setdefault(stem, name)
        if owner != problem or kind not in ("guide", "json"):
            return True
        if (data := files.read_if_there(path)) is None:
            return False
        try:
            stored: Any = (
                json.loads(data) if kind == "json" else {"guides": {tag: (0, _text(data))}}
            )
            for key, (stamp, guide) in stored["guides"].items():
                self.guides[key] = max(self.guides.get(key, (0, "")), (stamp, guide))
            self.packs |= stored.get("packs", {})
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; restore it from a copy") from None
        self.parts.add(path)
        return True


class Guides:
    """Those of one problem, whose stored spec is `like`."""

    _writes: ClassVar[int] = 0
    """How many catalogues this process has written, to any table."""

    def __init__(self, folder: str, problem: str, like: Sketch[Any]) -> None:
        self.folder, self.problem, self.like = folder, problem, like
        self._held: tuple[Catalogue, int, float] | None = None
        self._grown: dict[str, str] = {}
        self._stages: dict[str, bytes] = {}
        """What `continued` has made, until it is stored."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Guides, (self.folder, self.problem, self.like)

    def of(self, key: str | None) -> Sketch[Any]:
        """An empty sketch with the key's latest guide. A new key's is that of the spec."""
        name = _digest(key)
        text = self._grown.get(name) or self._catalogue().guides.get(name, (0, ""))[1]
        return self.opened(base64.b64decode(text)) if text else self.like.empty()

    def opened(self, data: bytes) -> Sketch[Any]:
        """The sketch of a row. Raises `InputError`."""
        return from_bare_bytes(self.like, data, self._stage)

    def continued(self, key: str | None, sketch: Sketch[Any], may_fork: bool) -> bytes:
        """A row's bytes, by the key's guide, grown if need be. They open after `store`.

        If the sketch grew apart from that guide and `may_fork`, it stays as it is and its guide
        takes the other's place. Otherwise that raises `InputError`.
        """
        before = self.of(key)
        total = fixed_part(before).__iadd__(sketch)
        # Having no rows here, the key's guide would give way to one that lacks its stages.
        earlier = list(shared_sections(before))
        if grew_apart(total) or list(shared_sections(total))[: len(earlier)] != earlier:
            if not may_fork:
                raise self._second_writer()
            total = fixed_part(sketch).__iadd__(sketch)
        grow(total)
        if total.empty() != before:
            own, known = shared_sections(self.like), self._catalogue().packs
            for title, data in shared_sections(total).items():
                if title not in own and _name(title) not in known:
                    self._stages[_name(title)] = data
            self._grown[_digest(key)] = _text(_bare(total.empty()))
        return _bare(total)

    def store(self, may_fork: bool) -> None:
        """Make the grown guides the table's.

        Of two writers that grow one key's guide at once, at least one sees the other's catalogue,
        since each looks after it has written its own. Unless it `may_fork`, that one withdraws.
        """
        if not self._grown:
            return
        base = self._catalogue()
        stamp = max([times.now(), *(stamp + 1 for stamp, _ in base.guides.values())])
        guides = base.guides | {key: (stamp, text) for key, text in self._grown.items()}
        path = self._write(guides, base.packs | self._packed(self._stages))
        if not may_fork and self._has_rival(base, path):
            files.delete(path)
            raise self._second_writer()
        for part in base.parts:
            files.delete(part)
        self._grown, self._stages = {}, {}

    def forget(self, keys: Iterable[str | None]) -> None:
        base, gone = self._catalogue(), set(map(_digest, keys))
        if gone & base.guides.keys():
            self._write({k: v for k, v in base.guides.items() if k not in gone}, base.packs)
            for part in base.parts:
                files.delete(part)

    def sweep(self, sketches: Iterable[bytes]) -> None:
        """Remove the stages that no guide has, nor any of these rows, which are all that count."""
        base = self._catalogue()
        packed = {name: pack for name, pack in base.packs.items() if pack.endswith(".zip")}
        idle = set(packed)
        for source in (base64.b64decode(text) for _, text in base.guides.values()), sketches:
            for data in source if idle else ():
                idle -= set(map(_name, shared_sections(self.opened(data))))
        if spoilt := {packed[name] for name in idle}:
            moved = {n: self._stage(n) for n, p in packed.items() if p in spoilt and n not in idle}
            rest = {name: pack for name, pack in base.packs.items() if pack not in spoilt}
            self._write(base.guides, rest | self._packed(moved))
            for path in *base.parts, *map(self._path, spoilt):
                files.delete(path)

    def _has_rival(self, base: Catalogue, own: str) -> bool:
        """Whether another catalogue has a third guide for a key, neither the old one nor ours."""
        for _ in range(MOST_TRIES):
            others = Catalogue()
            paths = set(files.inside(files.join(self.folder, _FOLDER))) - base.parts - {own}
            if all(others._take(path, self.problem) for path in paths):
                return any(
                    theirs > base.guides.get(key, (0, "")) and theirs[1] != text
                    for key, text in self._grown.items()
                    if (theirs := others.guides.get(key))
                )
        return True

    def _second_writer(self) -> InputError:
        return InputError(
            f"another writer grew a guide of {self.folder} while this job ran, and later deletes "
            "could not follow both; nothing was stored, so run this job again"
        )

    def _catalogue(self, renew: bool = False) -> Catalogue:
        """It stays the same while guides that went on from it wait to be stored."""
        if self._held and not renew:
            catalogue, writes, expiry = self._held
            if self._grown or (writes == Guides._writes and time.monotonic() < expiry):
                return catalogue
        writes, catalogue = Guides._writes, Catalogue.read(self.folder, self.problem)
        if not self._grown:
            self._held = catalogue, writes, time.monotonic() + _FRESH_SECONDS
        return catalogue

    def _stage(self, title: str) -> bytes:
        """Raises `KeyError` if the table lacks it."""
        if (name := _name(title)) in self._stages:
            return self._stages[name]
        try:
            return _stages_in(self._path(self._catalogue().packs[name]))[name]
        except KeyError:  # another writer may just have stored or moved it
            return _stages_in(self._path(self._catalogue(renew=True).packs[name]))[name]

    def _packed(self, stages: Mapping[str, bytes]) -> dict[str, str]:
        """Write packs of these stages, and say which has each."""
        packs, waiting = {}, list(stages.items())
        while waiting:
            pack = f"{self.problem}_{uuid.uuid4().hex}.zip"
            with files.create(self._path(pack)) as file, zipfile.ZipFile(file, "w") as archive:
                while waiting and file.tell() < _PACK_BYTES:
                    name, data = waiting.pop()
                    archive.writestr(name, data)
                    packs[name] = pack
        return packs

    def _write(self, guides: Mapping[str, Any], packs: Mapping[str, str]) -> str:
        path = self._path(f"{self.problem}_{uuid.uuid4().hex}.json")
        files.write(path, json.dumps({"guides": guides, "packs": packs}).encode())
        Guides._writes += 1
        return path

    def _path(self, name: str) -> str:
        return files.join(self.folder, f"{_FOLDER}/{name}")


@functools.lru_cache(maxsize=_HELD_PACKS)
def _stages_in(path: str) -> dict[str, bytes]:
    """Raises `KeyError` if the file has gone."""
    if (data := files.read_if_there(path)) is None:
        raise KeyError(path)
    if path.endswith(".stage"):
        return {path.rpartition("/")[2].removesuffix(".stage"): data}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (zipfile.BadZipFile, ValueError, NotImplementedError, EOFError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a copy") from None


def _bare(sketch: Sketch[Any]) -> bytes:
    return to_bare_bytes(sketch, canonical=True, like=sketch)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _name(title: str) -> str:
    return title.rpartition(" ")[2]


def _digest(key: str | None) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]
