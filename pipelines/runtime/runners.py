"""Choosing and starting a Beam runner, without ever downloading one."""

import logging
import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import apache_beam as beam

from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.runtime.beam_internals import (
    Options,
    local_engine,
    mended_local_engine,
    option_parser,
    quiet_logs,
)
from pointsketch.sketches import InputError

_LOCAL = {"", "direct", "switchingdirect", "bundlebaseddirect", "fnapi", "testdirect"}

_INTENDED_ENDS = "DRAINED", "UPDATED", "CANCELLED"

SMALL_INPUT_BYTES = 16_000_000
"""Up to this much input, starting more workers or another pipeline costs more than it saves."""


@dataclass(frozen=True)
class Runner:
    """`options` are Beam's. `local` means one of the direct runner's own engines."""

    options: Mapping[str, Any]
    local: bool

    @classmethod
    def choose(
        cls,
        given: Mapping[str, Any],
        for_job_server: Mapping[str, Any],
        *,
        streaming: bool = False,
        input_bytes: int = 0,
    ) -> Self:
        """The runner that Beam's `given` options name. Those `for_job_server` go unchecked."""
        if unknown := given.keys() - vars(option_parser().parse_args([])).keys():
            raise InputError(f"unknown Beam option {min(unknown)!r}")
        name = _runner_name(given)
        if name == "dask":
            raise InputError(
                "DaskRunner ignores windows and all sinks but one, so its answers can be wrong; "
                "use Flink, Spark, Dataflow or Prism"
            )
        options = {"save_main_session": False, **for_job_server, **given, "streaming": streaming}
        if name in _LOCAL:
            if for_job_server:
                raise InputError("--runner-options needs a --runner with a job server")
            options.pop("runner", None)
            chosen = given.keys() & {"direct_num_workers", "direct_running_mode"}
            if input_bytes > SMALL_INPUT_BYTES and not chosen and (cores := _cores()) > 1:
                options |= {"direct_num_workers": cores, "direct_running_mode": "multi_threading"}
        return cls(options, name in _LOCAL)

    @property
    def name(self) -> str:
        """Such as "flink" or "dataflow"."""
        return _runner_name(self.options)

    @property
    def shares_disk(self) -> bool:
        """Whether the workers are known to run on this machine."""
        return self.local or str(self.options.get("environment_type")).upper() == "LOOPBACK"

    @property
    def threads(self) -> int:
        """How many workers it has in this process; 0 if they are in others."""
        if not self.local or self.options.get("direct_running_mode") == "multi_processing":
            return 0
        return int(self.options.get("direct_num_workers", 1)) or _cores()

    def pipeline(self) -> beam.Pipeline:
        options = Options.from_dictionary(dict(self.options))
        engine = local_engine(self.options["streaming"]) if self.local else None
        try:
            return beam.Pipeline(engine, options)
        except ValueError as error:
            raise InputError(f"Beam refused its options: {error}") from None

    def run(self, pipeline: beam.Pipeline) -> str:
        """Run the pipeline to its end, and return its last state."""
        # Local failures reach the launcher as exceptions, which Beam would also log in full.
        mending = mended_local_engine() if self.local else nullcontext()
        with mending, quiet_logs(logging.CRITICAL if self.local else logging.ERROR):
            return self._last_state(pipeline.run())

    def _last_state(self, submitted: Any) -> str:
        """Ctrl-C cancels a batch job, whose answers nobody would collect. A live one goes on."""
        if self.name == "dataflow":
            monitor.tell(f"Dataflow runs it as the job {submitted.job_id()}")
        try:
            return str(submitted.wait_until_finish())
        except KeyboardInterrupt:
            if self.options["streaming"]:
                monitor.tell("the job goes on; stop it on the cluster")
            elif not self.local:
                monitor.tell("cancelling the job")
                submitted.cancel()
            raise
        except Exception:  # which is how Dataflow's runner reports every end but DONE
            if self.name == "dataflow" and submitted.state in _INTENDED_ENDS:
                return str(submitted.state)
            raise


def _runner_name(options: Mapping[str, Any]) -> str:
    return str(options.get("runner") or "").rpartition(".")[2].lower().removesuffix("runner")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
