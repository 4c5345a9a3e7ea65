"""Running a live job: its checks, and the choice of its driver."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from itertools import cycle

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.base import Feed, Opening
from pointsketch.pipelines.formats.writers import promised_by
from pointsketch.pipelines.planning import table_settings
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.outputs import check_job_outputs
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core.bounds import plan_live, with_coordinates
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.pipelines.streaming.core.registry import Registry
from pointsketch.pipelines.streaming.graph import launch
from pointsketch.pipelines.streaming.local import driver
from pointsketch.sketches import InputError


def run(job: Job, on_answer: Callable[[Answer], None] | None) -> None:
    """Run until the job is stopped. On a cluster it goes on after this process ends."""
    runner = Runner.choose(job.beam, job.runner_options, streaming=True)
    plan = plan_live(job := table_settings.adopted(job, None))
    if len(set(job.inputs)) < len(job.inputs):
        raise InputError("an address is among the inputs twice; name it once")
    feeds = [addresses.feed(address, job) for address in job.inputs]
    if runner.local:
        _check_local_files(job)
    else:
        runner = launch.prepared(runner, job)
    check_job_outputs(job, job.inputs)
    if job.schema_registry:
        Registry(job.schema_registry, job.kafka_config).check()
    for feed in feeds:
        feed.check()
        if job.checkpoint:
            feed.check_resumable()
    if job.sketch_table:
        table_settings.settle(job, [branch.name for branch in plan.branches])
    if runner.local:
        driver.run(plan, feeds, on_answer)
    else:
        launch.run(runner, _with_lengths(plan, feeds), feeds)


def _with_lengths(plan: Plan, feeds: Sequence[Feed]) -> Plan:
    """A cluster's workers must agree on an array's length, so a lone column is looked at first.

    The messages are not acknowledged, and the job reads them again.
    """
    if not plan.may_have_arrays or len(plan.schema.columns) > 1:
        return plan
    monitor.tell(f"waiting for a message, to see whether {plan.schema.columns[0]!r} is an array")
    decoder = Decoder(plan)
    with ExitStack() as stack:
        readers = [stack.enter_context(closing(feed.open(Opening()))) for feed in feeds]
        deliveries = (reader.pull(1.0) for reader in cycle(readers))
        found = next(filter(None, (decoder.coordinates_in(each.messages) for each in deliveries)))
    return with_coordinates(plan, found)


def _check_local_files(job: Job) -> None:
    for path in job.output, job.dead_letter:
        if not path or addresses.is_service(path):
            continue
        if not files.is_local(path) or promised_by(path) not in ((None, None), ("jsonl", None)):
            raise InputError(
                f"{path}: a stream writes to a topic or, on the local runner, appends to a local "
                "JSON Lines file"
            )
    if job.checkpoint and not files.is_local(job.checkpoint):
        raise InputError(f"{job.checkpoint}: a checkpoint is a file on this machine")
