"""The command as a live job that tests can kill, and a stream to feed it."""

import json
from collections import defaultdict

import numpy as np

from tests.services.processes import PATIENCE, Server, run
from tests.services.pubsub_server import COMMAND
from tests.support import blobs, folder_bytes, write_parquet

JOB = "--k=5 --columns=x,y,z --bounds=-40:40 --op-column=op --time-column=t --window=1h".split()


class LiveJob(Server):
    """It is ready once it listens. Relative paths start at the folder."""

    def __init__(self, folder, *words, ready="listening to"):
        self._sign = ready
        self._earlier = 0
        command = [COMMAND, *map(str, words)]
        super().__init__(command, folder / "job.log", self._has_started)

    def start(self):
        self._earlier = self.told().count(self._sign) if self.log.exists() else 0
        super().start()

    def _has_started(self):
        return self.told().count(self._sign) > self._earlier

    def told(self):
        return self.log.read_text(errors="replace")

    def wait(self):
        status = self.process.wait(PATIENCE)
        assert "Traceback" not in self.told()
        return status


class Changes:
    """So many rows, shuffled over three hours. A fifth of them delete one of the others."""

    def __init__(self, count):
        random, inserts = np.random.default_rng(0), count * 4 // 5
        self.live = 2 * inserts - count
        points = blobs(inserts, 3).round(4)
        times = 1_599_998_400 + random.integers(0, 3 * 3600, inserts)
        order = random.permutation(count)
        picked = order % inserts
        self._columns = dict(zip("xyz", points[picked].T, strict=True)) | {"t": times[picked]}
        self._columns["op"] = np.where(order < inserts, "insert", "delete")

    def messages(self, size):
        """JSON Lines, with `size` rows in each message."""
        rows = zip(*(column.tolist() for column in self._columns.values()), strict=True)
        lines = [b'{"x":%r,"y":%r,"z":%r,"t":%d,"op":"%s"}' % (*r[:4], r[4].encode()) for r in rows]
        return [b"\n".join(lines[at : at + size]) for at in range(0, len(lines), size)]

    def batch_sketches(self, folder, *flags):
        """What the batch job saves for these rows, by file name."""
        rows = write_parquet(folder / "clean.parquet", **self._columns)
        run([COMMAND, "kmeans", rows, *JOB, *flags, "--save-sketch", folder / "batch"])
        assert len(folder_bytes(folder / "batch")) == 3
        return folder_bytes(folder / "batch")


def assert_each_pane_once(results):
    panes = defaultdict(list)
    for result in results:
        panes[result["key"], result["window_end"]].append(result["pane_index"])
    assert panes
    for indices in panes.values():
        assert indices == list(range(len(indices)))


def records_in(broker, topic):
    return [json.loads(message.value()) for message in broker.messages(topic)]
