"""The installed command on S3 and on Cloud Storage, as moto and an emulator play them."""

import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.client import BaseClient
from botocore.exceptions import ClientError
from google.api_core.exceptions import Forbidden
from google.cloud import storage

from pointsketch.pipelines import SketchTable
from pointsketch.pipelines.batch import spill
from pointsketch.pipelines.storage import files, stores
from tests.pipelines.test_sketch_table import days, sketch_of
from tests.services.processes import HOST, Server, free_port, listens
from tests.services.table_model import Model
from tests.support import blobs, folder_bytes, write_parquet


@dataclass
class Store:
    """`put` and `objects` go through the store's own client. `flags` tell the command the way."""

    root: str
    put: object
    objects: object
    flags: tuple


def serving(module, words, port, folder):
    command = [sys.executable, "-m", module, *words, f"--host={HOST}", f"--port={port}"]
    return Server(command, folder / "store.log", lambda: listens(port))


@pytest.fixture(scope="module", autouse=True)
def _no_real_credentials():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_"))]:
            patch.delenv(name)
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            patch.setenv(name, "dummy")
        for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE":
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("no_proxy", HOST)
        patch.setattr("google.auth.default", lambda *_, **__: pytest.fail("it sought credentials"))
        # Large sketches go to the scratch folder through Beam's own file systems.
        patch.setattr("apache_beam.internal.gcp.auth.get_service_credentials", lambda _: None)
        yield


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    port = free_port()
    with serving("moto.server", [], port, tmp_path_factory.mktemp("s3")):
        address = f"http://{HOST}:{port}"
        bucket = boto3.resource("s3", endpoint_url=address).create_bucket(Bucket="lake")
        yield Store(
            "s3://lake",
            lambda name, data: bucket.put_object(Key=name, Body=data),
            lambda at: {o.key: o.get()["Body"].read() for o in bucket.objects.filter(Prefix=at)},
            (f"--s3_endpoint_url={address}",),
        )


