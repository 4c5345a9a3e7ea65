"""Change feeds as their tools write them: no delete counts as an insert, and no repeat twice."""

import base64
import json
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.transforms.rows import digests
from pointsketch.transforms.rows.batch import ID, POINTS, TIME
from tests.scripts import messages_of, plan_of, sent
from tests.support import as_flags, read_lines, write_lines, write_parquet

KMEANS = "kmeans", "--k", 1
DEBEZIUM = *KMEANS, "--format", "debezium"


def decoded(records, **settings):
    plan = plan_of(
        **{"time_column": None, "time_attribute": "at", "bounds": "-2000:2000"} | settings
    )
    return Decoder(plan).decode(messages_of([sent(1, record, at="1") for record in records]))


def once(records, **settings):
    """The signed points that count, and the notes about them."""
    rows = decoded(records, **{"format": "debezium"} | settings)
    assert not rows.rejects
    batch, first = rows.batch, digests.is_first(rows.batch.arrays[ID])
    rows.tally += digests.tally_of_repeats(batch.arrays[ID][~first])
    repeats = f"dropped {rows.tally['repeated']} repeats" * bool(rows.tally["repeated"])
    signed = batch.arrays[POINTS][first, 0] * batch.weights[first]
    return signed.tolist(), repeats + as_flags(rows.tally.notices)


def test_ids_are_compared_as_written_with_their_sign(command):
    rows = [("3.1", "+", 1), ("3.10", "+", 2), ("-1", "+", 3), ("0", "+", 9), ("0", "-", 9)]
    Path("a.csv").write_text("n,op,x\n" + "".join(f"{n},{op},{x}\n" for n, op, x in rows))
    Path("b.jsonl").write_text("".join(f'{{"n":{n},"op":"{op}","x":{x}}}\n' for n, op, x in rows))
    result = command.result(*KMEANS, "a.csv", "b.jsonl", "--id-column", "n", "--op-column", "op")
    assert (result["count"], result["centers"]) == (3, [[2]])
    assert "dropped 5 repeats" in command.err


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"lsn": 1}, {"lsn": 2}),
        ({"lsn": 1, "table": "a"}, {"lsn": 1, "table": "b"}),
        ({"file": "b.1", "pos": 4, "row": 0}, {"file": "b.1", "pos": 4, "row": 1}),
        ({"change_lsn": "1:2", "event_serial_no": 1}, {"change_lsn": "1:3", "event_serial_no": 1}),
        ({"scn": "7", "rs_id": "a", "ssn": 0}, {"scn": "7", "rs_id": "a", "ssn": 1}),
        ({"ts_ms": 1000, "ord": 1}, {"ts_ms": 2000, "ord": 1}),
    ],
)
def test_an_event_that_is_sent_again_counts_once(first, second):
    def update(source, run):
        images = {"before": {"x": 1}, "after": {"x": 2}}
        return {"op": "u", **images, "ts_ms": run, "source": source | {"sequence": str(run)}}

    points, notes = once([update(source, run) for run in (1, 2) for source in (first, second)])
    assert points == [-1, 2, -1, 2]
    assert notes == "dropped 4 repeats"


def test_equal_rows_are_never_dropped_silently():
    def twice(op, source, **row):
        return once([{"op": op, "after": {"x": 5, **row}, "source": source}] * 2)

    assert twice("c", {"ts_ms": 1}, id=1) == ([5, 5], "")
    assert twice("r", {"lsn": 1}) == ([5, 5], "")
    assert twice("r", {"lsn": 1}, id=1) == ([5], "dropped 1 repeats")
    assert "could be equal rows of one bulk load" in twice("c", {"lsn": 1})[1]


def test_a_second_snapshot_gets_a_warning():
    def read(table, lsn):
        source = {"table": table, "lsn": lsn, "snapshot": "true"}
        return {"op": "r", "after": {"id": 1, "x": 5}, "source": source}

    assert not once([read("a", 1), read("b", 2)])[1]
    assert "another snapshot" in once([read("a", 1), read("a", 2)])[1]


def test_a_file_of_resent_events_has_the_tables_rows_without_its_id(command):
    events = [{"op": "c", "after": {"id": i, "x": 2 * i}, "source": {"lsn": 8}} for i in range(3)]
    result = command.result(*DEBEZIUM, write_lines("in.jsonl", events + events[1:]))
    assert (result["count"], result["centers"]) == (3, [[2]])


def encoded(number):
    return base64.b64encode(number.to_bytes(3, signed=True)).decode()


