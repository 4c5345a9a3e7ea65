"""The settings that a job takes from the table it writes to, and those that it leaves there."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

from pointsketch.pipelines.config import units
from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import find, fold

_LENGTHS = "window", "window_offset"

_FIXED = *_LENGTHS, "timezone", "key_column", "primary_key"
"""These decide what a row of the table stands for, so even their absence is fixed."""

_ROLES = "time_column", "op_column", "weight_column", "id_column", "position_column"
"""An input may lack such a column, as a day without deletes does, or call it something else."""

_OF_TIMES = "time_format", "time_unit"

_BLOCK_BYTES = 1_000_000


def adopted(job: Job, inputs: InputFiles | None) -> Job:
    """The job with those of its table's settings that it leaves out. A stream has no `inputs`.

    Raises `InputError` if it contradicts them.
    """
    if not (folder := job.sketch_table):
        return job
    files.use_options(job.beam)
    taken: dict[str, Any] = {}
    for problem in filter(job.stores_as, specs.names_in(folder)):
        stored = specs.settings_of(folder, problem)
        columns = preflight.column_names(job, inputs) if inputs else None
        taken |= _fixed_settings(job, stored, columns) | _roles(job, stored, columns)
        if "key_column" not in stored:
            _check_keys(job, problem)
        if inputs and (job.primary_key or "primary_key" in taken):
            _check_history(job, problem, stored.get(specs.HISTORY), inputs)
    if taken:
        words = (f"{flag(name)} {_spelt(value)}" for name, value in taken.items())
        monitor.tell(f"using the table's {' '.join(words)}")
    return job.given_also({name: _parsed(name, value) for name, value in taken.items()})


def of_job(job: Job) -> dict[str, Any]:
    """Its settings as a table stores them."""
    given = (name for name in (*_ROLES, *_OF_TIMES) if getattr(job, name))
    return {name: _stored(name, getattr(job, name)) for name in (*_FIXED, *given)}


def settle(job: Job, problems: Sequence[str], inputs: InputFiles | None = None) -> None:
    """Store the job's settings. Raises `InputError` if another job has stored others meanwhile."""
    assert job.sketch_table is not None
    settings = of_job(job)
    if job.primary_key and inputs:
        sizes = inputs.sizes.items()
        settings[specs.HISTORY] = [[size, _digest(job, inputs, at, size)] for at, size in sizes]
    for problem in problems:
        stored = specs.settings_of(job.sketch_table, problem)
        if lacking := _fixed_settings(job, stored, ()):
            raise _contradiction(job, min(lacking), stored)
        specs.settle(job.sketch_table, problem, settings, adds=job.add_to_table)


def _fixed_settings(
    job: Job, stored: Mapping[str, Any], columns: Sequence[str] | None
) -> dict[str, Any]:
    taken = {}
    for name in filter(stored.__contains__, _FIXED):
        ours, theirs = _stored(name, getattr(job, name)), stored[name]
        if getattr(job, name) is None and theirs is not None:
            taken[name] = theirs
        elif not _agree(name, ours, theirs):
            is_renamed = name == "key_column" and theirs and _lacks(columns, theirs)
            if not is_renamed:
                raise _contradiction(job, name, stored)
    return taken


def _roles(job: Job, stored: Mapping[str, Any], columns: Sequence[str] | None) -> dict[str, Any]:
    """Nothing tells what a stream's messages will hold, so it takes only what changes a count."""
    names = _ROLES if columns is not None else ("op_column", "weight_column")
    taken = {}
    for name in names:
        theirs, ours = stored.get(name), getattr(job, name)
        if not theirs or _lacks(columns, theirs) or (name == "op_column" and job.envelopes):
            continue
        if ours is None:
            taken[name] = theirs
        elif columns and not _agree(name, ours, theirs):
            raise _contradiction(job, name, stored)
    if "time_column" in taken and not job.given(*_OF_TIMES):
        taken |= {name: stored[name] for name in _OF_TIMES if name in stored}
    return taken


def _lacks(columns: Sequence[str] | None, name: str) -> bool:
    return columns is not None and find(name, columns) is None


def _check_keys(job: Job, problem: str) -> None:
    """A table of format 1, or one that a program began, does not know its key column's name."""
    assert job.sketch_table is not None
    row = specs.latest_row(job.sketch_table, problem)
    if row and (row.key is None) != (job.key_column is None):
        has, advice = ("no keys", "drop") if row.key is None else ("keys", "give")
        raise InputError(f"{job.sketch_table} has {has}; {advice} --key-column")


def _check_history(
    job: Job, problem: str, history: list[tuple[int, str]] | None, inputs: InputFiles
) -> None:
    """A sketch does not hold primary keys, so only a job that reads every change can be right."""
    assert job.sketch_table is not None
    if specs.latest_row(job.sketch_table, problem) is None:
        return
    unchanged = {_digest(job, inputs, path, size) for path, size in inputs.sizes.items()}

    def is_read_again(size: int, digest: str) -> bool:
        grown = (path for path, now in inputs.sizes.items() if now > size or path in inputs.scans)
        return digest in unchanged or any(_digest(job, inputs, p, size) == digest for p in grown)

    if job.add_to_table or not history or not all(is_read_again(*each) for each in history):
        raise InputError(
            f"with --primary-key, this job cannot know the rows that earlier jobs stored in "
            f"{job.sketch_table}, so its updates would count twice and its deletes not at all. "
            "Give it the earlier inputs too, unchanged, or first remove the table's rows with "
            "`pointsketch drop --during /`"
        )


def _digest(job: Job, inputs: InputFiles, path: str, size: int) -> str:
    """Of a file's first bytes. A Delta table's history only grows, so its name stands for it."""
    if path in inputs.scans:
        return f"{path} from {job.delta_changes_from}"
    digest = hashlib.sha256()
    with files.open_binary(path) as file:
        while size and (block := file.read(min(size, _BLOCK_BYTES))):
            digest.update(block)
            size -= len(block)
    return digest.hexdigest()[:32]


def _contradiction(job: Job, name: str, stored: Mapping[str, Any]) -> InputError:
    theirs = f"{flag(name)} {_spelt(stored[name])}" if stored[name] else f"no {flag(name)}"
    return InputError(
        f"{job.sketch_table} was made with {theirs}; leave {flag(name)} out, or begin a new table"
    )


def _agree(name: str, ours: Any, theirs: Any) -> bool:
    if name == "timezone":
        return (ours or "UTC").removeprefix("Etc/") == (theirs or "UTC").removeprefix("Etc/")
    return fold(_spelt(ours or "")) == fold(_spelt(theirs or ""))


def _stored(name: str, value: Any) -> Any:
    if name in _LENGTHS:
        return units.spelt_length(value) if value else None
    return list(value) if isinstance(value, tuple) else value


def _parsed(name: str, value: Any) -> Any:
    if name in _LENGTHS:
        return units.length(value)
    return tuple(value) if isinstance(value, list) else value


def _spelt(value: Any) -> str:
    return ",".join(value) if isinstance(value, list) else str(value)