@pytest.fixture(scope="module")
def gcs(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("gcs")
    words = "start", "--in-memory", "--default-bucket=lake"
    with (
        serving("gcp_storage_emulator", words, port, folder),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("STORAGE_EMULATOR_HOST", f"http://{HOST}:{port}")
        bucket = storage.Client.create_anonymous_client().bucket("lake")
        yield Store(
            "gs://lake",
            lambda name, data: bucket.blob(name).upload_from_string(data),
            lambda at: {o.name: o.download_as_bytes() for o in bucket.list_blobs(prefix=at)},
            (),
        )


@pytest.fixture(params=["s3", "gcs"])
def store(request):
    return request.getfixturevalue(request.param)


def reach(store):
    stores.use_options(dict(flag[2:].split("=") for flag in store.flags))


def fill(store, folder):
    """The same files on the store and on disk, at several depths. The store has folder markers."""
    for number, name in enumerate(["a.parquet", "day=1/b.parquet", "day=1/deep/c.parquet"]):
        x, y = blobs(8000, 2, seed=number).T
        ids = np.arange(8000) + 5000 * number
        pq.write_table(pa.table({"id": ids, "x": x, "y": y, "g": ids % 2}), data := io.BytesIO())
        store.put(f"{folder}/{name}", data.getvalue())
        files.write(f"{folder}/{name}", data.getvalue())
    for marker in "", "day=1/":
        store.put(f"{folder}/{marker}", b"")


def below(store, folder):
    return {name.removeprefix(folder): data for name, data in store.objects(folder).items()}


def test_a_folder_gives_the_local_jobs_results_and_sketches(command, store):
    fill(store, "rows")

    def run(root, *more):
        outputs = f"--output={root}out/results.jsonl", f"--dead-letter={root}out/bad.jsonl"
        words = "--k=3", "--columns=x,y", "--key-column=g", f"--save-sketch={root}out"
        command("kmeans", f"{root}rows/", *words, *outputs, *more)

    run("")
    run(f"{store.root}/", f"--temp_location={store.root}/scratch", *store.flags)
    assert below(store, "out/") == folder_bytes("out")
    assert (len(folder_bytes("out")), Path("out/bad.jsonl").read_bytes()) == (4, b"")
    assert not below(store, "scratch/")
    saved = command.result("kmeans", f"{store.root}/out/*.sketch", "--k=3", *store.flags)
    assert saved["count"] == 24_000


def test_a_table_of_sketches_grows_and_answers_as_on_a_disk(command, store):
    for day in 0, 1:
        x, y = blobs(3000, 2, seed=day).T
        write_parquet(f"{day}.parquet", x=x, y=y, t=np.full(3000, 86_400 * day))

    def answer(table, *more):
        for day in 0, 1, 0:
            daily = "--time-column=t", "--window=1d", f"--sketch-table={table}"
            command("kmeans", f"{day}.parquet", "--k=3", "--bounds=-99:99", *daily, *more)
        return command.result("kmeans", table, "--k=3", *more)

    remote = answer(f"{store.root}/days", f"--temp_location={store.root}/scratch", *store.flags)
    assert (remote, remote["count"]) == (answer("days"), 6000)
    assert sum(name.endswith(".parquet") for name in below(store, "days/")) == 2


@pytest.mark.parametrize("pattern", ["**/*.parquet", "*.parquet", "*/*", "day=1/**", "**/c.p*"])
def test_a_glob_matches_what_it_does_on_a_disk(command, store, pattern):
    fill(store, "globs")
    reach(store)
    found = files.match(f"{store.root}/globs/{pattern}")
    local = files.match(f"globs/{pattern}")
    assert found == {f"{store.root}/{path}": size for path, size in local.items()} != {}


def test_upserts_open_each_scratch_file_once_for_many_shards(command, store, monkeypatch):
    fill(store, "changes")
    monkeypatch.setattr(spill, "SHARD_BYTES", 22_000)
    opened, open_binary = [], stores.open_binary
    monkeypatch.setattr(stores, "open_binary", lambda at: opened.append(at) or open_binary(at))
    words = "kmeans", "changes", "--k=1", "--columns=x,y", "--bounds=-99:99", "--primary-key=id"
    remote = command.result(*words, f"--temp_location={store.root}/scratch", *store.flags)
    assert remote == command.result(*words)
    assert remote["count"] == 18_000
    assert 0 < sum("changes-" in path for path in opened) <= 2 * 3 * 7  # in two passes


def test_a_missing_bucket_or_file_is_named(command, store):
    for path in f"{store.root}/none.csv", f"{store.root}-none/rows/":
        assert path.rstrip("/") in command.error("f2", path, *store.flags)


def test_deleting_an_object_twice_is_no_error(store):
    reach(store)
    for name in "gone/a", "gone/ab":
        store.put(name, b"1")
    for _ in range(2):
        stores.delete(f"{store.root}/gone/a")
    assert below(store, "gone/") == {"ab": b"1"}


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_table_on_a_disk_follows_its_model(command, seed, monkeypatch):
    Model(command, "table", (), seed).play(32, monkeypatch)


def test_a_table_on_a_store_follows_its_model(command, store, monkeypatch):
    Model(command, f"{store.root}/model", store.flags, seed=5).play(24, monkeypatch)


def test_second_writers_do_a_table_and_its_readers_no_harm(store):
    reach(store)
    table = SketchTable(f"{store.root}/raced")
    table.write((key, days(0), sketch_of([0])) for key in "abc")

    def work(number):
        table.write((key, days(0), sketch_of([number])) for key in "ab")
        table.write([("a", days(1), sketch_of([number]))], add=True)
        table.compact() if number % 3 == 0 else None
        return table.total(days(0), ["a", "b"]).sketch.kmeans(1)

    with ThreadPoolExecutor(3) as pool:
        assert {(r.count, r.estimate) for r in pool.map(work, range(9))} == {(2, 0)}
    assert table.total(days(1)).sketch == sketch_of(range(9))


@pytest.mark.parametrize("size", [0, 10, 5_000_000])
def test_an_object_is_read_in_one_version_or_is_gone(store, size):
    reach(store)
    old, path = np.random.default_rng(0).bytes(size), f"{store.root}/versions/a"
    store.put("versions/a", old)
    assert files.read_if_there(path) == old
    with files.open_version(path) as file:
        files.delete(path)
        if store.root.startswith("s3"):  # the other emulator keeps no generations apart
            store.put("versions/a", old[::-1])
        if size > 10:
            with pytest.raises(FileNotFoundError):
                file.read()
        else:
            assert file.read() == old
    assert files.read_if_there(f"{path}-none") is None


def intercepted(monkeypatch, listing):
    """S3's replies to listings come from `listing`, which is given the usual call."""
    usual = BaseClient._make_api_call

    def call(client, operation, arguments):
        if operation != "ListObjectsV2":
            return usual(client, operation, arguments)
        return listing(lambda changed: usual(client, operation, changed), dict(arguments))

    monkeypatch.setattr(BaseClient, "_make_api_call", call)


def test_an_empty_page_does_not_end_a_listing(s3, monkeypatch):
    reach(s3)
    for name in "abcd":
        s3.put(f"paged/{name}", b"1")

    def with_empty_pages(usual, arguments):
        if (token := arguments.get("ContinuationToken", "")).startswith("empty "):
            arguments["ContinuationToken"] = token.removeprefix("empty ")
        elif token:
            return {"KeyCount": 0, "IsTruncated": True, "NextContinuationToken": f"empty {token}"}
        return usual(arguments | {"MaxKeys": 2})

    intercepted(monkeypatch, with_empty_pages)
    assert files.names_below("s3://lake/paged") == [*"abcd"]


def test_a_login_that_may_not_list_reads_one_object(command, store, monkeypatch):
    fill(store, "unlisted")

    def denied(*_, **__):
        if store.root.startswith("gs"):
            raise Forbidden("storage.objects.list")
        reply = {"Error": {"Code": "AccessDenied"}, "ResponseMetadata": {"HTTPStatusCode": 403}}
        raise ClientError(reply, "ListObjectsV2")

    intercepted(monkeypatch, denied)
    monkeypatch.setattr(storage.Client, "list_blobs", denied)
    words = "--k=1", "--columns=x,y", *store.flags
    assert command.result("kmeans", f"{store.root}/unlisted/a.parquet", *words)["count"] == 8000
    assert "unlisted" in command.error("kmeans", f"{store.root}/unlisted/", *words)
