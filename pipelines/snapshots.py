"""The names of sketches saved in a folder, and finding the latest of them again.

A name is `<problem>_<key>_<start>_<end>.sketch`, with the parts that do not apply left empty.
"""

import hashlib
from typing import Any
from urllib.parse import quote

from pointsketch.pipelines import files
from pointsketch.pipelines.rows import times
from pointsketch.pipelines.windows import Slot
from pointsketch.sketches import InputError, Sketch

SUFFIX = ".sketch"

_LONGEST_KEY = 100


def name_of(problem: str, slot: Slot) -> str:
    """
    >>> name_of("kmeans", ("a/b", 0, 3_600_000_000))
    'kmeans_a%2Fb_19700101T000000Z_19700101T010000Z.sketch'
    """
    key, start, end = slot
    stamps = [times.iso(at).replace("-", "").replace(":", "") for at in (start, end) if start < end]
    return "_".join([problem, _spelling(key), *stamps]).rstrip("_") + SUFFIX


def one_of_each(path: str, keyed: bool) -> list[Sketch[Any]]:
    """A sketch for each problem that has snapshots at `path`, which is a file or a folder."""
    if path in files.match(path):
        if keyed:
            raise InputError(
                "with --key-column, --start-from is the folder of each key's snapshots"
            )
        return [files.load_sketch(path)]
    found = {_parts(file): file for file in files.inside(path) if file.endswith(SUFFIX)}
    if not found:
        raise InputError(f"{path}: no such sketch, and no folder with sketches in it")
    if any(bool(parts[1]) != keyed for parts in found):
        raise InputError(f"{path}: its snapshots and this job differ in whether they have keys")
    return list(map(files.load_sketch, {parts[0]: file for parts, file in found.items()}.values()))


def latest(path: str, like: Sketch[Any], problem: str, key: str | None) -> Sketch[Any]:
    """The running total that `key` starts from, which is empty if it has no snapshot."""
    if path in files.match(path):
        return like + files.load_sketch(path)
    spelling = _spelling(key)
    candidates = files.inside(path, f"{problem}_{spelling}" if key else problem)
    mine = [
        file
        for file in candidates
        if file.endswith(SUFFIX) and _parts(file)[:2] == (problem, spelling)
    ]
    if not mine:
        return like.empty()
    return like + files.load_sketch(max(mine, key=lambda file: _parts(file)[3].removesuffix("Z")))


def _parts(path: str) -> tuple[str, ...]:
    return (*path.rpartition("/")[2].removesuffix(SUFFIX).split("_"), "", "", "")[:4]


def _spelling(key: str | None) -> str:
    """The key in characters that are safe in any file name, and hold no separator."""
    text = quote(key or "", safe="").replace("_", "%5F").replace("~", "%7E")
    if len(text) <= _LONGEST_KEY:
        return text
    return f"{text[: _LONGEST_KEY - 33]}~{hashlib.sha256(text.encode()).hexdigest()[:32]}"
