"""Choosing and starting a Beam runner, without ever downloading one."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import apache_beam as beam
from apache_beam.options import pipeline_options
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers

from pointsketch.pipelines.config.job import Job
from pointsketch.sketches import InputError

_LOCAL = {"", "direct", "switchingdirect", "bundlebaseddirect", "fnapi", "testdirect"}

SMALL_INPUT_BYTES = 16_000_000
"""Up to this much input, starting more workers or another pipeline costs more than it saves."""


@cache
def option_parser() -> Any:
    """An argument parser that knows all of Beam's options."""
    parser = pipeline_options._BeamArgumentParser(
        allow_abbrev=False, add_help=False, exit_on_error=False
    )
    for kind in {
        str(kind): kind for kind in pipeline_options.PipelineOptions.__subclasses__()
    }.values():
        kind._add_argparse_args(parser)
    return parser


@dataclass(frozen=True)
class Runner:
    """`options` are Beam's. `local` means one of the direct runner's own engines."""

    options: Mapping[str, Any]
    local: bool

    @classmethod
    def choose(cls, job: Job, input_bytes: int = 0) -> Self:
        given, known = job.beam, vars(option_parser().parse_args([]))
        if unknown := given.keys() - known.keys():
            raise InputError(f"unknown Beam option {min(unknown)!r}")
        name = str(given.get("runner") or "").rpartition(".")[2].lower().removesuffix("runner")
        if name == "dask":
            raise InputError(
                "DaskRunner ignores windows and all sinks but one, so its answers can be wrong; "
                "use Flink, Spark, Dataflow or Prism"
            )
        options = {"save_main_session": False, **job.runner_options, **given}
        options["streaming"] = job.streaming
        if name in _LOCAL:
            if job.runner_options:
                raise InputError("--runner-options needs a --runner with a job server")
            options.pop("runner", None)
            chosen = given.keys() & {"direct_num_workers", "direct_running_mode"}
            if input_bytes > SMALL_INPUT_BYTES and not chosen and (cores := _cores()) > 1:
                options |= {"direct_num_workers": cores, "direct_running_mode": "multi_threading"}
        return cls(options, name in _LOCAL)

    @property
    def shares_disk(self) -> bool:
        """Whether the workers are known to run on this machine."""
        return self.local or str(self.options.get("environment_type")).upper() == "LOOPBACK"

    def pipeline(self) -> beam.Pipeline:
        """`DirectRunner` itself would first try to download Prism, so its engines are named."""
        options = pipeline_options.PipelineOptions.from_dictionary(dict(self.options))
        # Local failures reach the launcher as exceptions, which Beam would also log in full.
        logging.getLogger().setLevel(logging.CRITICAL if self.local else logging.ERROR)
        # Under multi_threading, a timer flushes the output buffer once a second without regard for
        # a half-written element, which corrupts the data. Batch jobs have no use for that timer.
        worker_handlers.DATA_BUFFER_TIME_LIMIT_MS = 0
        engine = BundleBasedDirectRunner if self.options["streaming"] else FnApiRunner
        try:
            return beam.Pipeline(engine() if self.local else None, options)
        except ValueError as error:
            raise InputError(f"Beam refused its options: {error}") from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
