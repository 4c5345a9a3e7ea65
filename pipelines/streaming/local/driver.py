"""A live job on one machine: pull, commit, acknowledge, send; and how it starts and stops."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from pointsketch.pipelines.connectors.base import Feed, FeedReader, Opening
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.results import delivery
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.streaming.local.checkpoint import Checkpoint, open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.pipelines.streaming.local.gauges import LatestAnswers
from pointsketch.pipelines.streaming.local.status import Board, Status, serving_metrics
from pointsketch.transforms.rows import times

_PULL_SECONDS = 0.1


def run(plan: Plan, feeds: Sequence[Feed], on_answer: Callable[[Answer], None] | None) -> None:
    """Run until a signal comes, or the job has been idle for --until-idle."""
    job, latest = plan.job, LatestAnswers()

    def post(answer: Answer) -> None:
        latest.post(answer)
        if on_answer:
            on_answer(answer)

    with ExitStack() as stack:
        stop = stack.enter_context(_stop_on_signals())
        checkpoint = stack.enter_context(open_for_job(job.checkpoint))
        engine = Engine(plan, checkpoint, on_answer if job.metrics_port is None else post)
        board = Board(_status(engine, checkpoint), latest)
        if job.metrics_port is not None:
            stack.enter_context(serving_metrics(board, job.metrics_port))
        engine.outbox.send()
        with _reading(job, feeds, engine, checkpoint) as readers:
            _tell_start(job, board.status)
            _follow(job, readers, engine, checkpoint, board, stop)
        engine.flush()
        engine.outbox.send()
        _tell_end(job, engine, _status(engine, checkpoint))


def _follow(
    job: Job,
    readers: Sequence[tuple[FeedReader, int]],
    engine: Engine,
    checkpoint: Checkpoint,
    board: Board,
    stop: threading.Event,
) -> None:
    last_work = last_status = times.now()
    while not stop.is_set():
        found_empty_at = []
        for reader, redelivery_horizon in readers:
            pulled = reader.pull(_PULL_SECONDS / len(readers))
            engine.take(pulled, redelivery_horizon)
            reader.acknowledge(pulled.receipt)
            engine.outbox.send()
            found_empty_at.append(pulled.clock)
            if len(pulled.messages) or reader.is_waiting_for_more:
                last_work = times.now()
        board.status = _status(engine, checkpoint)
        if times.now() - last_status >= job.status_every:
            monitor.tell(str(board.status))
            last_status = times.now()
        # Only the feeds can tell that the job is idle. A stall must not pass for it.
        if job.until_idle and min(found_empty_at) - last_work >= job.until_idle:
            return


@contextmanager
def _reading(
    job: Job, feeds: Sequence[Feed], engine: Engine, checkpoint: Checkpoint
) -> Iterator[list[tuple[FeedReader, int]]]:
    """Each feed's reader, with its redelivery horizon. A stop that is not clean leaves a mark."""
    after_crash = checkpoint.fact("running", False)
    with checkpoint.transaction():
        checkpoint.set_fact("running", True)
    with ExitStack() as stack:
        readers = []
        for feed in feeds:
            opening = Opening(engine.position_of(feed.address), after_crash)
            reader = stack.enter_context(closing(feed.open(opening)))
            readers.append((reader, feed.redelivery_horizon()))
        yield readers
    if not any(reader.is_waiting_for_more for reader, _ in readers):
        with checkpoint.transaction():
            checkpoint.set_fact("running", False)


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C set the event. A second one has its usual effect."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask_to_stop(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, ask_to_stop)
    try:
        yield stop
    finally:
        restore()


def _status(engine: Engine, checkpoint: Checkpoint) -> Status:
    shards = engine.shards.values()
    return Status.of(engine.tally, shards, checkpoint.size, engine.watermark, engine.last_commit)


def _tell_start(job: Job, status: Status) -> None:
    if not job.checkpoint:
        lost = "the running totals and all" if job.cumulative else "all"
        monitor.tell(
            f"without --checkpoint, a crash loses {lost} the rows of open windows, and "
            "acknowledged messages do not come again"
        )
    elif status.read:
        monitor.tell(
            f"resuming after {status.read:,} rows, with {status.open_windows:,} windows open"
        )
    monitor.tell(f"listening to {', '.join(job.inputs)}; Ctrl-C stops")


def _tell_end(job: Job, engine: Engine, status: Status) -> None:
    delivery.tell_of_rows(engine.tally, job.dead_letter)
    monitor.tell(
        f"stopped after {status.read:,} rows, with {status.open_windows:,} windows still open; "
        "every row that was taken is in a result"
    )
