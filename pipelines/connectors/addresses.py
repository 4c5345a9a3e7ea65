"""From an address to its source or sink. Whatever is not a service's is a file's."""

import importlib
import pkgutil

from pointsketch.pipelines.config.live import Connecting
from pointsketch.pipelines.config.settings import Settings
from pointsketch.pipelines.connectors import services
from pointsketch.pipelines.connectors.base import Feed, Service, Sink, Topic
from pointsketch.pipelines.connectors.files import RecordFile
from pointsketch.sketches import InputError

_SCHEMES = sorted(module.name for module in pkgutil.iter_modules(services.__path__))


def is_service(address: str) -> bool:
    return any(address.startswith(f"{scheme}://") for scheme in _SCHEMES)


def feed(address: str, settings: Settings) -> Feed:
    return _service(address).feed(address, settings)


def topic(address: str, settings: Connecting) -> Topic:
    return _service(address).topic(address, settings)


def sink(address: str, settings: Connecting) -> Sink:
    return topic(address, settings) if is_service(address) else RecordFile(address)


def identity_of(address: str) -> str:
    return _service(address).feed.identity_of(address)


def frames_avro(address: str) -> bool:
    return _service(address).feed.frames_avro


def _service(address: str) -> Service:
    if not is_service(address):
        schemes = " or ".join(f"{scheme}://" for scheme in _SCHEMES)
        raise InputError(f"{address}: expected an address that starts with {schemes}")
    module = importlib.import_module(f"{services.__name__}.{address.partition(':')[0]}")
    service: Service = module.SERVICE
    return service
