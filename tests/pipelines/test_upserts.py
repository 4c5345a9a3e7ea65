"""--primary-key: the sketch is that of the table, however its changes come."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsketch.pipelines.batch import read, spill
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.pipelines.streaming.local import table
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import Sketch
from pointsketch.transforms.rows import digests, live_rows, unchanged
from pointsketch.transforms.rows.batch import ITEMS, KEY, POINTS, TIME
from tests.scripts import deliver, messages_of, plan_of, play, row, sent
from tests.support import read_lines, table_history, write_lines, write_parquet

KMEANS = "kmeans", "--k", 1, "--primary-key", "id"


def sketch_of(like, points):
    sketch = like.empty()
    if len(points):
        sketch.insert(np.array(points, float))
    return sketch.to_bytes()


def rules_of(plan):
    return live_rows.UpsertRules(plan.schema, plan.job.cumulative, horizon=10**6)


def final_table(history):
    return [[x] for x in dict(history).values() if x is not None]


def numbered_changes(history):
    return [
        {"id": key, "n": n, **({"op": "D"} if x is None else {"op": "U", "x": x})}
        for n, (key, x) in enumerate(history)
    ]


histories = st.lists(st.tuples(st.integers(0, 4), st.none() | st.integers(0, 99)), min_size=1)


@pytest.fixture(scope="module")
def plan():
    return plan_of(primary_key="id", op_column="op", position_column="n", time_column=None)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(histories, st.randoms(use_true_random=False))
def test_any_history_in_any_deliveries_gives_the_bytes_of_the_final_table(plan, history, random):
    changes = numbered_changes(history)
    changes += random.choices(changes, k=random.randint(0, len(changes)))
    random.shuffle(changes)
    like = plan.branches[0].like
    total, stored = like.empty(), {}
    while changes:
        count = random.randint(1, len(changes))
        batch = Decoder(plan).decode(messages_of([sent(1, c) for c in changes[:count]])).batch
        known = {key: stored[key] for key in live_rows.row_keys_of(batch) if key in stored}
        applied = live_rows.apply_changes(rules_of(plan), batch, known)
        stored |= {entry.key: entry.value for entry in applied.entries}
        if len(applied.updates):
            total.update(plan.branches[0].updates(applied.updates))
        changes = changes[count:]
    assert total.to_bytes() == sketch_of(like, final_table(history))


@pytest.mark.parametrize("seed", range(3))
def test_any_history_in_any_files_gives_the_bytes_of_the_final_table(command, monkeypatch, seed):
    random = np.random.default_rng(seed)
    history = [
        (int(random.integers(80)), None if random.random() < 0.3 else int(random.integers(100)))
        for _ in range(500)
    ]
    changes = numbered_changes(history)
    changes = random.permutation([*changes, *random.choice(changes, 200)])
    Path("feed").mkdir()
    for number, part in enumerate(np.array_split(changes, 2 + seed)):
        write_lines(f"feed/{number}.jsonl", part)
    monkeypatch.setattr(spill, "SHARD_BYTES", 9000)
    if seed == 0:  # as for large input, through a pipeline
        monkeypatch.setattr(read, "SMALL_INPUT_BYTES", 0)
    flags = "--op-column", "op", "--position-column", "n", "--save-sketch", "total"
    assert command.result(*KMEANS, "feed", *flags)["rows"]["read"] == 700
    assert Path("total").read_bytes() == sketch_of(Sketch.load("total"), final_table(history))


def test_the_first_pass_sees_only_the_rows_that_are_left(command):
    Path("in.csv").write_text("id,x\n1,1e15\n2,0.5\n1,0.25\n")
    assert command.result(*KMEANS, "in.csv")["centers"] == [[pytest.approx(0.375, abs=1e-6)]]
    assert command.result(*KMEANS, "in.csv", "--bounds=0:1")["count"] == 2
    assert "row 3: column 'x': 0.5 is outside" in command.error(*KMEANS, "in.csv", "--bounds=0:0.3")


def test_a_first_load_precedes_its_changes_and_assign_reads_them_alike(command):
    Path("20240101.csv").write_text("Op,id,part,x\nU,1,a,10\nD,2,a,\nI,1,b,20\n")
    write_parquet("LOAD001.parquet", id=[1, 2, 3], part=["a"] * 3, x=[1.0, 2.0, 30.0])
    inputs, flags = (
        ("20240101.csv", "LOAD001.parquet"),
        ("--op-column", "Op", "--output", "r.jsonl"),
    )
    assert command.result(*KMEANS[:-1], "id,part", *inputs, *flags)["centers"] == [[20]]
    command("assign", "r.jsonl", *reversed(inputs), "--output", "labels.jsonl")
    assert sorted(label["x"] for label in read_lines("labels.jsonl")) == [10, 20, 30]
    assert "--primary-key" in command.error("kmeans", "--k", 1, inputs[0], "--op-column", "Op")


def test_times_order_the_changes_and_a_row_may_move_between_keys_and_windows(command):
    Path("in.csv").write_text("id,t,shop,x\n1,25,b,5\n1,1,a,1\n2,2,a,3\n")
    flags = "in.csv", "--time-column", "t", "--key-column", "shop", "--window", "10s"

    def counts(*more):
        results = command.results(*KMEANS, *flags, *more)
        return [(r["window_end"][-3:-1], r["key"], r["count"]) for r in results]

    assert counts() == [("10", "a", 1), ("30", "b", 1)]
    assert counts("--cumulative") == [("10", "a", 2), ("30", "a", 1), ("30", "b", 1)]


@pytest.mark.parametrize(
    ("flags", "costs"), [((), [(1, 0), (1, 0)]), (("--cumulative",), [(3, 8), (2, 18)])]
)
def test_assign_audits_the_rows_that_were_live_in_each_window(command, flags, costs):
    rows = ["1,I,1,0", "2,I,2,2", "3,I,3,4", "1,U,15,10", "2,D,16,"]
    Path("in.csv").write_text("\n".join(["id,op,t,x", *rows]))
    roles = "--op-column", "op", "--time-column", "t", "--window", "10s"
    command(*KMEANS, "in.csv", *roles, *flags, "--output", "r.jsonl")
    audits = command.results("assign", "r.jsonl", "in.csv")
    assert [(audit["count"], audit["estimate"]) for audit in audits] == costs


def test_running_totals_over_envelopes_with_no_old_values_equal_the_table(command):
    envelopes, states = table_history()
    for envelope in (e.get("payload", e) for e in envelopes if e):
        filled = {"id": envelope["before"]["id"], "x": 0, "y": 0} if envelope["op"] == "d" else None
        envelope["before"] = filled
    write_lines("in.jsonl", envelopes)
    flags = "--format", "debezium", "--window", "10s", "--cumulative", "--save-sketch", "totals"
    command(*KMEANS, "in.jsonl", *flags)
    for path, rows in zip(sorted(Path("totals").iterdir()), states, strict=True):
        assert path.read_bytes() == sketch_of(Sketch.load(path), rows)


def test_a_bad_row_is_set_aside_and_still_removes_the_point_that_it_replaces(command):
    Path("in.csv").write_text("id,x\n1,1\n2,2\n1,NA\n,7\n")
    result = command.result(*KMEANS, "in.csv", "--dead-letter", "bad.jsonl")
    assert (result["centers"], result["rows"]["rejected"]) == ([[2]], 2)


def live_xs(plan, *deliveries):
    """The points that are left once each list of messages has been applied."""
    stored, net = {}, {}
    for messages in deliveries:
        batch = Decoder(plan).decode(messages_of(messages)).batch
        known = {key: stored[key] for key in live_rows.row_keys_of(batch) if key in stored}
        applied = live_rows.apply_changes(rules_of(plan), batch, known)
        stored |= {entry.key: entry.value for entry in applied.entries}
        for (x,), weight in zip(
            applied.updates.arrays[POINTS], applied.updates.weights, strict=True
        ):
            net[x] = net.get(x, 0) + weight
    assert set(net.values()) <= {0, 1}
    return [x for x, copies in net.items() if copies]


@pytest.fixture(scope="module")
def envelopes():
    return plan_of(primary_key="id", format="debezium")


def event(x, op="u", **source):
    return sent(1, {"op": op, "after": {"id": 1, "x": x, "t": 1}, "source": source})


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ({"lsn": 9}, {"lsn": 10}),
        ({"file": "bin.999999", "pos": 90, "row": 0}, {"file": "bin.1000000", "pos": 4, "row": 0}),
        ({"ts_ms": 2001, "ord": 70}, {"ts_ms": 2004, "ord": 1}),
        ({"change_lsn": "00000027:00000ac0:00ff"}, {"change_lsn": "00000027:00000ac1:0002"}),
        ({"scn": "999"}, {"scn": "1000"}),
        ({"ts_ms": 1000, "ord": 7}, {"ts_ms": 2000, "ord": 1}),
        ({"ts_ms": 1000}, {"ts_ms": 1001}),
        ({"lsn": 1, "ts_ms": 9000}, {"lsn": 2, "ts_ms": 1000}),
        ({"op": "r", "lsn": 50, "ts_ms": 1000}, {"lsn": 40, "ts_ms": 2000}),
        ({"lsn": 40, "ts_ms": 1000}, {"op": "r", "lsn": 50, "ts_ms": 2000}),
    ],
)
def test_each_connectors_position_orders_its_changes(envelopes, earlier, later):
    assert live_xs(envelopes, [event(2, **later), event(1, **earlier)]) == [2]
    assert live_xs(envelopes, [event(2, **later)], [event(1, **earlier)]) == [2]
    assert live_xs(envelopes, [event(1, **earlier)], [event(2, **later)]) == [2]


def test_the_checkpoint_holds_the_live_keys_and_forgets_the_deleted(command, monkeypatch):
    monkeypatch.setattr(table, "_RECENT_BYTES", 0)
    plan = plan_of(primary_key="id", cumulative=True, id_horizon="5s")
    with open_for_job(None) as checkpoint:
        engine = Engine(plan, checkpoint, None)
        deliver(engine, [sent(1, [row(1, id=key) for key in range(50)])])
        deliver(engine, [sent(2, None, key=json.dumps(key).encode()) for key in range(40)])
        assert checkpoint.number("SELECT count(*) FROM live_rows") == 50
        deliver(engine, [sent(9, row(9, id=45))])
        assert checkpoint.number("SELECT count(*) FROM live_rows") == 10


def test_digests_tell_apart_what_is_written_differently():
    texts = ["", "\0", "\0\0", "1", "1.0", "01", "a" * 8, "a" * 9, *map(str, range(2, 50_000))]
    found = digests.of_texts([pa.array(texts)])
    assert len(set(found[:, 0])) == len(set(found[:, 1])) == len(texts)
    assert (digests.of_texts([pa.array(texts)[3:5]]) == found[3:5]).all()
    pairs = digests.of_texts([pa.array(["ab", "a", "c"]), pa.array(["c", "bc", "ab"])])
    assert digests.is_first(pairs).all()


def test_a_primary_key_cannot_start_from_a_sketch(command):
    flags = "--window", "1h", "--cumulative", "--start-from", "old"
    assert "cannot go with --start-from" in command.error(*KMEANS, "in.csv", *flags)


@pytest.mark.parametrize("text", ["", "id,x,op\n", "id,x,op\n1,2,I\n1,,D\n"])
def test_a_table_with_no_rows_is_an_empty_result(command, text):
    Path("in.csv").write_text(text)
    assert command.result(*KMEANS, "in.csv", "--op-column", "op")["status"] == "empty"


def test_a_stored_row_keeps_all_that_its_problems_read():
    problems = [
        {"name": "f2"},
        {"name": "regress", "target": "y"},
        {"name": "kcenter", "k": 1, "group_column": "g", "groups": "a,é", "slack": 0.5},
    ]
    plan = plan_of(problems, primary_key="id", weight_column="w", key_column="k")
    first, second = (
        Decoder(plan).decode(messages_of([sent(1, row(t, x, id=1, y=x + 1, g=g, w=x, k=g))])).batch
        for t, x, g in [(1, 2, "é"), (2, 5, "a")]
    )
    (entry,) = live_rows.apply_changes(rules_of(plan), first, {}).entries
    delete = live_rows.apply_changes(rules_of(plan), second, {entry.key: entry.value}).updates[:1]
    assert (delete.weights.tolist(), delete.key_names[delete.arrays[KEY][0]]) == ([-2], "é")
    for role in POINTS, ITEMS, TIME, ("number", "y"), ("label", "g"):
        assert delete.arrays[role].tolist() == first.arrays[role].tolist()


def test_changes_that_share_a_position_are_in_the_order_of_their_arrival(envelopes):
    """As in a compressed MySQL transaction, and in one millisecond of MongoDB's wall clock."""
    for name, source in ("row", {"file": "b.1", "pos": 4}), ("ord", {"ts_ms": 1001}):
        first, second = event(1, **source, **{name: 5}), event(2, **source, **{name: 1})
        assert live_xs(envelopes, [first, second]) == live_xs(envelopes, [first], [second]) == [2]


