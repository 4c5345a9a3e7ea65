"""What the table is: for each problem its spec, as an empty sketch, and its jobs' settings."""

import functools
import glob
import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import index
from pointsketch.pipelines.storage.table.commits import Scope
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.state import View
from pointsketch.sketches import InputError, Sketch

_FOLDER = "_specs"
"""Readers of Parquet pass over a name that starts so."""

ADDS = "add_to_table"
"""The setting that says whether the table began with additions, and so may have nothing else."""

HISTORY = "changes"
"""With a primary key: the size and the digest of each input that the stored rows were made of."""


def is_table(folder: str) -> bool:
    try:
        return not glob.has_magic(folder) and bool(files.inside(files.join(folder, _FOLDER)))
    except PermissionError:  # it may be one object, which the login may read and not list
        return False


def by_problem(folder: str) -> dict[str, Sketch[Any]]:
    return {problem: load(folder, problem, name) for problem, name in names_in(folder).items()}


def names_in(folder: str) -> dict[str, str]:
    """Of two specs for one problem, as from first writers that raced, one that has rows counts."""
    names = defaultdict(list)
    for path in files.inside(files.join(folder, _FOLDER)):
        problem, _, name = path.rpartition("/")[2].removesuffix(".sketch").rpartition("_")
        if path.endswith(".sketch"):
            names[problem].append(name)
    if any(len(own) > 1 for own in names.values()):
        for row in View.of(folder, Scope()).rows:
            names[row.problem] = [row.spec]
    return {problem: own[0] for problem, own in names.items()}


def chosen_problem(folder: str, problem: str | None) -> str:
    names = sorted(names_in(folder))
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


def forget_unused(folder: str, rows: list[Row]) -> None:
    """Remove the specs that lost a race for their problem."""
    used, problems = {_path(folder, r.problem, r.spec) for r in rows}, {r.problem for r in rows}
    for path in files.inside(files.join(folder, _FOLDER)):
        problem = path.rpartition("/")[2].rpartition("_")[0]
        if path.endswith(".sketch") and problem in problems and path not in used:
            files.delete(path)


def settings_of(folder: str, problem: str) -> dict[str, Any]:
    """The settings that are fixed so far, by name. A table of format 1 has only its clock."""
    if (stored := _stored_settings(folder, problem)) is not None:
        return stored
    row = latest_row(folder, problem)
    return {"timezone": row.timezone, ADDS: False} if row else {}


def settle(folder: str, problem: str, settings: Mapping[str, Any], adds: bool = False) -> None:
    """Store these beside the settings that it has. `adds` counts only from the first writer."""
    stored = _stored_settings(folder, problem)
    found = ({ADDS: adds} | settings_of(folder, problem) if stored is None else stored) | {
        **settings
    }
    if found != stored:
        files.write(_settings_path(folder, problem), json.dumps(found, indent=1).encode() + b"\n")


def latest_row(folder: str, problem: str) -> Row | None:
    """One from the last commit that can be read."""
    for commit in sorted(index.listed(folder, Scope()), key=lambda each: each.place, reverse=True):
        with suppress(FileNotFoundError, InputError), commit.opened() as file:
            if row := next((row for row in file.rows if row.problem == problem), None):
                return row
    return None


def _stored_settings(folder: str, problem: str) -> dict[str, Any] | None:
    if (data := files.read_if_there(path := _settings_path(folder, problem))) is None:
        return None
    with suppress(ValueError):
        if isinstance(found := json.loads(data), dict):
            return found
    raise InputError(f"{path} is damaged; delete it, and give the next job all its settings")


def _settings_path(folder: str, problem: str) -> str:
    return files.join(folder, f"{_FOLDER}/{problem}.json")


@functools.lru_cache(maxsize=16)
def _loaded(path: str) -> Sketch[Any]:
    """A spec's name follows from its bytes, so what is at a path never changes."""
    return files.load_sketch(path)


def _path(folder: str, problem: str, name: str) -> str:
    return files.join(folder, f"{_FOLDER}/{problem}_{name}.sketch")