def test_decimals_and_dates_are_read_by_their_schema():
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [{"field": "x", **decimal}, {"field": "day", "name": "io.debezium.time.Date"}]
    schema = {"fields": [{"field": "after", "fields": fields}]}
    rows = [
        {"x": encoded(-123456), "y": {"scale": 3, "value": encoded(1500)}, "day": 2},
        {"x": encoded(0), "y": {"scale": -1, "value": encoded(7)}, "day": 3},
    ]
    records = [{"schema": schema, "payload": {"op": "c", "after": row}} for row in rows]
    batch = decoded(
        records, format="debezium", columns="x,y", time_column="day", time_attribute=None
    ).batch
    assert batch.arrays[POINTS].tolist() == [[-1234.56, 1.5], [0, 70]]
    assert batch.arrays[TIME].tolist() == [2 * 86_400 * 10**6, 3 * 86_400 * 10**6]


def test_an_avro_schema_tells_dates_too(command):
    day = ["null", {"type": "int", "connect.name": "io.debezium.time.Date"}]
    row = {"type": "record", "name": "Value"}
    row["fields"] = [{"name": "x", "type": "double"}, {"name": "day", "type": day}]
    parts = {"before": ["null", row], "after": ["null", "Value"], "op": "string"}
    fields = [{"name": name, "type": kind} for name, kind in parts.items()]
    with open("in.avro", "wb") as file:
        schema = {"type": "record", "name": "Envelope", "fields": fields}
        fastavro.writer(file, schema, [{"op": "c", "after": {"x": 1, "day": 19782}}])
    result = command.result(*DEBEZIUM, "in.avro", "--time-column", "day", "--window", "1d")
    assert result["window_start"] == "2024-02-29T00:00:00Z"


def test_a_decimal_with_no_schema_is_not_left_out_silently(command):
    rows = [{"price": encoded(70_000 + 999 * i), "y": i, "place": "home"} for i in range(9)]
    command(*DEBEZIUM, write_lines("in.jsonl", [{"op": "c", "after": row} for row in rows]))
    (warning,) = [line for line in command.err.splitlines() if "decimal.handling.mode" in line]
    assert "warning: column 'price'" in warning


def test_unions_and_documents_are_opened():
    union = {"shop.places.Value": {"x": {"double": 1.5}}}
    document = json.dumps({"_id": {"$oid": "ab"}, "x": {"$numberLong": "4"}})
    events = [{"op": "d", "before": union}, {"op": "c", "after": document}]
    assert once(events)[0] == [-1.5, 4]


def test_envelopes_may_be_in_parquet(command):
    events = [
        {"op": "c", "before": None, "after": {"x": 1.0}},
        {"op": "u", "before": {"x": 1.0}, "after": {"x": 4.0}},
    ]
    pq.write_table(pa.Table.from_pylist(events), "in.parquet")
    assert command.result(*DEBEZIUM, "in.parquet")["centers"] == [[4]]


def test_each_image_of_an_update_is_judged_by_itself():
    blank, filled = {"id": 1, "x": None}, {"id": 1, "x": 3}
    events = [
        {"op": "u", "before": blank, "after": filled},
        {"op": "u", "before": filled, "after": blank},
    ]
    rows = decoded(events, format="debezium")
    assert (rows.batch.weights.tolist(), len(rows.rejects)) == ([1, -1], 2)


def test_deletes_that_were_filled_with_zeros_get_a_warning():
    assert "--primary-key" in once([{"op": "d", "before": {"id": 7, "x": 0.0, "note": ""}}])[1]


MAXWELL = [
    {"type": "bootstrap-start", "data": {}},
    {"type": "bootstrap-insert", "data": {"id": 1, "x": 1, "y": 1}},
    {"type": "insert", "ts": 5, "xid": 1, "xoffset": 0, "data": {"id": 2, "x": 9, "y": 9}},
    {"type": "update", "xid": 2, "data": {"id": 3, "x": 5, "y": 1}, "old": {"id": 1, "x": 1}},
    {"type": "delete", "ts": 6, "xid": 3, "commit": True, "data": {"id": 2, "x": 9, "y": 9}},
]  # fmt: skip


@pytest.mark.parametrize("flags", [(), ("--primary-key", "id")])
def test_maxwell(command, flags):
    write_lines("in.jsonl", MAXWELL + MAXWELL[2:])
    result = command.result(*KMEANS, "in.jsonl", "--format", "maxwell", *flags)
    assert (result["count"], result["centers"]) == (1, [[5, 1]])
    assert "--format maxwell" in command.error(*KMEANS, "in.jsonl")


