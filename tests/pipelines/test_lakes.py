"""Folders, tables and containers as Spark, pandas, polars and Delta write them."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import struct
import sys
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.formats import base
from pointsketch.pipelines.formats.detection import open_source
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning import preflight
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import spool
from pointsketch.sketches import InputError, KMeansSketch
from tests.support import as_flags, write_lines, write_parquet

KMEANS = "kmeans", "--k", 1
POINTS = [[1.5, -2.0], [3.0, 40.25], [4.5, 9.0]]
TABLE = pa.table(dict(zip("xy", zip(*POINTS, strict=True), strict=True)))
CSV = b"x,y\n1.5,-2\n3,40.25\n4.5,9\n"


def looked_at(*patterns, **settings):
    """The coordinates and the first file's points, without a pipeline."""
    job = jobs.build({"inputs": patterns, **settings}, [{"name": "kmeans", "k": 1}])
    inputs = InputFiles.matching(job.inputs, job)
    monitor.begin_job()
    top = preflight.top_of(job, inputs, preflight.declared_schema(job))
    return list(top.schema.coordinates), top.points.tolist()


def write_avro(path, codec):
    fields = [{"name": name, "type": "double"} for name in "xy"]
    with open(path, "wb") as file:
        schema = {"type": "record", "name": "R", "fields": fields}
        fastavro.writer(file, schema, TABLE.to_pylist(), codec=codec)


def write_stream(path):
    with pa.ipc.new_stream(path, TABLE.schema) as writer:
        writer.write_table(TABLE)


def raw(data):
    return lambda path: Path(path).write_bytes(data)


