"""Framed messages, against a stand-in that answers as Confluent's registry does."""

import io
import json
import ssl
import subprocess
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import fastavro
import pytest

from pointsketch.pipelines.streaming.core import registry
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.sketches import InputError
from pointsketch.transforms.rows.batch import POINTS
from tests.scripts import Containing, messages_of, plan_of, row, sent

KAFKA = "kafka://127.0.0.1:1/rows"
GUID = uuid.UUID(int=77)
pytestmark = pytest.mark.usefixtures("command")


def avro_record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


PLACE = avro_record("Place", x="double")
SCHEMAS = {
    1: avro_record("Row", id="long", x="long"),
    2: avro_record("Row", note=["null", "string"], id="long", x="double"),
    3: avro_record("Key", id="long"),
    4: avro_record("Row", id="long", x="long", home="Place"),
}
PAGES = {f"/schemas/ids/{n}": {"schema": json.dumps(schema)} for n, schema in SCHEMAS.items()}
PAGES["/schemas/ids/4"]["references"] = [{"name": "Place", "subject": "place", "version": 1}]
PAGES["/subjects/place/versions/1?deleted=true"] = {"schema": json.dumps(PLACE)}
PAGES["/schemas/ids/5"] = {"schemaType": "JSON", "schema": "{}"}
PAGES["/schemas/ids/6"] = {"schemaType": "PROTOBUF", "schema": ""}
PAGES["/schemas/types"] = ["AVRO"]
PAGES[f"/schemas/guids/{GUID}"] = PAGES["/schemas/ids/1"]
BY_PLACE = {"references": PAGES["/schemas/ids/4"]["references"]}
ODD_DEFAULT = {"name": "x", "type": ["null", "long"], "default": 0.5}
PAGES |= {
    "/schemas/ids/10": {"schema": json.dumps(avro_record("Row") | {"fields": [ODD_DEFAULT]})},
    "/schemas/ids/11": {"schema": '["null", "Place"]'} | BY_PLACE,
    "/schemas/ids/12": {"schema": '"Place"'} | BY_PLACE,
    "/schemas/ids/20": {"schema": "{not JSON"},
    "/schemas/ids/21": {"schema": '"Undefined"'},
    "/schemas/ids/22": {
        "schema": '"A"',
        "references": [{"name": "A", "subject": "a", "version": 1}],
    },
    "/schemas/ids/23": ["no", "schema"],
}