def test_an_incremental_snapshot_repairs_a_row_until_a_newer_change(envelopes):
    old, repair = event(1, lsn=9), event(2, "r", snapshot="incremental", ts_ms=9000)
    again, newer = event(1, lsn=9), event(3, lsn=10, ts_ms=5)
    for changes, expected in ([old, repair, again], [2]), ([old, repair, again, newer], [3]):
        assert live_xs(envelopes, changes) == live_xs(envelopes, *zip(changes)) == expected


@pytest.mark.parametrize("_id", [{"$oid": "ab12"}, {"$numberLong": "7"}, "a", 5])
def test_a_mongodb_delete_is_known_by_its_messages_key(_id):
    def change(op, document, key):
        envelope = {"op": op, "after": document, "source": {"ts_ms": 1000, "ord": len(changes)}}
        changes.append(sent(1, envelope, key=json.dumps({"id": json.dumps(key)}).encode()))

    changes = []
    for key, x in (_id, 1), ("other", 2):
        change("c", json.dumps({"_id": key, "x": x}), key)
    change("d", None, _id)
    assert live_xs(plan_of(primary_key="_id", format="debezium", time_column=None), changes) == [2]


@pytest.mark.parametrize("left_out", [None, unchanged.PLACEHOLDER, [unchanged.PLACEHOLDER]])
@pytest.mark.parametrize("flags", [(), ("--cumulative", "--window=1d")])
def test_an_unchanged_vector_stays_while_the_rest_of_its_row_moves(command, left_out, flags):
    def change(op, key, n, vector):
        row = {"id": key, "n": n, "v": [vector] * 40 if vector else left_out}
        source = {"lsn": len(feed) + 1, "ts_ms": 1000}
        feed.append({"op": op, "before" if op == "d" else "after": row, "source": source})

    feed = []
    for step in ["c111", "c222", "c333", "u150", "u160", "u247", "u280", "d300", "u310", "u410"]:
        change(step[0], *map(int, step[1:]))
    left = [[6] + [1] * 40, [8] + [7] * 40]
    words = "--format=debezium", "--columns=n,v", "--bounds=1:9", "--save-sketch=total", *flags
    command(*KMEANS, write_lines("feed.jsonl", feed), *words)
    (total,) = [Path("total")] if not flags else Path("total").iterdir()
    assert total.read_bytes() == sketch_of(Sketch.load(total), left)
    assert "no earlier row of their key holds it" in command.err

    columns = ["n", *(f"v[{j}]" for j in range(40))]
    settings = {"format": "debezium", "time_column": None, "primary_key": "id", "bounds": "1:9"}
    script = [sent(1, each) for each in feed]
    results, letters = play("local", script, columns=columns, cumulative=True, **settings)
    assert (results[-1]["centers"], letters) == ([np.mean(left, axis=0).tolist()], [])