CONTAINERS = {
    "zstd": raw(pa.compress(CSV[:9], "zstd", True) + pa.compress(CSV[9:], "zstd", True)),
    "xz": raw(lzma.compress(CSV)),
    "bzip2 -1": raw(bz2.compress(CSV, 1)),
    "avro snappy": lambda path: write_avro(path, "snappy"),
    "avro zstandard": lambda path: write_avro(path, "zstandard"),
    "feather": lambda path: pyarrow.feather.write_feather(TABLE, path),
    "arrow stream": write_stream,
    "orc": lambda path: pyarrow.orc.write_table(TABLE, path),
    "savetxt": lambda path: np.savetxt(path, POINTS),
    "savetxt with comments": lambda path: np.savetxt(
        path, POINTS, header="a, b\nx y", footer="end"
    ),
    "aligned": raw(b"    x      y \r\n  1.5  -2.00\r\n\r\n  3.0\t 40.25\r\n  4.5   9.00 \n"),
    "a header like ORC's mark": raw(b"ORCA,y" + CSV[3:]),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_is_known_by_its_content(command, kind):
    CONTAINERS[kind]("in")
    assert looked_at("in")[1] == POINTS


def test_spaces_within_one_column_do_not_part_it(command):
    Path("in").write_text("x\n1 234\n5 678\n")
    assert looked_at("in") == (["x"], [[1234], [5678]])
    Path("in").write_text("1 234\n5 678\n")
    assert "--delimiter ' '" in command.error(*KMEANS, "in")
    assert looked_at("in", delimiter=" ")[1] == [[1, 234], [5, 678]]
    Path("in").write_text("#name,x\nflat 1 b,1\nflat 2 b,2\n")
    assert looked_at("in") == (["x"], [[1], [2]])


@pytest.mark.parametrize("name", ["in.orc", "in.arrow"])
def test_splits_cover_a_file_once(command, monkeypatch, name):
    table = pa.table({"x": np.random.default_rng(0).random(9000)})
    pyarrow.orc.write_table(table, "in.orc", stripe_size=8000)
    pyarrow.feather.write_feather(table, "in.arrow", chunksize=1000)
    monkeypatch.setattr(base, "SPLIT_BYTES", 9000)
    source = open_source(name, ReadingSettings(), ())
    splits = list(source.splits(counted=True))
    chunks = [chunk for split in splits for chunk in source.read(split, None)]
    assert len(splits) > 1
    assert pa.concat_tables(chunk.table for chunk in chunks)["x"].equals(table["x"])
    assert np.concatenate([chunk.rows for chunk in chunks]).tolist() == list(range(1, 9001))


FRAME = TABLE.to_pandas()
UNREAD = {
    "numpy.save": lambda path: np.savez(path, points=POINTS),
    "pickle": raw(pickle.dumps(POINTS)),
    "lz4 -d": raw(pa.compress(CSV, "lz4", True)),
    "decompress it": raw(gzip.compress(b"PAR1")),
    "HDF5": raw(b"\x89HDF\r\n\x1a\n"),
    "not text": raw(b"\x01\x02\x03\x04\x05\0\x07"),
    "cannot be read": raw(lzma.compress(CSV * 99)[:-30]),
    'orient="records"': FRAME.to_json,
    "lines=True": lambda path: FRAME.to_json(path, orient="split", indent=1),
    "whole frame": lambda path: FRAME.to_json(path, orient="index"),
}


@pytest.mark.parametrize("advice", UNREAD)
def test_anything_else_is_named(command, advice):
    UNREAD[advice]("in.npz")
    assert advice in command.error(*KMEANS, "in.npz")


def test_standard_input_and_file_addresses(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    assert command.result(*KMEANS, "-")["count"] == 3
    spool.remove_copies()
    Path("a b.csv").write_bytes(CSV)
    assert looked_at(Path("a b.csv").absolute().as_uri())[1] == POINTS


def test_a_folder_is_read_with_its_partitions_and_without_side_files(command):
    for place, x in (
        ("year=2024/city=S%C3%A3o", 1.0),
        ("year=2025/city=Ulm", 3.0),
        ("_temporary", 9),
    ):
        Path("lake", place).mkdir(parents=True)
        write_parquet(f"lake/{place}/part-0.parquet", x=[x])
        Path("lake", place, ".part-0.parquet.crc").write_bytes(b"crc\0")
        Path("lake", place, "_SUCCESS").touch()
    results = command.results(*KMEANS, "lake", "--key-column", "city")
    assert [(r["key"], r["centers"]) for r in results] == [("São", [[1]]), ("Ulm", [[3]])]
    assert "'year' (a partition)" in command.err
    assert looked_at("lake", columns="x,year")[1] == [[1, 2024]]
    assert len(InputFiles.matching(["lake/year=*/*/*"]).paths) == 2
    assert len(InputFiles.matching(["lake/**/*.parquet"]).paths) == 2
    assert len(InputFiles.matching(["lake/_temporary/*.parquet"]).paths) == 1
    assert "inside the input" in command.error(*KMEANS, "lake", "--output", "lake/out.jsonl")


@pytest.mark.parametrize("mark", [".hoodie/table", "metadata/v1.metadata.json", "a/_delta_log/0"])
def test_a_folder_that_may_hold_dead_files_is_refused(command, mark):
    Path("lake", mark).parent.mkdir(parents=True)
    Path("lake", mark).touch()
    write_parquet("lake/part.parquet", x=[1.0])
    assert " table" in command.error(*KMEANS, "lake")


@pytest.mark.parametrize("mark", [".hoodie/table", "metadata/v1.metadata.json"])
def test_a_file_from_inside_such_a_table_gets_a_warning(command, told, mark):
    for path in Path("lake", mark), Path("lake/data/day=1/part.parquet"):
        path.parent.mkdir(parents=True)
        path.touch()
    InputFiles.matching(["lake/data/*/*.parquet"])
    assert "may hold deleted rows" in command.capsys.readouterr().err
    InputFiles.matching([write_parquet("exported.parquet", x=[1.0])])
    assert told == ["dead-files"]


@pytest.mark.parametrize("pattern", ["sink", "sink/day=1", "sink/*/*.parquet"])
def test_only_what_a_spark_stream_has_committed_is_read(command, pattern):
    for folder in "sink/_spark_metadata", "sink/day=1":
        Path(folder).mkdir(parents=True)
    for name, x in ("a b", 1.0), ("c", 3.0), ("retried", 3.0):
        write_parquet(f"sink/day=1/{name}.parquet", x=[x])
    for log, name in ("9.compact", "a%20b"), ("10", "c"):
        entry = f'{{"path":"s3://moved/day=1/{name}.parquet","action":"add"}}'
        Path("sink/_spark_metadata", log).write_text(f"v1\n{entry}")
    assert command.result(*KMEANS, pattern)["centers"] == [[2]]
    assert "retried.parquet, which _spark_metadata does not list" in command.err


@pytest.fixture
def table(command):
    """Versions 0 to 3: three rows, an update, a delete and an insert."""
    rows = pa.table({"id": [1, 2, 3], "x": [1.0, 2.0, 6.0], "city": ["a b", "a b", "c%"]})
    feed = {"delta.enableChangeDataFeed": "true"}
    write_deltalake("t", rows, partition_by="city", configuration=feed)
    DeltaTable("t").update({"x": "11.0"}, predicate="id = 1")
    DeltaTable("t").delete("id = 2")
    write_deltalake("t", pa.table({"id": [4], "x": [4.0], "city": ["c%"]}), mode="append")
    return "t"


def test_a_delta_table_its_versions_and_its_changes(command, table):
    def centers(*flags):
        return [result["centers"] for result in command.results(*KMEANS, table, *flags)]

    assert centers("--key-column", "city") == [[[11]], [[5]]]
    assert centers("--delta-version", 0) == [[[3]]]
    assert centers("--delta-changes-from", 0, "--delta-version", 2) == [[[8.5]]]
    assert centers("--delta-changes-from", 1, "--primary-key", "id") == [[[7.5]]]
    assert "its last is 3" in command.error(*KMEANS, table, "--delta-changes-from", 9)
    assert "_delta_log" in command.error(*KMEANS, "t/city=*/*.parquet")


def test_a_partition_is_no_coordinate_of_a_change_feed_either(command):
    feed = {"delta.enableChangeDataFeed": "true"}
    write_deltalake(
        "t", pa.table({"x": [1.5], "year": [2024]}), partition_by="year", configuration=feed
    )
    assert looked_at("t", delta_changes_from=0) == looked_at("t") == (["x"], [[1.5]])


def test_a_delta_table_whose_files_do_not_tell_its_rows_is_scanned(command):
    write_deltalake("t", TABLE, configuration={"delta.enableDeletionVectors": "true"})
    assert InputFiles.matching(["t"]).scans
    assert looked_at("t")[1] == POINTS


def test_without_deltalake_the_extra_is_named(command, table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "[delta]" in command.error(*KMEANS, table)
    InputFiles.matching(["t/city=*/*.parquet"])
    assert "may hold deleted rows" in command.capsys.readouterr().err


def test_what_is_no_coordinate_is_left_out_with_the_reason(command):
    others = {
        "userId": ([7, 8, 9], "an id"),
        "order_id": ([7, 7, 9], "an id"),
        "created": ([1_700_000_000] * 3, "epoch times"),
        "seen": ([1_700_000_000_000] * 3, "epoch times"),
        "north": ([True, False, True], "true or false"),
        "size": (pd.Categorical(["S", "M", "S"]), "a category"),
        "grade": (pd.Categorical([10, 20, 10]), "a category"),
        "customer": ([5, 3, 4], "an index"),
    }
    kept = {"paid": [1, 2, 3], "people": [1_400_000_000] * 3, "index": [0.5, 0.7, 0.1]}
    frame = pd.DataFrame(kept | {name: values for name, (values, _) in others.items()})
    frame.set_index("customer").to_parquet("in.parquet")
    assert looked_at("in.parquet")[0] == list(kept)
    told = command.capsys.readouterr().err
    assert all(f"{name!r} ({reason})" in told for name, (_, reason) in others.items())
    assert looked_at("in.parquet", columns="customer,userId")[1][0] == [5, 7]


def test_an_id_is_kept_if_it_is_all_there_is(command):
    assert looked_at(write_parquet("in.parquet", user_id=[1, 2]))[0] == ["user_id"]


def test_a_field_called_source_is_data_outside_an_envelope(command):
    write_lines("in.jsonl", [{"source": {"x": 1}, "target": {"x": 2}}])
    assert looked_at("in.jsonl")[0] == ["source.x", "target.x"]


def test_tensors_and_spark_vectors(command):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(8.0).reshape(2, 2, 2))
    assert looked_at(write_parquet("in.parquet", v=tensors))[1] == [[0, 1, 2, 3], [4, 5, 6, 7]]
    vectors = [
        {"type": 0, "size": 3, "indices": [0, 2], "values": [1.0, 2.0]},
        {"type": 0, "size": 3, "indices": [3], "values": [9.0]},
        None,
        {"type": 1, "size": None, "indices": None, "values": [4.0, 5.0, 6.0]},
        {"type": 0, "size": 3, "indices": [], "values": []},
    ]
    for path in (
        write_parquet("in.parquet", v=vectors),
        write_lines("in.jsonl", [{"v": v} for v in vectors]),
    ):
        assert looked_at(path) == (["v[0]", "v[1]", "v[2]"], [[1, 0, 2], [4, 5, 6], [0, 0, 0]])
    assert command.result(*KMEANS, "in.parquet", "--dead-letter", "bad.jsonl")["count"] == 3


def test_a_far_spark_timestamp_does_not_wrap_around(command):
    times = pa.array(np.array(["9999-12-31"], "M8[us]"))
    table = pa.table({"t": times, "x": [1.0]})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert "9999" in command.error(*KMEANS, "in.parquet", "--time-column", "t", "--window", "1d")


def test_every_file_and_every_row_is_checked_against_the_first(command, monkeypatch):
    np.save("a.npy", np.ones((2, 2)))
    np.save("b.npy", np.ones((2, 3)))
    assert "b.npy: its rows are wider" in command.error(*KMEANS, "?.npy")
    monkeypatch.setattr(base, "CHUNK_BYTES", 100)
    command(*KMEANS, write_lines("in.jsonl", [{"x": 1}] * 50 + [{"x": 1, "y": 2, "note": "n"}]))
    assert "warning: left out 'y', which the top of the input lacks" in command.err


def test_a_version_needs_a_delta_table(command):
    with pytest.raises(InputError, match="needs the folder of a Delta table"):
        looked_at(write_parquet("in.parquet", x=[1.0]), delta_version=1)


def test_the_warning_about_scale_stays_short():
    points = np.random.default_rng(0).normal(size=(50, 256)) * [1e4, *[1] * 255]
    sketch = KMeansSketch(1)
    sketch.insert(points)
    warning = as_flags(sketch.kmeans(1).advice)
    assert len(warning) < 250
    assert warning.index("--columns") < warning.index("--scale")


def test_the_columns_with_which_delta_tracks_rows_are_no_coordinates(command):
    write_deltalake("tracked", pa.table({"x": [1.0, 3.0]}))
    (data,), (log,) = Path("tracked").glob("*.parquet"), Path("tracked").glob("_delta_log/*.json")
    write_parquet(data, x=[1.0, 3.0], hidden_a=[70.5, 90.5])
    setting = '"configuration":{"delta.rowTracking.materializedRowIdColumnName":"hidden_a"}'
    log.write_text(log.read_text().replace('"configuration":{}', setting))
    assert command.result("kmeans", "tracked", "--k=1")["centers"] == [[2]]


def test_geoparquets_bounding_box_is_no_part_of_the_point(command):
    places = [(10.0, 50.0), (13.0, 54.0)]
    covering = {side: ["bbox", side] for side in ("xmin", "ymin", "xmax", "ymax")}
    geo = {"columns": {"geometry": {"encoding": "WKB", "covering": {"bbox": covering}}}}
    columns = {
        "geometry": [struct.pack("<BIdd", 1, 1, *place) for place in places],
        "bbox": [dict(zip(covering, place * 2, strict=True)) for place in places],
    }
    pq.write_table(pa.table(columns, metadata={"geo": json.dumps(geo)}), "places.parquet")
    result = command.result("kmeans", "places.parquet", "--k=1")
    assert result["columns"] == ["geometry.x", "geometry.y"]
    assert result["estimate"] == pytest.approx(12.5, rel=1e-3)
