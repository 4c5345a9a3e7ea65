"""Starting a live job on a cluster."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

import pointsketch
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.base import Feed
from pointsketch.pipelines.connectors.outgoing import Outgoing
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core.dead_letters import letter
from pointsketch.pipelines.streaming.core.identity import fingerprints_of
from pointsketch.pipelines.streaming.graph import savepoints
from pointsketch.pipelines.streaming.graph.follow import DropRedeliveries, follow
from pointsketch.pipelines.streaming.graph.source import Read
from pointsketch.sketches import InputError

_FLINK_DEFAULTS = {
    "checkpointing_interval": 5000,
    # Without this, a splittable DoFn in Python reads nothing, while the job looks healthy.
    "finish_bundle_before_checkpointing": True,
    # With longer bundles, no result comes until the input stops. Beam spells it so.
    "max_bundle_time_mills": 100,
}
_AT_LEAST_ONCE = "streaming_mode_at_least_once"
_DATAFLOW_SWITCHES = "dataflow_service_options", "experiments"
_ONE_MACHINE = "checkpoint", "until_idle", "status_every", "metrics_port"


def prepared(runner: Runner, job: Job) -> Runner:
    """The runner with the options that exact totals need. Raises `InputError` if it cannot be."""
    if not all(map(addresses.is_service, [job.output or "", job.dead_letter or ""])):
        raise InputError("on a cluster, a stream needs topics as --output and --dead-letter")
    if extra := job.given(*_ONE_MACHINE):
        raise InputError(f"{extra[0]} is for one machine; on a cluster, the runner does that")
    if runner.name == "dataflow":
        if any(_AT_LEAST_ONCE in str(runner.options.get(name)) for name in _DATAFLOW_SWITCHES):
            raise InputError(f"{_AT_LEAST_ONCE} would count some rows twice, for good; drop it")
        return runner
    if runner.name not in ("flink", "portable"):
        raise InputError("a stream runs on one machine, on Flink or on Dataflow")
    options = _FLINK_DEFAULTS | dict(runner.options)
    if not str(options["checkpointing_interval"]).lstrip("0").isdigit():
        raise InputError(
            "a stream on Flink needs a checkpointing_interval above 0, in milliseconds"
        )
    if str(options["finish_bundle_before_checkpointing"]).lower() != "true":
        raise InputError("a stream on Flink needs finish_bundle_before_checkpointing")
    if str(options.get("checkpointing_mode", "EXACTLY_ONCE")).upper() != "EXACTLY_ONCE":
        raise InputError("a stream on Flink needs the checkpointing_mode EXACTLY_ONCE")
    return replace(runner, options=options | {"finish_bundle_before_checkpointing": True})


def run(runner: Runner, plan: Plan, feeds: Sequence[Feed]) -> None:
    """Submit the job, and wait for its end. It goes on if this process does not."""
    job = plan.job
    if savepoint := runner.options.get("savepoint_path"):
        plan = savepoints.check(str(savepoint), plan)
    if job.start_from and job.save_sketch == job.start_from:
        plan = _with_private_starts(plan, runner)
    plan.tell_of_grids()
    pipeline = graph_of(runner, plan, feeds)
    monitor.tell(
        f"following {', '.join(job.inputs)} on the cluster, where it outlives this command"
    )
    monitor.tell(f"the job has ended, in the state {runner.run(pipeline)}")


def graph_of(runner: Runner, plan: Plan, feeds: Sequence[Feed]) -> beam.Pipeline:
    job, pipeline = plan.job, runner.pipeline()
    sources = [_read(pipeline, number, feed, runner) for number, feed in enumerate(feeds)]
    messages = sources | "Messages" >> beam.Flatten()
    name = "Panes"
    if runner.name == "dataflow":
        # It refuses an --update that lacks one of the old job's steps, so this one names all that
        # must not change: the state's meaning, and the classes of the values that are under way.
        name += f" {fingerprints_of(plan)[0].hex()[:12]} {pointsketch.__version__}"
    results, rejects = follow(messages, plan, name)
    results | "Output" >> beam.ParDo(_SendResults(str(job.output), job))
    rejects | "DeadLetters" >> beam.ParDo(_SendLetters(str(job.dead_letter), job))
    return pipeline


def _with_private_starts(plan: Plan, runner: Runner) -> Plan:
    """A bundle that is tried again must not start from a snapshot that this job has saved."""
    if not (base := runner.options.get("temp_location")):
        raise InputError("to save snapshots in the --start-from folder, give --temp_location")
    return plan.with_starts_copied_to(files.join(base, f"pointsketch-start-{uuid.uuid4().hex}"))


def _read(pipeline: beam.Pipeline, number: int, feed: Feed, runner: Runner) -> beam.PCollection:
    if runner.name == "dataflow" and (native := feed.dataflow_transform()):
        return pipeline | f"Read{number}" >> native
    feed.check_resumable()
    messages = pipeline | f"Read{number}" >> Read(feed)
    if horizon := feed.redelivery_horizon():
        messages = messages | f"DropRedeliveries{number}" >> DropRedeliveries(horizon)
    # However few readers there are, every worker then decodes and sketches.
    return messages | f"Spread{number}" >> beam.Reshuffle()


class _Send(beam.DoFn):
    """Sends a bundle's messages before it ends, so that no checkpoint passes an unsent one."""

    def __init__(self, address: str, job: Job) -> None:
        super().__init__()
        self._address = address
        self._job = job

    def setup(self) -> None:
        self._topic = addresses.topic(self._address, self._job)

    def start_bundle(self) -> None:
        self._waiting: list[Any] = []

    def process(self, element: Any) -> None:
        self._waiting.append(element)


class _SendResults(_Send):
    def finish_bundle(self) -> None:
        if self._waiting:
            self._topic.send_results(self._waiting)


class _SendLetters(_Send):
    def finish_bundle(self) -> None:
        if self._waiting:
            self._topic.send(Outgoing(letter(reject, self._topic)) for reject in self._waiting)