def test_an_update_that_changes_no_value_may_overtake_the_one_that_brought_it():
    first, second = event(1, lsn=1), event(2, lsn=2)
    idle = event(unchanged.PLACEHOLDER, lsn=3)
    plan = plan_of(primary_key="id", format="debezium", cumulative=True)
    for arrivals in itertools.permutations([first, second, idle]):
        assert live_xs(plan, *zip(arrivals)) == [2]


def test_an_unchanged_text_stays_the_same_item(command):
    rows = [{"id": 1, "doc": "a"}, {"id": 2, "doc": "a"}, {"id": 2, "doc": unchanged.PLACEHOLDER}]
    flags = write_lines("in.jsonl", rows), "--primary-key=id", "--columns=doc"
    assert command.result("f2", *flags)["estimate"] == 4


def test_the_table_is_a_dict_through_restarts_wherever_its_entries_are(monkeypatch):
    monkeypatch.setattr(table, "_RECENT_BYTES", 30_000)
    random, expected = np.random.default_rng(0), {}
    keys = [random.bytes(16) for _ in range(300)]
    with open_for_job(None) as checkpoint:
        for turn in range(30):
            if turn % 4 == 0:
                held = table.LiveTable(checkpoint.database)
            changed = {keys[i]: random.bytes(1 + i % 9) for i in random.integers(300, size=40)}
            held.put(live_rows.Entry(key, value, None) for key, value in changed.items())
            expected |= changed
            assert (held.get(keys), len(held)) == (expected, len(expected))
        assert 0 < checkpoint.number("SELECT count(*) FROM recent_rows") < 130