def test_an_iceberg_change_log(command):
    kinds = ["INSERT", "UPDATE_BEFORE", "UPDATE_AFTER"]
    write_parquet("in.parquet", x=[1.0, 1.0, 5.0], _change_type=kinds, _change_ordinal=[0, 1, 1])
    assert command.result(*KMEANS, "in.parquet")["centers"] == [[5]]


def test_tables_that_share_a_key_get_a_warning_unless_it_tells_them_apart(command):
    events = [{"op": "c", "after": {"id": 1, "x": 2}, "source": {"table": name}} for name in "ab"]
    write_lines("in.jsonl", events)
    flags = "in.jsonl", "--format", "debezium", "--primary-key"
    assert command.result(*KMEANS, *flags, "id")["count"] == 1
    assert "several tables" in command.err
    assert command.result(*KMEANS, *flags, "source.table,id")["count"] == 2
    assert "several tables" not in command.err


def test_unwrapped_debezium(command):
    changes = [("r", 1, 1), ("c", 2, 9), ("u", 1, 5), ("d", 2, None)]
    rows = [{"id": key, "x": x, "__op": op, "__lsn": n} for n, (op, key, x) in enumerate(changes)]
    write_lines("in.jsonl", reversed(rows))
    assert command.result(*KMEANS, "in.jsonl", "--primary-key", "id")["centers"] == [[5]]
    flagged = decoded([{"x": 1, "__deleted": "false"}, {"x": 1, "__deleted": "true"}])
    assert flagged.batch.weights.tolist() == [1, -1]
    assert "--primary-key" in as_flags(flagged.tally.notices)


def test_a_later_file_may_bring_the_ops(command):
    write_parquet("0.parquet", x=[1.0, 3.0])
    write_parquet("1.parquet", x=[3.0], _change_type=["delete"], _commit_version=[1])
    assert command.result(*KMEANS, "?.parquet")["centers"] == [[1]]
    assert "warning" not in command.err
    write_parquet("1.parquet", x=[3.0], op=["delete"])
    command(*KMEANS, "?.parquet", "--columns", "x")
    assert "--op-column op" in command.err


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("kind", pa.array(["I", "U"], pa.large_string())),
        ("kind", pa.array(["insert", "delete"]).dictionary_encode()),
        ("kind", pa.array([b"+", b"-"])),
        ("kind", pa.array(["c", "d"], pa.string_view())),
        ("diff", pa.array([1, -1], pa.int8())),
        ("kind", pa.array(["INSERT", "TRUNCATE"])),
        ("kind", pa.array(["UPDATE-DELETE", "UPDATE-INSERT"])),
        ("eventName", pa.array(["MODIFY", "REMOVE"])),
        ("op", pa.array(["d", "t"])),
        ("operation", pa.array([2, 4])),
        ("is_deleted", pa.array([False, True])),
        ("is_deleted", pa.array([0, 1], pa.uint8())),
        ("_peer_deleted", pa.array([0.0, 1.0])),
    ],
)
def test_unused_ops_get_a_warning_whatever_their_type(command, name, column):
    table = pa.table({"x": [1.0, 2.0], name: column})
    with pa.ipc.new_file("in.arrow", table.schema) as file:  # older Parquet writers lack views
        file.write(table)
    command("init", "in.arrow")
    assert f"--op-column {name}" in command.err


def test_unused_ops_get_a_warning_on_a_stream():
    rows = decoded([{"x": 1, "kind": "U"}, {"x": 1, "kind": "D", "city": "Ulm"}])
    assert "--op-column kind" in as_flags(rows.tally.notices)


def test_a_dead_letter_holds_the_row_as_it_came(command):
    write_lines("in.jsonl", [{"op": "c", "after": {"x": x}} for x in (1, 2, "far")])
    command(*DEBEZIUM, "in.jsonl", "--dead-letter", "bad.jsonl")
    (letter,) = read_lines("bad.jsonl")
    assert letter["record"] == {"x": "far", "source.change": "insert"}


def test_an_op_column_that_no_row_has_gets_a_warning():
    rows = decoded([{"id": 1, "x": 1}], primary_key="id", op_column="po")
    assert "--op-column" in as_flags(rows.tally.notices)
    rows.tally["with_ops"] = 1
    assert not rows.tally.notices
