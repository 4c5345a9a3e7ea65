"""The folder through which workers hand things back to the launcher, on a shared file system."""

import json
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

_SHARDS = 16


@dataclass(frozen=True)
class Scratch:
    folder: str
    spill: str | None
    """If the workers are on this machine, a folder on its disk for what is too large to pass."""

    @classmethod
    @contextmanager
    def open(cls, runner: Runner) -> Iterator["Scratch"]:
        base = runner.options.get("temp_location") or (
            tempfile.gettempdir() if runner.shares_disk else None
        )
        if not base:
            raise InputError(
                "give --temp_location: a folder that this machine and the workers can all reach"
            )
        folder = files.join(files.absolute(base), f"pointsketch-{uuid.uuid4().hex}")
        if files.is_local(folder) and not runner.options.get("temp_location"):
            folder = tempfile.mkdtemp(prefix="pointsketch-")
        spill = None
        if runner.local:
            spill = folder if files.is_local(folder) else tempfile.mkdtemp(prefix="pointsketch-")
        try:
            yield cls(folder, spill)
        finally:
            for used in {folder, spill or folder}:
                files.delete_folder(used)

    def put(self, kind: str, order: tuple[int, ...], lines: Any) -> None:
        """Write a part of a large output. A retry replaces the part, so none is doubled."""
        name = "-".join([kind, *(f"{number:015}" for number in order)])
        files.write(files.join(self.folder, name), "".join(f"{line}\n" for line in lines).encode())

    def lines(self, kind: str) -> Iterator[bytes]:
        """All that was written under `kind`, with the parts in order."""
        for path in files.inside(self.folder, f"{kind}-"):
            yield from files.read(path).splitlines(keepends=True)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """On a worker: pass an `InputError` to the launcher, since runners mangle exceptions."""
        try:
            yield
        except InputError as error:
            self.put("error", (uuid.uuid4().int,), [json.dumps(str(error))])
            raise

    def collect(
        self, runner: Runner, pipeline: beam.Pipeline, outputs: dict[str, beam.PCollection]
    ) -> dict[str, list[Any]]:
        """Run the pipeline, and return the elements of each output, which must fit in JSON."""
        kind = f"output{uuid.uuid4().hex}"
        tagged = [
            elements | f"Tag {name}" >> beam.Map(_tag, name) for name, elements in outputs.items()
        ]
        shards = tagged | "Outputs" >> beam.Flatten() | "Shard" >> beam.GroupByKey()
        shards | "Write" >> beam.MapTuple(lambda shard, lines: self.put(kind, (shard,), lines))
        try:
            state = runner.run(pipeline)
        except Exception:
            if errors := sorted(
                map(json.loads, self.lines("error")), key=lambda text: (len(text), text)
            ):
                raise InputError(errors[0]) from None
            raise
        if state != "DONE":
            raise InputError(f"the pipeline ended in state {state}; see the runner's log")
        if not files.inside(self.folder, f"{kind}-"):
            raise InputError(
                f"the workers' output is not in {self.folder}; "
                "--temp_location must be shared with them"
            )
        collected: dict[str, list[Any]] = {name: [] for name in outputs}
        for name, element in map(json.loads, self.lines(kind)):
            collected[name].append(element)
        return collected


def _tag(element: Any, name: str) -> tuple[int, str]:
    line = json.dumps([name, element])
    return zlib.crc32(line.encode()) % _SHARDS, line
