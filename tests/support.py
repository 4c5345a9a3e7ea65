"""Data, and independent answers, for several test modules."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist

from pointsketch.pipelines.runtime.monitor import as_flag
from pointsketch.sketches.toolkit import voiced

ROOT = Path(__file__).parents[1]


def blobs(count, dimension, seed=0, centers=8):
    random = np.random.default_rng(seed)
    middles = 5 * random.normal(size=(centers, dimension))
    return middles[random.integers(0, centers, count)] + random.normal(size=(count, dimension))


def spans(points, centers):
    """Each point's distance to its nearest center."""
    return cdist(points, centers).min(axis=1)


def as_flags(notices):
    """The notices in one text, as the command words them."""
    return "\n".join(f"warning: {voiced(notice, as_flag)}" for notice in notices)


def write_parquet(path, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=5000)
    return path


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def folder_bytes(folder):
    """Without the hidden draft that a killed writer may leave."""
    paths = [path for path in Path(folder).iterdir() if not path.match(".*.part")]
    return {path.name: path.read_bytes() for path in paths}


def local_pipeline(streaming=False, **options):
    from pointsketch.pipelines.runtime.runners import Runner

    return Runner(
        options | {"streaming": streaming, "save_main_session": False}, local=True
    ).pipeline()


def table_history(start=1_700_000_000):
    """Debezium envelopes over 40 seconds, and the table's rows at the end of every tenth."""
    random, table, envelopes, states = np.random.default_rng(0), {}, [], []
    for step in range(400):
        key = int(random.integers(60))
        before = table.pop(key, None)
        after = None
        if before is None or random.random() < 0.6:
            x, y = random.integers(0, 100, 2).tolist()
            after = table[key] = {"id": key, "x": x, "y": y}
        op = "c" if before is None else "u" if after else "d"
        envelope = {
            "op": op,
            "before": before,
            "after": after,
            "source": {"ts_ms": start * 1000 + step * 100},
        }
        envelopes += [{"payload": envelope} if step % 2 else envelope] + [None] * (op == "d")
        if step % 100 == 99:
            states.append([[row["x"], row["y"]] for row in table.values()])
    return envelopes, states


def haversine(places, others):
    """The (places, others) matrix of km between rows of latitude and longitude."""
    a, b = np.radians(places)[:, None], np.radians(others)[None]
    sines = np.sin((a - b) / 2) ** 2
    half_chords = sines[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * sines[..., 1]
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half_chords.clip(0, 1)))
