"""The table's specs, each stored once, as an empty sketch."""

import functools
import glob
import hashlib
from collections import defaultdict
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import state
from pointsketch.pipelines.storage.table.commits import Commit
from pointsketch.pipelines.storage.table.ranges import ALL_TIME
from pointsketch.sketches import InputError, Sketch

_FOLDER = "_specs"
"""Readers of Parquet pass over a name that starts so."""


def is_table(folder: str) -> bool:
    return not glob.has_magic(folder) and bool(files.inside(files.join(folder, _FOLDER)))


def by_problem(folder: str) -> dict[str, Sketch[Any]]:
    """Of two for one problem, as from first writers that raced, one that has rows counts."""
    names = defaultdict(list)
    for path in files.inside(files.join(folder, _FOLDER)):
        problem, _, name = path.rpartition("/")[2].removesuffix(".sketch").rpartition("_")
        if path.endswith(".sketch"):
            names[problem].append(name)
    if any(len(own) > 1 for own in names.values()):
        for row, _ in state.live_rows(Commit.all_in(folder), ALL_TIME):
            names[row.problem] = [row.spec]
    return {problem: load(folder, problem, own[0]) for problem, own in names.items()}


def chosen_problem(folder: str, problem: str | None) -> str:
    names = sorted(by_problem(folder))
    if not names:
        raise InputError(f"{folder} is no table of sketches, or is empty")
    if problem in names or (problem is None and len(names) == 1):
        return problem or names[0]
    raise InputError(f"the table holds the sketches of {', '.join(names)}; name one as the problem")


def load(folder: str, problem: str, name: str) -> Sketch[Any]:
    return _loaded(_path(folder, problem, name)).empty()


def adopt(folder: str, problem: str, like: Sketch[Any]) -> tuple[Sketch[Any], str]:
    """The table's spec, and its name. The first is stored. Raises `InputError` for another."""
    stored = by_problem(folder).get(problem)
    try:
        like.empty().__iadd__(stored or like.empty())
    except InputError as error:
        reason = str(error).removeprefix("cannot merge: ")
        raise InputError(f"{folder} holds sketches of another spec: {reason}") from None
    data = (stored or like.empty()).to_bytes()
    name = hashlib.sha256(data).hexdigest()[:16]
    if stored is None:
        files.write(_path(folder, problem, name), data)
    return stored or like.empty(), name


@functools.lru_cache(maxsize=16)
def _loaded(path: str) -> Sketch[Any]:
    """A spec's name follows from its bytes, so what is at a path never changes."""
    return files.load_sketch(path)


def _path(folder: str, problem: str, name: str) -> str:
    return files.join(folder, f"{_FOLDER}/{problem}_{name}.sketch")
