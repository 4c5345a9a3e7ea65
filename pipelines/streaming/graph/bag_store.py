"""A shard's addends in one bag of Beam's state; see docs/format.md."""

import os
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

VALUE_BYTES = 8_000_000
"""An addend is stored in parts of at most this size, a tenth of Dataflow's limit for a value."""

_PART = struct.Struct("<q16sII")
"""Before a part's key and bytes: its slice's start, its addend's id, its index, the key's size."""

_REMOVED = 2**32 - 1
"""The index of a part that only says that its addend has been removed."""

_Slices = defaultdict[tuple[str, int], dict[bytes, dict[int, bytes]]]


class BagStore:
    """The bag is read only if need be, and otherwise only added to.

    A bag cannot drop one value, so a removal is noted in it. It is written anew only when it has
    more dead bytes than live ones, so that this costs no more than writing those did.
    """

    def __init__(self, bag: Any) -> None:
        self._bag = bag
        self._slices: _Slices | None = None
        self._dead_bytes = 0

    def add(self, key: str, start: int, addend: bytes) -> None:
        name, addend_id = key.encode(), os.urandom(16)
        parts = {
            index: _PART.pack(start, addend_id, index, len(name))
            + name
            + addend[at : at + VALUE_BYTES]
            for index, at in enumerate(range(0, len(addend), VALUE_BYTES))
        }
        for part in parts.values():
            self._bag.add(part)
        if self._slices is not None:
            self._slices[key, start][addend_id] = parts

    def read(self, key: str, start: int) -> Iterator[bytes]:
        head = _PART.size + len(key.encode())
        addends = list(self._loaded()[key, start].values())
        return (b"".join(parts[i][head:] for i in range(len(parts))) for parts in addends)

    def remove(self, key: str, start: int) -> None:
        name = key.encode()
        for addend_id, parts in self._loaded().pop((key, start), {}).items():
            note = _PART.pack(start, addend_id, _REMOVED, len(name)) + name
            self._bag.add(note)
            self._dead_bytes += len(note) + sum(map(len, parts.values()))

    def save(self) -> None:
        addends = (parts for own in (self._slices or {}).values() for parts in own.values())
        live = [part for parts in addends for part in parts.values()]
        if self._dead_bytes > sum(map(len, live)):
            self._bag.clear()
            for part in live:
                self._bag.add(part)

    def _loaded(self) -> _Slices:
        if self._slices is None:
            self._slices = defaultdict(dict)
            for part in self._bag.read():
                start, addend_id, index, length = _PART.unpack_from(part)
                key = part[_PART.size : _PART.size + length].decode()
                self._slices[key, start].setdefault(addend_id, {})[index] = part
            for own in self._slices.values():
                for addend_id in [each for each, parts in own.items() if _REMOVED in parts]:
                    self._dead_bytes += sum(map(len, own.pop(addend_id).values()))
        return self._slices
