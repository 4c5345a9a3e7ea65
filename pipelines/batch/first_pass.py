"""The passes over the files that come before the plan."""

import io
import threading
import uuid
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from pointsketch.pipelines.batch.read import SplitReader
from pointsketch.pipelines.batch.session import Session
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.sketches.toolkit import Pilot, Survey
from pointsketch.transforms.rows import Batch, Schema, survey_of
from pointsketch.transforms.toolkit import Profile, Profiler, ProfileRequest


def profile(session: Session, request: ProfileRequest) -> Profile:
    """Repeats cannot move the bounds, and matter little to a guide, so they are not dropped."""
    reader = SplitReader(session, replace(request.schema, id=None))
    profiler = Profiler(request)
    for part in (_in_threads if session.runner.threads else _in_a_pipeline)(reader, request):
        profiler.merge(part)
    return profiler.profile()


def survey(session: Session, schema: Schema) -> Survey:
    """It has a session of its own, since that keeps the changes by key as it first reads them."""
    with Session.open(session.job, session.inputs) as own:
        pipeline = own.runner.pipeline()
        batches, _ = SplitReader(own, schema).read(pipeline, "Survey", report=False)
        surveys = batches | beam.Map(_survey_of, schema, own) | beam.CombineGlobally(_sum, own)
        found = own.collect(
            "learning the columns", pipeline, {"all": surveys | beam.Map(Survey.stored)}
        )
    return Survey.restored(found["all"][0])


def _survey_of(batch: Batch, schema: Schema, session: Session) -> Survey:
    with session.scratch.reporting():
        return survey_of(batch, schema)


def _sum(surveys: Iterable[Survey], session: Session) -> Survey:
    with session.scratch.reporting():
        return Survey.total(surveys)


def _in_threads(reader: SplitReader, request: ProfileRequest) -> list[Profile]:
    """A pipeline would use the same threads, and take longer to start than many a pass takes."""
    profilers: dict[int, Profiler] = {}

    def take(batches: Iterable[Batch]) -> None:
        own = profilers.setdefault(threading.get_ident(), Profiler(request))
        for batch in batches:
            own.add(batch)

    parts = reader.parts_here()
    with monitor.watch(_TASK), ThreadPoolExecutor(reader.session.runner.threads) as pool:
        list(pool.map(take, parts))  # which raises the error of the first part that has one
    return [profiler.profile() for profiler in profilers.values()]


def _in_a_pipeline(reader: SplitReader, request: ProfileRequest) -> Iterator[Profile]:
    session, folder = reader.session, reader.session.scratch.folder
    pipeline = session.runner.pipeline()
    batches, _ = reader.read(pipeline, "Profile", report=False)
    parts = batches | beam.ParDo(_ProfileSplits(request, folder))
    groups = (
        parts | beam.GroupByKey() | beam.MapTuple(lambda _, group: _merged(group, request, folder))
    )
    return map(_unpacked, session.collect(_TASK, pipeline, {"parts": groups})["parts"])


_TASK = "taking a first look"

_GROUPS = 16
"""Workers merge the bundles' profiles into at most this many, and the launcher merges those."""

_Packed = tuple[dict[str, Any], str | None]
"""A profile as plain values, and the file that holds its pilot, which can take tens of MB."""


class _ProfileSplits(beam.DoFn):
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
        # By content and not by chance, so that a stage that is tried again sends each part alike.
        group = zlib.crc32(repr(found.witnesses).encode()) % _GROUPS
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
