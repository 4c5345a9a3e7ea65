"""Time, memory and disk for --primary-key: on files, and in a live job's checkpoint."""

import gc
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import blobs, table
from pointsketch.pipelines import run
from pointsketch.pipelines.connectors.messages import Delivery, Messages
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning.plan import Plan, plan_stream
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job, sealed
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.transforms.rows import digests, live_rows

BLOCK = 250_000
DELIVERIES, DELIVERY_ROWS = 50, 10_000
WARM_UP = 70
"""So many deliveries fill the memory for recent changes, and are not timed."""

FEED = "kafka://localhost:9092/changes"
JOB = {"columns": "x,y", "bounds": "-99:99", "op_column": "op"}
PROBLEM = {"name": "kmeans", "k": 10}


def changes(keys: int) -> Iterator[pa.Table]:
    """Every key once, then an update to half of them and a delete of a tenth, in random order."""
    random = np.random.default_rng(0)
    for op, count in ("+U", keys), ("+U", keys // 2), ("-D", keys // 10):
        ids = random.permutation(keys)[:count].astype(np.int32)
        for start in range(0, count, BLOCK):
            some = ids[start : start + BLOCK]
            x, y = blobs(len(some), 2, seed=int(random.integers(2**31))).T
            yield pa.table({"id": some, "op": pa.repeat(op, len(some)), "x": x, "y": y})


def write(keys: int, path: Path) -> None:
    with pq.ParquetWriter(path, next(changes(10)).schema) as writer:
        for part in changes(keys):
            writer.write_table(part)


def on_files(keys: int, path: Path) -> tuple[float, float, str]:
    write(10, warm_up := path.with_suffix(".small"))
    run(inputs=warm_up, problem=PROBLEM, primary_key="id", **JOB)
    start = time.process_time()
    (answer,) = run(inputs=path, problem=PROBLEM, primary_key="id", **JOB)
    seconds = time.process_time() - start
    assert answer.result.count == keys - keys // 10
    return pq.read_metadata(path).num_rows / seconds, peak_megabytes(), ""


def live(keys: int, path: Path) -> tuple[float, float, str]:
    """Updates to random keys of a full checkpoint, through the engine alone, with no service."""
    gc.set_threshold(100_000)  # as the command does
    random, spent = np.random.default_rng(0), []
    with open_for_job(str(path.with_suffix(".checkpoint"))) as checkpoint:
        engine = Engine(live_plan(), checkpoint, None)
        for offset in range(WARM_UP + DELIVERIES):
            messages = updates_to(random.integers(keys, size=DELIVERY_ROWS).tolist(), offset)
            start = time.process_time()
            engine.take(Delivery(messages, 0), 0)
            spent.append(time.process_time() - start)
        assert checkpoint.number("SELECT count(*) FROM live_rows") == keys
        rate = DELIVERIES * DELIVERY_ROWS / sum(spent[WARM_UP:])
        return rate, peak_megabytes(), f"{checkpoint.size / 1e6:,.0f}"


def fill(keys: int, path: Path) -> None:
    """Give each key one row, in the table's own order, which is far quicker than a job would."""
    plan = live_plan()
    first = Decoder(plan).decode(updates_to([0], 0)).batch
    assert first is not None
    (entry,) = live_rows.apply_changes(
        live_rows.UpsertRules(plan.schema, True, 0), first, {}
    ).entries
    names = digests.of_texts([pa.array(np.arange(keys)).cast(pa.string())])
    ordered = names[np.argsort(names[:, 0].view(">u8"))].view("V16").ravel()
    with open_for_job(str(path.with_suffix(".checkpoint"))) as checkpoint:
        value = sealed(entry.value)
        for start in range(0, keys, BLOCK):
            rows = ((key, value) for key in ordered[start : start + BLOCK].tolist())
            with checkpoint.transaction():
                checkpoint.database.executemany("INSERT INTO live_rows VALUES (?, ?, NULL)", rows)


def live_plan() -> Plan:
    settings = {"inputs": [FEED], "window": "1h", "cumulative": True, "primary_key": "id"}
    return plan_stream(jobs.build(JOB | settings, [PROBLEM]))


def updates_to(ids: list[int], offset: int) -> Messages:
    rows = zip(ids, blobs(len(ids), 2, seed=offset).tolist(), strict=True)
    data = "\n".join(f'{{"id": {key}, "op": "+U", "x": {x}, "y": {y}}}' for key, (x, y) in rows)
    stamps = np.zeros(1, np.int64)
    return Messages(FEED, [f"0:{offset}"], [data.encode()], [None], [{}], stamps, stamps)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def measures(sizes: list[int]) -> Iterator[list[object]]:
    fresh_processes = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with fresh_processes:
        for keys in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "changes.parquet")
                for name, prepare, measure in ("files", write, on_files), ("live", fill, live):
                    fresh_processes.submit(prepare, keys, path).result()
                    yield [name, keys, *fresh_processes.submit(measure, keys, path).result()]


def main() -> None:
    header = ["where", "keys", "changes a CPU second", "peak MB", "checkpoint MB"]
    table(header, measures([10**6, 10**7]))
