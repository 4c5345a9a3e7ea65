"""The pass over the files that comes before the plan."""

import io
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from pointsketch.pipelines.batch.read import Reader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.runtime.runners import SMALL_INPUT_BYTES
from pointsketch.pipelines.storage import files
from pointsketch.sketches.toolkit import Pilot
from pointsketch.transforms.profiling.profile import Profile, Profiler, ProfileRequest
from pointsketch.transforms.rows.batch import Batch


def profile(session: Session, request: ProfileRequest) -> Profile:
    """Repeats cannot move the bounds, and matter little to a guide, so they are not dropped."""
    reader = Reader(session, replace(request.schema, id=None))
    profiler = Profiler(request)
    if session.runner.local and session.inputs.total_bytes <= SMALL_INPUT_BYTES:
        for batch in reader.read_here():
            profiler.add(batch)
        return profiler.profile()
    pipeline = session.runner.pipeline()
    batches, _ = reader.read(pipeline, "Survey", report=False)
    folder = session.scratch.folder
    parts = batches | beam.ParDo(_ProfileBundle(request, folder))
    groups = (
        parts | beam.GroupByKey() | beam.MapTuple(lambda _, group: _merged(group, request, folder))
    )
    for packed in session.collect("taking a first look", pipeline, {"parts": groups})["parts"]:
        profiler.merge(_unpacked(packed))
    return profiler.profile()


_GROUPS = 16
"""Workers merge the bundles' profiles into at most this many, and the launcher merges those."""

_Packed = tuple[dict[str, Any], str | None]
"""A profile as plain values, and the file that holds its pilot, which can take tens of MB."""


class _ProfileBundle(beam.DoFn):
    def __init__(self, request: ProfileRequest, folder: str) -> None:
        super().__init__()
        self._request = request
        self._folder = folder

    def start_bundle(self) -> None:
        self._profiler = Profiler(self._request)

    def process(self, batch: Batch) -> None:
        self._profiler.add(batch)

    def finish_bundle(self) -> Iterator[Any]:
        found = self._profiler.profile()
        del self._profiler
        group = uuid.uuid4().int % _GROUPS
        yield GlobalWindows.windowed_value((group, _packed(found, self._folder)))


def _merged(group: Iterable[_Packed], request: ProfileRequest, folder: str) -> _Packed:
    parts = list(group)
    if len(parts) == 1:
        return parts[0]
    profiler = Profiler(request)
    for packed in parts:
        profiler.merge(_unpacked(packed))
    return _packed(profiler.profile(), folder)


def _packed(found: Profile, folder: str) -> _Packed:
    if found.pilot is None:
        return found.as_dict(), None
    path, data = files.join(folder, f"pilot-{uuid.uuid4().hex}"), io.BytesIO()
    for array in vars(found.pilot).values():
        np.save(data, array)
    files.write(path, data.getvalue())
    return found.as_dict(), path


def _unpacked(packed: _Packed) -> Profile:
    values, path = packed
    if path is None:
        return Profile.from_dict(values, None)
    data = io.BytesIO(files.read(path))
    size, *arrays = (np.load(data) for _ in fields(Pilot))
    return Profile.from_dict(values, Pilot(int(size), *arrays))
