"""Every private name of Beam's that we use, and every workaround for its runners.

tests/pipelines/test_beam_internals.py fails when the target of one of them moves.
"""

import argparse
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from apache_beam.options import pipeline_options
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers
from apache_beam.runners.worker import sdk_worker

_LOCK = threading.Lock()
_RUNS: list[int] = []
"""For each job that is running locally, the value of Beam's constant before the first."""


class Options(pipeline_options.PipelineOptions):
    """Options that keep each of their views.

    Beam asks for hundreds of views while it builds a graph, and makes a parser for each one.
    Every view of one object reads and writes the same values, so one of each kind is enough.
    """

    def view_as(self, cls: type[Any]) -> Any:
        views = self.__dict__.setdefault("_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]

    def __getstate__(self) -> dict[str, Any]:
        """A copy has values of its own, so it makes its own views."""
        return {name: value for name, value in super().__getstate__().items() if name != "_views"}


@cache
def option_parser() -> argparse.ArgumentParser:
    """An argument parser that knows all of Beam's options."""
    parser: argparse.ArgumentParser = pipeline_options._BeamArgumentParser(
        allow_abbrev=False, add_help=False, exit_on_error=False
    )
    # A module that was loaded twice defines its options twice, under one name.
    groups = {str(group): group for group in pipeline_options.PipelineOptions.__subclasses__()}
    for group in groups.values():
        group._add_argparse_args(parser)
    return parser


def local_engine(streaming: bool) -> Any:
    """One of the direct runner's own engines. `DirectRunner` would first try to download Prism."""
    return BundleBasedDirectRunner() if streaming else FnApiRunner()


@contextmanager
def mended_local_engine() -> Iterator[None]:
    """For as long as a job of ours runs on a local engine; the last to end puts Beam back.

    Under multi_threading, a timer flushes the output buffer once a second without regard for a
    half-written element, which corrupts the data, and no pipeline option turns that timer off. A
    worker also prints the traceback of every failure, which reaches the launcher anyway.
    """
    with _LOCK:
        _RUNS.append(_RUNS[0] if _RUNS else worker_handlers.DATA_BUFFER_TIME_LIMIT_MS)
        worker_handlers.DATA_BUFFER_TIME_LIMIT_MS = 0
        sdk_worker.print = lambda *_, **__: None
    try:
        yield
    finally:
        with _LOCK:
            usual = _RUNS.pop()
            if not _RUNS:
                worker_handlers.DATA_BUFFER_TIME_LIMIT_MS = usual
                del sdk_worker.print


@contextmanager
def quiet_logs(level: int) -> Iterator[None]:
    """Beam logs through the root logger, so only that logger's level can quieten it."""
    root = logging.getLogger()
    before = root.level
    root.setLevel(max(level, before))
    try:
        yield
    finally:
        root.setLevel(before)
