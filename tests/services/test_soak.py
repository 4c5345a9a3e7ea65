"""Kills, bad clocks, open transactions, drift and repeats, all at once and at random.

SOAK_CHANGES and SOAK_KILLS make it longer, and SOAK_SEED makes it another.
"""

import json
import os
import signal
import time

import numpy as np

from tests.services.kafka_server import ANY_TIMESTAMP
from tests.services.live import LiveJob, assert_each_pane_once
from tests.services.processes import PATIENCE, run, wait_until
from tests.services.pubsub_server import COMMAND
from tests.support import read_lines, write_lines

CHANGES = int(os.environ.get("SOAK_CHANGES", 200_000))
KILLS = int(os.environ.get("SOAK_KILLS", 8))
SEED = int(os.environ.get("SOAK_SEED", 0))

ROLES = "--k=3 --columns=x,y --op-column=op --id-column=id --key-column=shop".split()
LIVE = "--time-column=t --time-unit=ms --window=10s --cumulative --settle=1s --allowed-lateness=5s"
SHOPS, PARTITIONS = "ab", 4
YEAR_2100 = 4_102_444_800_000


class Traffic:
    """Inserts that drift from ±1 to 1,000 times that, and deletes of earlier ones."""

    def __init__(self, broker, random):
        self.committed, self.sent = [], 0
        self._random = random
        self._live, self._undecided, self._count = [], None, 0
        self._plain = broker.producer()
        self._other = broker.producer({"transactional.id": "soak"})
        self._other.init_transactions(PATIENCE)

    def burst(self, size):
        """Plain messages, behind a transaction that stays open until the next burst."""
        self.end_transaction()
        if self._random.random() < 0.5:
            self._other.begin_transaction()
            self._undecided = self._inserts(size // 10)
            self._send(self._other, self._undecided)
        doomed = [self._live.pop(self._random.integers(len(self._live))) for _ in self._some(size)]
        rows = [*self._inserts(size - len(doomed)), *map(self._delete_of, doomed)]
        again = self._random.integers(len(self.committed) or 1, size=len(doomed) // 5)
        repeats = [self.committed[index] for index in again]
        self._send(self._plain, [*rows, *repeats])
        self._keep(rows, len(repeats))

    def end_transaction(self):
        if self._undecided is None:
            return
        if self._random.random() < 0.5:
            self._other.commit_transaction(PATIENCE)
            self._keep(self._undecided, 0)
        else:
            self._other.abort_transaction(PATIENCE)
        self._undecided = None

    def _some(self, size):
        return range(min(size // 4, len(self._live)))

    def _keep(self, rows, repeats):
        self.committed += rows
        self.sent += len(rows) + repeats
        self._live += [row for row in rows if row["op"] == "+"]

    def _inserts(self, count):
        middle = 1000 * min(self._count / CHANGES, 1) ** 3
        points = (middle + self._random.uniform(-1, 1, (count, 2))).round(5).tolist()
        shops = self._random.choice(list(SHOPS), count).tolist()
        return [
            self._change({"x": x, "y": y, "shop": shop, "op": "+"})
            for (x, y), shop in zip(points, shops, strict=True)
        ]

    def _delete_of(self, row):
        return self._change(row | {"op": "-"})

    def _change(self, row):
        self._count += 1
        return row | {"id": self._count, "t": self._clock(1000, YEAR_2100)}

    def _clock(self, *wrong):
        """The time in milliseconds, or now and then one of these."""
        draw = int(self._random.random() * 500)
        return wrong[draw] if draw < len(wrong) else int(time.time() * 1000)

    def _send(self, producer, rows):
        at = 0
        while at < len(rows):
            now, size = int(time.time() * 1000), int(self._random.integers(1, 10))
            producer.produce(
                "soak",
                "\n".join(map(json.dumps, rows[at : at + size])),
                partition=int(self._random.integers(PARTITIONS)),
                timestamp=self._clock(-1, 1000, now + 3_300_000, YEAR_2100, now * 1000),
            )
            at += size
        assert producer.flush(PATIENCE) == 0


def test_the_last_totals_are_those_of_the_batch_job(broker, tmp_path):
    broker.create_topic("soak", PARTITIONS, ANY_TIMESTAMP)
    random = np.random.default_rng(SEED)
    traffic = Traffic(broker, random)
    words = "kmeans", f"kafka://{broker.address}/soak", *ROLES, *LIVE.split()
    files = "--checkpoint=state --save-sketch=live --output=results.jsonl --status-every=500ms"
    with LiveJob(tmp_path, *words, *files.split()) as job:
        for _ in range(KILLS):
            traffic.burst(CHANGES // KILLS)
            time.sleep(1.5 * random.random())
            assert job.is_running(), job.told()
            job.kill()
            job.start()
        traffic.end_transaction()
        wait_until(lambda: f"status: {traffic.sent:,} rows in" in job.told(), "all the rows")
        job.process.send_signal(signal.SIGTERM)
        assert job.wait() == 0

    results = read_lines(tmp_path / "results.jsonl")
    assert_each_pane_once(results)
    assert results[-1]["rows"]["rejected"] == 0
    totals = {shop: max(tmp_path.glob(f"live/kmeans_{shop}_*.sketch")) for shop in SHOPS}
    changes = write_lines(tmp_path / "changes.jsonl", traffic.committed)
    run([COMMAND, "kmeans", changes, *ROLES, "--like", totals["a"], "--save-sketch", tmp_path])
    for shop, total in totals.items():
        assert total.read_bytes() == (tmp_path / f"kmeans_{shop}.sketch").read_bytes()
    print(f"{len(traffic.committed):,} changes, {KILLS} kills, {len(results):,} results")