class Registry(BaseHTTPRequestHandler):
    """An id that no Java integer holds, like any unknown path, gets a 404 with no error code."""

    def do_GET(self):
        path = self.path.removeprefix("/contexts/shop")
        known = self.headers["Authorization"] == "Basic bWU6c2VjcmV0"
        self.send_response(401 if not known else 200 if path in PAGES else 404)
        self.end_headers()
        self.wfile.write(json.dumps(PAGES.get(path, "HTTP 404 Not Found")).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(tls=None):
    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def registry_settings(command, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path("login").write_text("basic.auth.user.info=me:secret\n")
    with serving() as address:
        yield {"inputs": [KAFKA], "time_column": None, "schema_registry": address}


def decoded(contents, settings):
    messages = messages_of([sent(1, data) for data in contents], KAFKA)
    rows = Decoder(plan_of(kafka_config="login", **settings)).decode(messages)
    return rows.batch.arrays[POINTS][:, 0].tolist(), [reject.reason for reject in rows.rejects]


def written(schema, record):
    fastavro.schemaless_writer(data := io.BytesIO(), schema, record)
    return data.getvalue()


def framed(number, record):
    data = io.BytesIO()
    if number in SCHEMAS:
        schema = json.loads(json.dumps(SCHEMAS[number]).replace('"Place"', json.dumps(PLACE)))
        fastavro.schemaless_writer(data, schema, record)
    else:
        data.write(json.dumps(record).encode())
    return b"\0" + number.to_bytes(4) + data.getvalue()


def test_each_message_is_read_by_its_writers_schema(registry_settings):
    contents = [
        framed(1, {"id": 1, "x": 1}),
        framed(2, {"note": "new", "id": 2, "x": 2.5}),
        framed(4, {"id": 3, "x": 3, "home": {"x": 0}}),
        framed(5, {"id": 4, "x": 4}),
        framed(6, {}),
        framed(7, {}),
    ]
    step = [*(sent(1, data) for data in contents), sent(1, None, key=framed(3, {"id": 2}))]
    plan = plan_of(kafka_config="login", primary_key="id", **registry_settings)
    rows = Decoder(plan).decode(messages_of(step, KAFKA))
    assert sorted(rows.batch.arrays[POINTS][rows.batch.weights > 0, 0]) == [1, 2.5, 3, 4]
    assert rows.tally["deleted"] == 1
    assert [reject.reason for reject in rows.rejects] == [
        Containing("PROTO"),
        Containing("unknown"),
    ]


def test_several_schemas_are_doubted_until_the_registry_gives_them(registry_settings):
    Path("row.avsc").write_text(json.dumps(SCHEMAS[1]))
    contents = [b"\0" + n.to_bytes(4) + written(SCHEMAS[1], {"id": n, "x": n}) for n in (1, 2)]
    for address, codes in (None, ["several-schemas"]), (registry_settings["schema_registry"], []):
        settings = registry_settings | {"schema_registry": address, "avro_schema": "row.avsc"}
        decoder = Decoder(plan_of(kafka_config="login", **settings))
        rows = decoder.decode(messages_of([sent(1, data) for data in contents], KAFKA))
        assert [notice.code for notice in rows.tally.notices] == codes


def test_a_registry_that_fails_for_a_while_is_asked_again(registry_settings, told, monkeypatch):
    failures, answer = iter([503]), Registry.send_response
    monkeypatch.setattr(
        Registry, "send_response", lambda own, code: answer(own, next(failures, code))
    )
    assert decoded([framed(1, {"id": 1, "x": 7})], registry_settings) == ([7], [])
    assert told == ["service-trouble"]


def test_a_registry_that_cannot_be_asked_stops_the_job_and_rejects_nothing(registry_settings):
    decoder = Decoder(plan_of(**registry_settings))
    with pytest.raises(InputError, match="401"):
        decoder.decode(messages_of([sent(1, framed(1, {"id": 1, "x": 1}))], KAFKA))


def test_framed_json_needs_no_registry():
    messages = messages_of([sent(1, framed(5, row(1, 7)))], KAFKA)
    assert Decoder(plan_of()).decode(messages).batch.arrays[POINTS].tolist() == [[7]]


@pytest.mark.parametrize("context", ["", "/contexts/shop"])
def test_odd_defaults_unions_of_references_and_guids_are_read(registry_settings, context):
    registry_settings["schema_registry"] += context
    contents = [
        b"\0" + (10).to_bytes(4) + written(["null", "long"], 1),
        b"\0" + (11).to_bytes(4) + written(["null", PLACE], {"x": 2}),
        b"\0" + (12).to_bytes(4) + written(PLACE, {"x": 3}),
        b"\1" + GUID.bytes + written(SCHEMAS[1], {"id": 1, "x": 4}),
    ]
    assert decoded(contents, registry_settings) == ([1, 2, 3, 4], [])


def test_no_message_stops_the_job(registry_settings):
    bad = [b"\0\xff\1\2\3junk", b"\1" * 30, *(framed(number, {}) for number in range(20, 24))]
    points, reasons = decoded([*bad, framed(1, {"id": 1, "x": 5})], registry_settings)
    assert (points, reasons) == ([5], [Containing("the registry's schema")] * len(bad))


def test_a_wrong_address_stops_the_job_and_rejects_nothing(registry_settings):
    registry_settings["schema_registry"] += "/elsewhere"
    with pytest.raises(InputError, match="404"):
        decoded([framed(1, {"id": 1, "x": 1})], registry_settings)


def test_tls_takes_its_files_from_the_clients_settings(command, monkeypatch, told):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out own.pem"
    subprocess.run([*make.split(), *files.split()], check=True, capture_output=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="own.pem")
    tls.load_cert_chain("own.pem", "key.pem")
    tls.verify_mode = ssl.CERT_REQUIRED

    def told_with(*settings):
        lines = ["basic.auth.user.info=me:secret", *(f"schema.registry.ssl.{s}" for s in settings)]
        Path("login").write_text("\n".join(lines))
        registry.Registry(address, "login").check()
        return command.capsys.readouterr().err

    with serving(tls) as address:
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            told_with("truststore.location=trusted.jks")
        assert "truststore.location will not be used" in command.capsys.readouterr().err
        assert "unused-tls-settings" in told
        assert not told_with(
            "ca.location=own.pem", "certificate.location=own.pem", "key.location=key.pem"
        )
