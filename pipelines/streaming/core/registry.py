"""The writers' schemas of framed messages, from a schema registry that the user names."""

import base64
import json
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import fastavro

from pointsketch.pipelines.connectors.services.kafka.client import TIMEOUT, read_settings
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice

_LOGINS = "basic.auth.user.info", "schema.registry.basic.auth.user.info"
_PAUSES = 1, 2, 4, 8, 15, 30
"""The seconds between tries, while the registry does not answer."""

_NO_SUCH_SCHEMA = 40403
_MOST_UNKNOWN = 10_000


class Registry:
    """Each schema is fetched once. `config` is the file that may hold the login."""

    def __init__(self, address: str, config: str | None) -> None:
        self._address = address.rstrip("/")
        self._config = config
        self._schemas: dict[int, Any] = {}
        self._faults: dict[int, str] = {}

    def check(self) -> None:
        """Raise `InputError` unless a registry answers there, and takes the login."""
        self._get("schemas/types", pauses=())

    def fetch(self, number: int) -> None:
        """Raises `InputError` if the registry cannot be asked, which is no fault of a message."""
        if number in self._schemas or number in self._faults:
            return
        if len(self._faults) > _MOST_UNKNOWN:
            self._faults.clear()
        found = self._get(f"schemas/ids/{number}")
        kind = found and found.get("schemaType", "AVRO")
        if kind == "JSON":
            self._schemas[number] = None
        elif kind == "AVRO":
            self._schemas[number] = self._parsed(found, {})
        else:
            self._faults[number] = f"is {kind}, not Avro or JSON" if kind else "is unknown to it"

    def schema(self, number: int) -> Any:
        """An Avro schema, or None for JSON. Raises `InputError` if it is neither."""
        self.fetch(number)
        if number in self._faults:
            raise InputError(f"the registry's schema {number} {self._faults[number]}")
        return self._schemas[number]

    def _parsed(self, found: dict[str, Any], named: dict[str, Any]) -> Any:
        for reference in found.get("references") or ():
            if reference["name"] not in named:
                subject, version = quote(reference["subject"], safe=""), reference["version"]
                self._parsed(self._get(f"subjects/{subject}/versions/{version}"), named)
        return fastavro.parse_schema(json.loads(found["schema"]), named)

    def _get(self, path: str, pauses: tuple[int, ...] = _PAUSES) -> Any:
        request = urllib.request.Request(f"{self._address}/{path}")
        settings = read_settings(self._config) if self._config else {}
        if login := next(filter(None, map(settings.get, _LOGINS)), None):
            secret = base64.b64encode(login.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        try:
            with urllib.request.urlopen(request, timeout=TIMEOUT) as reply:
                return json.load(reply)
        except (OSError, ValueError) as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else None
            if status == HTTPStatus.NOT_FOUND and _says_no_such_schema(error):
                return None
            passing = not status or status >= 500 or status == HTTPStatus.TOO_MANY_REQUESTS
            if not (passing and pauses):
                raise InputError(f"--schema-registry {self._address}: {error}") from None
            text = f"the schema registry {self._address}: {error}; trying again"
            monitor.warn(Notice("service-trouble", text))
        time.sleep(pauses[0])
        return self._get(path, pauses[1:])


def _says_no_such_schema(reply: Any) -> bool:
    """A wrong address gives the same status, and must not turn every message away."""
    try:
        return bool(json.load(reply)["error_code"] == _NO_SUCH_SCHEMA)
    except (OSError, ValueError, KeyError, TypeError):
        return False
