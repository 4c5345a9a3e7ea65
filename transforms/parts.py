"""A large sketch's bytes in parts, since Dataflow refuses an element or a state of 80 MB."""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

ELEMENT_BYTES = 32_000_000
"""Several elements of this size may be under way at once, and still be under that limit."""

MOST_BYTES = 75_000_000
"""For a sketch that should be cut only if it must be."""

_MARK = b"P"
_HEAD = struct.Struct("<c16sII")
"""A part's mark, its sketch's name, its index, and the number of parts. Savepoints hold these."""


def cut(data: bytes, most: int | None = None) -> list[bytes]:
    """The parts are named by their content, so a step that is tried again makes the same ones."""
    most = most or ELEMENT_BYTES
    if len(data) <= most:
        return [data]
    name, starts = hashlib.sha256(data).digest()[:16], range(0, len(data), most)
    return [
        _HEAD.pack(_MARK, name, index, len(starts)) + data[at : at + most]
        for index, at in enumerate(starts)
    ]


def name_of(element: bytes) -> bytes:
    """What all the parts of a sketch share. A whole one ends in its checksum."""
    return bytes(_HEAD.unpack_from(element)[1]) if element.startswith(_MARK) else element[-32:]


class Joiner(Generic[T]):
    """Puts sketches together from parts in any order. Each comes with what it is `about`."""

    def __init__(self, left_over: Iterable[tuple[T, bytes]] = ()) -> None:
        # Equal sketches have one name, so several of a name may be open.
        self._open = defaultdict[bytes, list[tuple[T, dict[int, bytes]]]](list)
        for about, part in left_over:
            self._add(about, part)

    def wholes(self, elements: Iterable[tuple[T, bytes]]) -> Iterator[tuple[T, bytes]]:
        """The sketches that these elements complete."""
        for about, element in elements:
            if not element.startswith(_MARK):
                yield about, element
            elif data := self._add(about, element):
                yield about, data

    def left_over(self) -> list[tuple[T, bytes]]:
        """The parts of the sketches that are not yet whole."""
        sketches = (sketch for alike in self._open.values() for sketch in alike)
        return [(about, part) for about, held in sketches for part in held.values()]

    def _add(self, about: T, part: bytes) -> bytes | None:
        _, name, index, count = _HEAD.unpack_from(part)
        alike = self._open[name]
        sketch = next((s for s in alike if s[0] == about and index not in s[1]), None)
        if sketch is None:
            alike.append(sketch := (about, {}))
        held = sketch[1]
        held[index] = part
        if len(held) < count:
            return None
        alike.remove(sketch)
        return b"".join(memoryview(held[index])[_HEAD.size :] for index in range(count))


def joined(elements: Iterable[tuple[T, bytes]]) -> Iterator[tuple[T, bytes]]:
    """The inverse of `cut`, where every part must be among the elements."""
    joiner = Joiner[T]()
    yield from joiner.wholes(elements)
    if joiner.left_over():
        raise RuntimeError(
            "a large sketch was shuffled in parts, and not all of them came in one pane, so its "
            "rows cannot be counted; give the sketch less memory"
        )
