"""From a file to checked batches of rows, beside the bare parser, on one core."""

import tempfile
from collections import deque
from typing import Any

import fastavro
import pyarrow as pa
import pyarrow.csv

from benchmarks.common import blobs, medians, seconds, table
from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats.detection import open_source
from pointsketch.sketches import Grid
from pointsketch.transforms.rows.decoder import decode
from pointsketch.transforms.rows.schema import Schema

NAMES = tuple(f"x{j}" for j in range(16))


def main() -> None:
    rows = pa.table(list(blobs(200_000, 16).T), NAMES)
    with tempfile.TemporaryDirectory() as folder:
        csv, avro = f"{folder}/points.csv", f"{folder}/points.avro"
        pyarrow.csv.write_csv(rows, csv)
        with open(avro, "wb") as file:
            fields = [{"name": name, "type": "double"} for name in NAMES]
            fastavro.writer(
                file, {"type": "record", "name": "Point", "fields": fields}, rows.to_pylist()
            )

        def bare_avro() -> None:
            with open(avro, "rb") as file:
                deque(fastavro.reader(file), 0)

        def bare_csv() -> None:
            pyarrow.csv.read_csv(csv, pyarrow.csv.ReadOptions(use_threads=False))

        header = ["format", "ours, M rows/s", "share of the bare parser's rate"]
        table(
            header,
            [
                ["CSV", *_compare(csv, bare_csv, len(rows))],
                ["Avro", *_compare(avro, bare_avro, len(rows))],
            ],
        )


def _compare(path: str, bare: Any, rows: int) -> list[float]:
    schema, reading, grid = Schema(NAMES), ReadingSettings(), Grid(-99, 99, columns=NAMES)

    def ours() -> None:
        source = open_source(path, reading, NAMES)
        for split in source.splits(counted=False):
            for chunk in source.read(split, schema.wanted):
                decode(chunk, schema, reading, lambda batch: grid.outside(batch.arrays["points"]))

    times = medians({"ours": lambda: seconds(ours), "bare": lambda: seconds(bare)}, 21)
    return [rows / times["ours"] / 1e6, times["bare"] / times["ours"]]
