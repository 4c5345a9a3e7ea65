"""PostgreSQL's changes, through the real Debezium and Kafka, against a dump of the table."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.services.debezium_server import debezium
from tests.services.live import LiveJob
from tests.services.postgres_server import postgres
from tests.services.processes import run, wait_until
from tests.services.pubsub_server import COMMAND
from tests.support import blobs

TABLE = """
CREATE TABLE places (id integer PRIMARY KEY, x double precision NOT NULL, y double precision);
ALTER TABLE places REPLICA IDENTITY FULL;
"""

PLAIN_TABLE = "CREATE TABLE places (id integer PRIMARY KEY, x numeric(12, 6) NOT NULL, y numeric);"
"""With the default replica identity, and both kinds of decimal that the connector encodes."""

either_table = pytest.mark.parametrize(
    ("table", "key"), [(TABLE, ()), (PLAIN_TABLE, ("--primary-key=id",))], ids=["full", "upserts"]
)


@pytest.fixture
def database(tmp_path):
    with postgres(tmp_path) as server:
        yield server


def insert(key, point):
    return f"INSERT INTO places VALUES ({key}, {point[0]}, {point[1]});\n"


def random_changes(keys, count):
    """SQL that inserts, moves and deletes rows, in a table that has the ids below `keys`."""
    random = np.random.default_rng(1)
    statements = []
    for step, point in enumerate(blobs(count, 2, seed=1)):
        key = random.integers(keys + step)
        choices = [
            insert(keys + step, point),
            f"UPDATE places SET x = {point[0]}, y = {point[1]} WHERE id = {key};\n",
            f"DELETE FROM places WHERE id = {key};\n",
        ]
        statements.append(random.choice(choices))
    return "".join(statements)


def saved_feed(broker, topic, path):
    path.write_bytes(b"\n".join(message.value() or b"null" for message in broker.messages(topic)))
    return path


def test_an_update_that_leaves_a_vector_alone_keeps_its_point(command, broker, database, tmp_path):
    """A vector of 768 numbers is stored out of line, so the log has it only when it changes."""
    random = "ARRAY(SELECT random() + 0 * id FROM generate_series(1, 768))"
    database.sql(
        "CREATE EXTENSION vector;"
        "CREATE TABLE places (id integer PRIMARY KEY, views integer, v vector(768));"
        f"INSERT INTO places SELECT id, 0, {random} FROM generate_series(1, 40) id;"
    )
    with debezium(tmp_path, database, broker, "places", name="vectors") as connector:
        database.sql(
            f"UPDATE places SET v = {random} WHERE id <= 10;"
            "UPDATE places SET views = views + 1 WHERE id % 3 > 0;"
            "DELETE FROM places WHERE id > 35;"
            f"INSERT INTO places SELECT id, 0, {random} FROM generate_series(-1, -1) id;"
        )
        wait_for_row(broker, connector.topic, -1)
    feed = saved_feed(broker, connector.topic, tmp_path / "feed.jsonl")
    assert b'"views":1,"v":null' in feed.read_bytes()
    flags = "--k=2", "--bounds=0:1", "--resolution=0.01"
    command(
        "kmeans", database.dump("places", "table.csv"), *flags, "--columns=v", "--save-sketch=a"
    )
    changes = "--format=debezium", "--primary-key=id", "--k=2", "--like=a"
    assert command.result("kmeans", feed, *changes, "--save-sketch=b")["count"] == 36
    live = "--window=1d", "--cumulative", "--until-idle=1s", "--save-sketch=live"
    command("kmeans", f"kafka://{broker.address}/{connector.topic}", *changes, *live)
    assert last_sketch(tmp_path / "live") == Path("a").read_bytes() == Path("b").read_bytes()


@either_table
def test_the_feed_gives_the_tables_sketch_though_debezium_is_killed(
    command, broker, database, tmp_path, table, key
):
    database.sql(table + "".join(insert(*row) for row in enumerate(blobs(500, 2))))
    changes = random_changes(500, 3000).splitlines(keepends=True)
    flags = "--k=3", "--columns=x,y", "--bounds=-99:99"
    totals = "--format=debezium", "--window=1m", "--cumulative", "--checkpoint=state", *key
    name = f"live{len(key)}"
    with debezium(tmp_path, database, broker, "places", name=name, partitions=2) as connector:
        address = f"kafka://{broker.address}/{connector.topic}"
        sinks = "--save-sketch=live", "--output=out.jsonl", "--early=1s", "--status-every=1s"
        with LiveJob(tmp_path, "kmeans", address, *flags, *totals, *sinks) as job:
            database.sql("".join(changes[:1000]))
            connector.wait_for_stored_offset()
            connector.kill()
            connector.start(store_offsets=False)
            database.sql("".join(changes[1000:2000]) + insert(-1, [0, 0]))
            wait_for_row(broker, connector.topic, -1)
            connector.kill()
            database.sql("".join(changes[2000:]))
            connector.start()
            expected = table_sketch(database, tmp_path, flags)
            wait_until(lambda: last_sketch(tmp_path / "live") == expected, "the table's sketch")
            job.process.terminate()
            assert job.wait() == 0
    assert last_sketch(tmp_path / "live") == expected
    assert ("older than their key's row" if key else "repeats") in job.told()

    feed = saved_feed(broker, connector.topic, tmp_path / "feed.jsonl")
    events = map(json.loads, feed.read_text().splitlines())
    assert {event and event["payload"]["op"] for event in events} == {None, *"rcud"}
    command("kmeans", feed, "--format=debezium", *key, *flags, "--save-sketch=saved")
    assert Path("saved").read_bytes() == expected


def wait_for_row(broker, topic, row_id):
    def has_come():
        return {"id": row_id} in (json.loads(m.key())["payload"] for m in broker.messages(topic))

    wait_until(has_come, f"row {row_id} to reach {topic}")


def table_sketch(database, folder, flags):
    dump = database.dump("places", folder / "table.csv")
    run([COMMAND, "kmeans", dump, *flags, "--save-sketch", folder / "table.sketch"])
    return (folder / "table.sketch").read_bytes()


def last_sketch(folder):
    saved = sorted(folder.glob("*.sketch"))
    return saved[-1].read_bytes() if saved else None


def test_the_demo_shows_the_centers_follow_the_table():
    shown = run([sys.executable, "-m", "tests.services.demo_cdc"])
    assert re.findall(r"centers (.*)", shown) == [
        "(10, 10) and (90, 10)",
        "(10, 10) and (90, 80)",
        "(50, 50) and (90, 80)",
    ]
