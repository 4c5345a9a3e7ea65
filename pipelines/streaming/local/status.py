"""What an operator sees of a job on one machine: a status line, metrics, and `inspect`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.streaming.core.identity import specs_of
from pointsketch.pipelines.streaming.core.shard import Shard
from pointsketch.pipelines.streaming.local.checkpoint import open_to_look
from pointsketch.pipelines.streaming.local.gauges import LatestAnswers
from pointsketch.pipelines.streaming.local.table import LiveTable
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Tally, times
from pointsketch.transforms.rows.times import SECOND


@dataclass(frozen=True)
class Status:
    """The counts are since the checkpoint was made. The times are moments, in microseconds."""

    read: int
    rejected: int
    repeated: int
    open_windows: int
    state_bytes: int
    watermark: int
    last_commit: int

    @classmethod
    def of(cls, tally: Tally, shards: Iterable[Shard], size: int, watermark: int, at: int) -> Self:
        windows = sum(len(state.schedule.windows) for s in shards for state in s.keys.values())
        counts = [tally[name] for name in ("read", "rejected", "repeated")]
        return cls(counts[0], counts[1], counts[2], windows, size, watermark, at)

    @property
    def lag_seconds(self) -> float | None:
        """How far the watermark is behind the wall clock, once there is one."""
        return (times.now() - self.watermark) / SECOND if self.watermark > 0 else None

    @property
    def commit_age_seconds(self) -> float:
        return (times.now() - self.last_commit) / SECOND

    def __str__(self) -> str:
        lag = "unknown" if self.lag_seconds is None else f"{self.lag_seconds:,.0f} s"
        return (
            f"status: {self.read:,} rows in, {self.rejected:,} rejected, {self.repeated:,} "
            f"repeated; lag {lag}; {self.open_windows:,} open windows; state "
            f"{self.state_bytes / 1e6:,.1f} MB; last commit {self.commit_age_seconds:,.0f} s ago"
        )


@dataclass(eq=False)
class Board:
    """The latest status, which the driver posts and the metrics' thread reads."""

    status: Status
    answers: LatestAnswers

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        now = self.status
        yield CounterMetricFamily("pointsketch_rows_read", "Rows in", now.read)
        yield CounterMetricFamily("pointsketch_rows_rejected", "Bad or too late", now.rejected)
        yield CounterMetricFamily("pointsketch_rows_repeated", "Repeats dropped", now.repeated)
        gauges = [
            ("lag_seconds", "How far the watermark is behind", now.lag_seconds),
            ("open_windows", "Windows of all keys that have not closed", now.open_windows),
            ("state_bytes", "The size of the stored state", now.state_bytes),
            ("last_commit_age_seconds", "Time since the last commit", now.commit_age_seconds),
        ]
        for name, meaning, value in gauges:
            if value is not None:
                yield GaugeMetricFamily(f"pointsketch_{name}", meaning, value)
        yield from self.answers.collect()


@contextmanager
def serving_metrics(board: Board, port: int) -> Iterator[None]:
    from prometheus_client import CollectorRegistry, start_http_server

    registry = CollectorRegistry()
    registry.register(board)  # type: ignore[arg-type, unused-ignore]
    try:
        server, _ = start_http_server(port, "127.0.0.1", registry)
    except OSError as error:
        raise InputError(f"--metrics-port {port}: {error.strerror}") from None
    monitor.tell(f"metrics are at http://127.0.0.1:{server.server_port}/metrics")
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def describe(path: str) -> dict[str, Any]:
    """A checkpoint's contents in brief, as plain values."""
    with open_to_look(path) as checkpoint:
        job = checkpoint.fact("job", {"settings": {}, "specs": []})
        shards = checkpoint.shards().values()
        committed = checkpoint.fact("committed", 0)
        watermark = min(checkpoint.fact("watermarks", {}).values(), default=0)
        status = Status.of(
            Tally.restored(checkpoint.fact("tally", {})),
            shards,
            checkpoint.size,
            watermark,
            committed,
        )
        return {
            "path": path,
            "kind": "checkpoint",
            "format_version": checkpoint.number("PRAGMA user_version"),
            "state_bytes": status.state_bytes,
            "settings": job["settings"],
            "sketches": [spec.kind for spec in specs_of(job)],
            "rows_read": status.read,
            "rows_rejected": status.rejected,
            "rows_repeated": status.repeated,
            "keys": sum(len(shard.keys) for shard in shards),
            "open_windows": status.open_windows,
            "ids": checkpoint.number("SELECT count(*) FROM ids"),
            "primary_keys": len(LiveTable(checkpoint.database)),
            "unsent": checkpoint.number("SELECT count(*) FROM outbox"),
            "positions": checkpoint.fact("positions", {}),
            "watermark": times.iso(watermark) if watermark > 0 else None,
            "last_commit": times.iso(committed) if committed else None,
        }
