"""The writers' schemas of framed messages, from a schema registry that the user names."""

import base64
import json
import ssl
import time
import urllib.error
import urllib.request
import uuid
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.parse import quote

import fastavro

from pointsketch.pipelines.connectors.services.kafka.client import TIMEOUT, read_settings
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice

SchemaId = int | uuid.UUID

_LOGINS = "basic.auth.user.info", "schema.registry.basic.auth.user.info"
_TLS = "schema.registry.ssl."
_TLS_SETTINGS = "ca.location", "certificate.location", "key.location", "key.password"
_PAUSES = 1, 2, 4, 8, 15, 30
"""The seconds between tries, while the registry does not answer."""

_NO_SUCH = HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND, HTTPStatus.UNPROCESSABLE_ENTITY
_PASSING = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS
_MOST_UNKNOWN = 10_000


class _UnusableSchemaError(Exception):
    """The registry has answered, so the fault is of the messages that name this schema."""


class Registry:
    """Each schema is fetched once. `config` is the file that may hold the login and TLS files."""

    def __init__(self, address: str, config: str | None) -> None:
        self._address = address.rstrip("/")
        self._config = config
        self._schemas: dict[SchemaId, Any] = {}
        self._faults: dict[SchemaId, str] = {}

    def check(self) -> None:
        """Raise `InputError` unless a registry answers there, and takes the login."""
        if unused := sorted(_tls_in(self._settings()).keys() - set(_TLS_SETTINGS)):
            names = ", ".join(_TLS + name for name in unused)
            remedy = f"give PEM files, as in {_TLS}ca.location"
            monitor.warn(Notice("unused-tls-settings", f"{names} will not be used", remedy))
        self._get("schemas/types", pauses=())

    def fetch(self, name: SchemaId) -> None:
        """Raises `InputError` if the registry cannot be asked, which is no fault of a message."""
        if name in self._schemas or name in self._faults:
            return
        if len(self._faults) > _MOST_UNKNOWN:
            self._faults.clear()
        try:
            self._schemas[name] = self._fetched(name)
        except InputError:
            raise
        except _UnusableSchemaError as fault:
            self._faults[name] = str(fault)
        except Exception as error:  # fastavro has no one error for a schema that it refuses
            self._faults[name] = f"cannot be read: {error!r:.200}"

    def schema(self, name: SchemaId) -> Any:
        """An Avro schema, or None for JSON. Raises `InputError` if it is neither."""
        self.fetch(name)
        if name in self._faults:
            raise InputError(f"the registry's schema {name} {self._faults[name]}")
        return self._schemas[name]

    def _fetched(self, name: SchemaId) -> Any:
        path = f"schemas/{'ids' if isinstance(name, int) else 'guids'}/{name}"
        found = self._found(path, "is unknown to it")
        if (kind := found.get("schemaType", "AVRO")) not in ("AVRO", "JSON"):
            raise _UnusableSchemaError(f"is {kind}, not Avro or JSON")
        return self._parsed(found, {}, {}) if kind == "AVRO" else None

    def _parsed(self, found: Any, named: dict[str, Any], referred: dict[str, Any]) -> Any:
        """`named` is fastavro's table of types, and `referred` has each reference as parsed."""
        for reference in found.get("references") or ():
            if (name := reference["name"]) not in referred:
                subject, version = quote(reference["subject"], safe=""), reference["version"]
                path = f"subjects/{subject}/versions/{version}?deleted=true"
                referred[name] = name  # so that a cycle ends
                other = self._found(path, f"refers to {name}, which is unknown to it")
                referred[name] = self._parsed(other, named, referred)

        def parsed(schema: Any) -> Any:
            # Only a record carries the types that it names, so a bare name would lose its own.
            if isinstance(schema, str) and schema in referred:
                return referred[schema]
            return fastavro.parse_schema(schema, named)

        schema = json.loads(found["schema"], object_hook=_without_default)
        return list(map(parsed, schema)) if isinstance(schema, list) else parsed(schema)

    def _found(self, path: str, fault: str) -> Any:
        if (found := self._get(path, may_lack=True)) is None:
            self._get("schemas/types")  # a wrong address lacks it too, and must turn nothing away
            raise _UnusableSchemaError(fault)
        return found

    def _get(self, path: str, pauses: tuple[int, ...] = _PAUSES, may_lack: bool = False) -> Any:
        request, settings = urllib.request.Request(f"{self._address}/{path}"), self._settings()
        if login := next(filter(None, map(settings.get, _LOGINS)), None):
            secret = base64.b64encode(login.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        context = _tls_context(_tls_in(settings)) if request.type == "https" else None
        try:
            with urllib.request.urlopen(request, timeout=TIMEOUT, context=context) as reply:
                return json.load(reply)
        except (OSError, ValueError, HTTPException) as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else None
            if may_lack and status in _NO_SUCH:
                return None
            passing = not status or status >= 500 or status in _PASSING
            if not (passing and pauses):
                raise InputError(f"--schema-registry {self._address}: {error}") from None
            text = f"the schema registry {self._address}: {error}; trying again"
            monitor.warn(Notice("service-trouble", text))
        time.sleep(pauses[0])
        return self._get(path, pauses[1:], may_lack)

    def _settings(self) -> dict[str, str]:
        """Read for each request, so that the secrets are in no pickle."""
        return read_settings(self._config) if self._config else {}


def _without_default(part: dict[str, Any]) -> dict[str, Any]:
    """A writer's defaults play no part in reading, and the registry may hold invalid ones."""
    return {name: value for name, value in part.items() if name != "default"}


def _tls_in(settings: dict[str, str]) -> dict[str, str]:
    return {n.removeprefix(_TLS): value for n, value in settings.items() if n.startswith(_TLS)}


def _tls_context(tls: dict[str, str]) -> ssl.SSLContext:
    authority, certificate, key, password = map(tls.get, _TLS_SETTINGS)
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate, key, password or "")
    except OSError as error:
        raise InputError(f"the files of {_TLS}* cannot be used: {error}") from None
    return context
